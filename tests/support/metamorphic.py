"""Other ways to write down the same grid. None of them may change an answer.

Each takes a net, and perhaps its scenarios, leaves them alone and returns a `Variant`. They work on the
tables alone, by the names of the columns, and use no code of the package.
"""

import copy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

_AC_BUSES = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "supply_bus")
_DC_BUSES = ("bus_dc", "from_bus_dc", "to_bus_dc", "supply_bus_dc", "bus_dc_plus", "bus_dc_minus", "ref_bus")
_BUS_COLUMNS = dict.fromkeys(_AC_BUSES, "bus") | dict.fromkeys(_DC_BUSES, "bus_dc")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_COSTS = ("poly_cost", "pwl_cost")

# The end of a column's name, and the exponents of power and of voltage in its unit. The first match counts.
_UNITS = (
    (("_per_mw2", "_per_mvar2"), (-2, 0)),
    (("_per_mw", "_per_mvar"), (-1, 0)),
    (("_mw", "_mvar", "_mva", "_kw", "_mwh", "_mw_per_hz"), (1, 0)),
    (("_kv",), (0, 1)),
    (("_ka",), (1, -1)),
    (("_ohm", "_ohm_per_km", "_mh_per_km"), (-1, 2)),
    (("_us_per_km", "_nf_per_km", "_farad"), (1, -2)),
)

VALUES = (
    *(("load_dc", "p_dc_mw"), ("load_dc", "scaling"), ("sgen_dc", "p_mw"), ("source_dc", "vm_pu")),
    *(("line_dc", "r_ohm_per_km"), ("line_dc", "max_i_ka"), ("line_dc", "in_service")),
    *(("droop_dc", "vm_set_pu"), ("load_dc", "in_service"), ("load", "in_service")),
    *(("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw"), ("gen", "p_mw"), ("storage", "p_mw")),
    *(("ext_grid", "vm_pu"), ("line", "max_i_ka"), ("line", "in_service"), ("trafo", "in_service")),
)
"""The columns that `as_scenario` moves by default."""


@dataclass
class Variant:
    """The changed net and scenarios, and how to find the original in them."""

    net: object
    scenarios: dict | None = None
    labels: dict = field(default_factory=dict)
    """By table, the new label of each original one. A table that is left out keeps its labels."""
    rows: list | None = None
    """For each scenario, the position of the original one. None if they are the same."""
    power: float = 1.0
    voltage: float = 1.0

    def label(self, table, old):
        """The new label of an original element, or those of a list of them."""
        lookup = self.labels.get(table, {})
        return [lookup.get(each, each) for each in old] if np.ndim(old) else lookup.get(old, old)

    def original(self, table, new):
        """The reverse of `label`, for a list."""
        lookup = {after: before for before, after in self.labels.get(table, {}).items()}
        return [lookup.get(each, each) for each in new]

    def factor(self, column):
        """By what the values of an input or result column of this name have been multiplied."""
        return _factor(column, self.power, self.voltage)

    def weights(self, original):
        """Weights that mean what these did: the copies of a scenario share its weight."""
        original = np.asarray(original, float)
        return original if self.rows is None else (original / np.bincount(self.rows))[self.rows]

    def result(self, table, index):
        """`res_<table>` of the original elements `index`, in their order, labels and units."""
        frame = self.net[f"res_{table}"].loc[self.label(table, list(index))].set_axis(index)
        return frame.apply(lambda x: x / self.factor(x.name) if x.dtype.kind == "f" else x)


def element_tables(net):
    """The names of the tables that have rows of elements, switches or costs."""
    return [
        name
        for name, table in net.items()
        if isinstance(table, pd.DataFrame)
        and len(table)
        and not name.startswith(("_", "res_"))
        and name != "controller"
        and ("in_service" in table or name in ("switch", *_COSTS))
    ]


def with_twins(net, scenarios=None, *, before=False, altered=True):
    """Each element has a twin that is out of service, in the row before or after it, with the same ends.

    A twin has its own cost, curve and switches, and varies in the scenarios too. The twin of a switch
    between buses is open. If `altered`, a twin has other powers, impedances, set voltages and taps, so that
    it shows if one is read in the place of the other.
    """
    net, names = _without_results(net), element_tables(net)
    twin = {name: {old: old + net[name].index.max() + 1 for old in net[name].index} for name in names}
    shift = net["droop_curve"]["curve"].max() + 1 if _has_curves(net) else 0

    def other(column, values):
        if not altered or not pd.api.types.is_float_dtype(np.asarray(values)):
            return values
        if column in ("vm_pu", "vm_set_pu", "tap_pos"):
            return values - 1 if column == "tap_pos" else values * 1.013
        return values * _factor(column, 1.7, 1.0)

    for name in names:
        rows = net[name].apply(lambda x: other(x.name, x)).astype(net[name].dtypes).rename(index=twin[name])
        if "in_service" in rows:
            rows["in_service"] = False
        if name == "switch":
            rows["closed"] &= rows["et"] != "b"
        if name == "droop_dc" and shift:
            rows["curve"] += shift
        _follow_elements(rows, name, {table: twin[table] for table in names if table != "bus"})
        both = pd.concat([rows, net[name]] if before else [net[name], rows])
        net[name] = both.iloc[np.arange(len(both)).reshape(2, -1).T.ravel()].copy()
    if shift:
        points = net["droop_curve"]
        parts = [points, points.apply(lambda x: other(x.name, x)).assign(curve=points["curve"] + shift)]
        net["droop_curve"] = pd.concat(parts[::-1] if before else parts, ignore_index=True)

    def doubled(table, column, frame):
        if column == "in_service":
            return frame
        return pd.concat([frame, other(column, frame).rename(columns=twin.get(table, {}))], axis=1)

    return Variant(net, _each_frame(scenarios, doubled))


def relabelled(net, scenarios=None, *, seed=0):
    """Every element and curve has a new label, with gaps and in no order. The rows stay where they are."""
    net, random = _without_results(net), np.random.default_rng(seed)

    def drawn(old):
        return dict(zip(old, random.permutation(3 * len(old) + 5).tolist(), strict=False))

    labels = {name: drawn(net[name].index.tolist()) for name in element_tables(net)}
    for name in labels:
        net[name] = table = net[name].rename(index=labels[name])
        for column in table.columns.intersection(list(_BUS_COLUMNS)):
            table[column] = _looked_up(table[column], labels.get(_BUS_COLUMNS[column], {}))
        _follow_elements(table, name, labels)
    curves = drawn(net["droop_curve"]["curve"].unique().tolist()) if _has_curves(net) else {}
    for name in ("droop_curve", "droop_dc") if curves else ():
        net[name]["curve"] = _looked_up(net[name]["curve"], curves)

    def renamed(table, column, frame):
        frame = frame.apply(_looked_up, args=(curves,)) if column == "curve" else frame
        return frame.rename(columns=labels.get(table, {}))

    return Variant(net, _each_frame(scenarios, renamed), labels)


def reordered(net, scenarios=None, *, seed=0):
    """The rows of every table, and the columns of the scenarios, are shuffled. The labels stay."""
    net, random = _without_results(net), np.random.default_rng(seed)
    for name in element_tables(net):
        net[name] = net[name].iloc[random.permutation(len(net[name]))].copy()
    if _has_curves(net):
        net["droop_curve"] = net["droop_curve"].sort_values("curve", ascending=False, kind="stable")
    shuffled = _each_frame(scenarios, lambda _, __, frame: frame.iloc[:, random.permutation(frame.shape[1])])
    return Variant(net, shuffled)


def shuffled(net, scenarios=None, *, seed=0):
    """Relabelled and reordered."""
    first = reordered(net, scenarios, seed=seed)
    return relabelled(first.net, first.scenarios, seed=seed)


def as_scenario(net, columns=VALUES):
    """The net has other values in these columns, and a single scenario gives the true ones back.

    Numbers are made smaller, and the last element of an `in_service` column is switched the other way.
    """
    net, scenarios = _without_results(net), {}
    for table, column in columns:
        if table in element_tables(net) and column in net[table]:
            values = net[table][column]
            scenarios[table, column] = pd.DataFrame([values.to_numpy()], ["only"], values.index)
            if column == "in_service":
                net[table][column] = values ^ (values.index == values.index[-1])
            else:
                net[table][column] = values * (0.99 if column.endswith("_pu") else 0.6)
    return Variant(net, scenarios)


def in_scenario(net, scenarios, label):
    """A copy of the net with the values of one scenario."""
    other = copy.deepcopy(net)
    for (table, column), frame in scenarios.items():
        other[table].loc[frame.columns, column] = frame.loc[label]
    return other


def repeated(net, scenarios, *, position=0):
    """The scenario at this position comes once more, at the end. The scenarios are labelled 0, 1, ..."""
    rows = [*range(len(next(iter(scenarios.values())))), position]
    longer = _each_frame(scenarios, lambda _, __, frame: frame.iloc[rows].reset_index(drop=True))
    return Variant(_without_results(net), longer, rows=rows)


def scaled(net, scenarios=None, *, power=1e3, voltage=20.0):
    """The same grid in per unit, at other powers and voltages. Its costs per hour stay as they are."""
    net = _without_results(net)
    net.sn_mva *= power
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith("_"):
            for column in table.columns:
                if (factor := _factor(str(column), power, voltage)) != 1:
                    table[column] = table[column].astype(float) * factor
    for side, mode in (("ac", "q_mvar"), ("dc", "p_mw")):
        net.vsc.loc[net.vsc[f"control_mode_{side}"] == mode, f"control_value_{side}"] *= power
    if len(net.pwl_cost):
        stretches = [
            (np.array(points) * [power, power, 1 / power]).tolist() for points in net.pwl_cost.points
        ]
        net.pwl_cost["points"] = pd.Series(stretches, net.pwl_cost.index, object)

    def converted(_, column, frame):
        factor = _factor(column, power, voltage)
        return frame if factor == 1 else frame * factor

    return Variant(net, _each_frame(scenarios, converted), power=power, voltage=voltage)


REWRITINGS = {
    "twins after": with_twins,
    "twins before": lambda net, scenarios=None: with_twins(net, scenarios, before=True),
    "shuffled": shuffled,
    "larger": scaled,
    "smaller": lambda net, scenarios=None: scaled(net, scenarios, power=1e-2, voltage=0.125),
}
"""Those that apply to any net, with or without scenarios, by a name for a test's id."""


def _factor(column, power, voltage):
    a, b = next((exponents for ends, exponents in _UNITS if column.endswith(ends)), (0, 0))
    return power**a * voltage**b


def _without_results(net):
    net = copy.deepcopy(net)
    for name in [name for name in net if name.startswith("res_") and isinstance(net[name], pd.DataFrame)]:
        net[name] = net[name].iloc[:0]
    net["converged"] = False
    return net


def _has_curves(net):
    return len(net.get("droop_curve", ())) > 0


def _looked_up(values, lookup):
    return values.map(lambda label: lookup.get(label, label), na_action="ignore").astype(values.dtype)


def _follow_elements(table, name, labels):
    """Point the switches or costs of a table at the new labels of their elements."""
    if name == "switch" or name in _COSTS:
        targets = table["et"].map(_SWITCHED) if name == "switch" else table["et"]
        pairs = zip(targets, table["element"], strict=True)
        table["element"] = [labels.get(target, {}).get(element, element) for target, element in pairs]


def _each_frame(scenarios, change):
    return None if scenarios is None else {key: change(*key, frame) for key, frame in scenarios.items()}
