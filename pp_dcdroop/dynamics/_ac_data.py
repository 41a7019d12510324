"""The data that the dynamics of AC droop inverters need: the check of them, and typical values."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from math import pi
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, flag, number
from pp_dcdroop._types import Array, Net
from pp_dcdroop.devices import COUPLING, INNER_LOOPS, ON_BUSES
from pp_dcdroop.dynamics._modes import listed
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import AC_DEMANDS, Circuit, Scope, checked_inputs, transaction
from pp_dcdroop.tables import Inputs, active, numbers_for, stamp_format

_NEEDED = (*COUPLING, "tau_s")
_TEST_SYSTEM_OHM = 381.05**2 / 10e3
_TEST_SYSTEM = (0.1, 1.35, 50.0, 0.05, 390.0, 10.5, 16_000.0, 0.75)
"""`INNER_LOOPS` of the inverters of Pogaku, Prodanovic and Green (2007), which are taken as 10 kVA."""
_POWERS_OF_OHM = (1, 1, -1, -1, -1, 1, 1, 0)


def ac_scope(name: str) -> Scope:
    units = "droop_ac", "droop_ac: battery", "droop_ac: deadband"
    bands = dict.fromkeys(("load: shedding", "sgen: curtailment"), "at its solved power")
    return Scope(name, "ac", (*AC_DEMANDS, "ext_grid", *units), bands)


SCOPE = ac_scope("small_signal_ac")


def has_dynamic_data(inputs: Inputs) -> bool:
    """Whether some unit in service has a value that only the dynamics read."""
    units = inputs["droop_ac"]
    given = (column for column in ("tau_s", *INNER_LOOPS) if column in units.columns)
    return any((units.uses(column) & units["in_service"]).any() for column in given)


def running_units(circuit: Circuit) -> Array:
    """By scenario and `droop_ac`."""
    return active(circuit.inputs, "droop_ac") & circuit.supplied("bus")[:, circuit.ac.node("droop_ac")]


def ideal_sources(circuit: Circuit) -> list[str]:
    """The remark on the units whose inner loops are left out, if there are any."""
    units = circuit.inputs["droop_ac"]
    ideal = units.index[running_units(circuit).any(axis=0) & ~units.uses(INNER_LOOPS[0])[0]]
    if not len(ideal):
        return []
    return [f"this is optimistic, as the inner loops of droop_ac {listed(ideal.tolist())} are left out"]


def require_model(circuit: Circuit, scope: Scope = SCOPE) -> None:
    if problems := model_problems(circuit, scope):
        raise InvalidNet(problems)


def model_problems(circuit: Circuit, scope: Scope = SCOPE) -> list[Problem]:
    """All that keeps the grids of the droop units from being linearised."""
    grid, running = circuit.ac, running_units(circuit)
    if not running.any():
        text = f"{scope.name} needs a droop unit that is in service and supplied, but there is none"
        return [Problem("droop_ac", None, None, text)]
    island = grid.islands + grid.n_nodes * np.arange(len(running))[:, None]
    studied = np.isin(island, island[:, grid.node("droop_ac")][running])
    elsewhere = {
        (x.name, "in_service"): circuit.inputs[x.name]["in_service"] & studied[:, grid.node(x.name)]
        for x in ON_BUSES["bus"]
        if x.name in grid.elements and len(x.terminals) == 1 and not scope.models(x.name)
    }
    problems = list(_lacking(circuit.inputs, np.asarray(running.any(axis=0))))
    try:
        scope.require(circuit.inputs.replace(elsewhere))
    except InvalidNet as error:
        problems = error.problems + problems
    x, on = grid.network, (grid.branches.on & studied[:, grid.network.start]).any(axis=0)
    # A winding's leg may be negative where the transformer as a whole is sound.
    active_source = x.z_from.real < -1e-3 * np.abs(x.z_from)
    active_source[x.span("trafo3w")] = False
    for flags, why in (
        (x.z_from != x.z_to, "an impedance that differs by direction"),
        (active_source, "a negative resistance"),
    ):
        for table, at in (x.element(circuit.inputs, int(branch)) for branch in np.flatnonzero(flags & on)):
            text = f"{scope.name} cannot model {why}, which no coil has"
            problems.append(Problem(table, circuit.inputs[table].index[at], None, text))
    return problems


def _lacking(inputs: Inputs, running: Array) -> Iterator[Problem]:
    units = inputs["droop_ac"]
    given = {column: units.uses(column)[0] for column in (*_NEEDED, *INNER_LOOPS)}
    text = "is empty, but stability depends on it: give the data sheet's value, or call fill_inverter_data"
    for column in _NEEDED:
        yield from (Problem("droop_ac", i, column, text) for i in units.index[running & ~given[column]])
    text = "is 0, as is r_ohm, but stability depends on the coupling impedance, which every inverter has"
    bare = (units["r_ohm"][0] == 0) & (units["x_ohm"][0] == 0)
    yield from (Problem("droop_ac", index, "x_ohm", text) for index in units.index[running & bare])
    some = running & np.any([given[column] for column in INNER_LOOPS], axis=0)
    text = "is empty, but the unit has other data of its filter and inner loops, and the model needs them all"
    for column in INNER_LOOPS:
        yield from (Problem("droop_ac", i, column, text) for i in units.index[some & ~given[column]])


def fill_inverter_data(
    net: Net,
    units: Hashable | Iterable[Hashable] | None = None,
    *,
    sn_mva: Any = None,
    r_pu: float = 0.01,
    x_pu: float = 0.05,
    tau_s: float = 1 / (10 * pi),
    inner_loops: bool = False,
) -> pd.DataFrame:
    """Give `droop_ac` units typical data for `small_signal_ac`, until there is a data sheet.

    Only empty cells are filled. The coupling changes the power flow too. A verdict from these values is one
    on a typical inverter, not on the one that will be bought.

    Args:
        units: Their indices; by default all.
        sn_mva: The rating, one number or one a unit. By default the apparent power at its limits of P and Q.
        r_pu: With `x_pu`, the coupling impedance on that rating.
        tau_s: The filter on the measured powers; by default of 5 Hz.
        inner_loops: Also give the LC filter and the loops of a published test system, scaled to the rating.

    Returns:
        What was written, by unit and column; NaN where the cell had a value.
    """
    r_pu, x_pu, tau_s = (
        number("r_pu", r_pu),
        number("x_pu", x_pu, positive=True),
        number("tau_s", tau_s, positive=True),
    )
    loops, inputs = flag("inner_loops", inner_loops), checked_inputs(net)
    rows = inputs["droop_ac"]
    at = _positions(rows.index, units)
    index = rows.index[at]
    ohm = inputs["bus"]["vn_kv"][0, rows["bus"][at]] ** 2 / _rating(inputs, at, sn_mva)
    typical = {"r_ohm": r_pu * ohm, "x_ohm": x_pu * ohm, "tau_s": np.full(len(at), tau_s)}
    for column, value, power in zip(INNER_LOOPS, _TEST_SYSTEM, _POWERS_OF_OHM, strict=True) if loops else ():
        typical[column] = value * (ohm / _TEST_SYSTEM_OHM) ** power
    written = pd.DataFrame({c: np.where(rows.uses(c)[0, at], np.nan, x) for c, x in typical.items()}, index)
    with transaction(net):
        filled = {c: pd.Series(rows[c][0], rows.index).fillna(values) for c, values in written.items()}
        net["droop_ac"] = net["droop_ac"].assign(**filled)
        stamp_format(net)
    return written


def _positions(index: pd.Index, units: Any) -> Array:
    if not len(index):
        raise InvalidNet(Problem("droop_ac", None, None, "the net has no droop unit"))
    labels = (
        index if units is None else pd.Index(list(units) if pd.api.types.is_list_like(units) else [units])
    )
    if labels.dtype == bool or not labels.is_unique or not len(labels):
        raise bad_argument("units", "must be indices of droop_ac, each once")
    at = index.get_indexer(labels)
    if len(unknown := labels[at < 0]):
        raise InvalidNet(
            Problem("droop_ac", i, None, "is among the units but does not exist") for i in unknown
        )
    return np.asarray(at)


def _rating(inputs: Inputs, at: Array, sn_mva: Any) -> Array:
    rows = inputs["droop_ac"]
    index = rows.index[at]
    if sn_mva is None:
        p, q = (np.fmax(*np.abs([rows[f"min_{x}"], rows[f"max_{x}"]]))[0, at] for x in ("p_mw", "q_mvar"))
        rating, column = np.hypot(p, np.nan_to_num(q)), "max_p_mw"
        text = "gives no rating to scale typical values by: set it, or pass sn_mva"
    else:
        by_label = isinstance(sn_mva, pd.Series | dict)
        rating = numbers_for(
            "droop_ac", "sn_mva", pd.Series(sn_mva).reindex(index) if by_label else sn_mva, index
        )
        column, text = "sn_mva", "must be a positive number"
    if len(bad := index[~((rating > 0) & (rating < np.inf))]):
        raise InvalidNet(Problem("droop_ac", i, column, text) for i in bad)
    return np.asarray(rating)
