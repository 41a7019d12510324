"""An AC feeder as a DC grid."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_dcdroop._arguments import number
from pp_dcdroop._types import Net
from pp_dcdroop.io._ac_feeder import AcFeeder
from pp_dcdroop.io._dc_profiles import BATTERY_COLUMNS
from pp_dcdroop.io._errors import warn
from pp_dcdroop.model import components
from pp_dcdroop.tables import SCHEMA, add_rows, frame_index

_PHASES = ("p_a_mw", "p_b_mw", "p_c_mw")
_NO_DC_MEANING = {
    "line": ("x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "impedance": ("xft_pu", "gf_pu", "gt_pu", "bf_pu", "bt_pu"),
    "gen": ("vm_pu",),
    "xward": ("vm_pu", "qs_mvar", "qz_mvar"),
    "ward": ("qs_mvar", "qz_mvar"),
    "motor": ("cos_phi",),
    **dict.fromkeys(("load", "sgen", "storage"), ("q_mvar",)),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ("q_a_mvar", "q_b_mvar", "q_c_mvar")),
}
_VOLTAGE_PER_FREQUENCY = 3.0
"""In per unit. So the battery of `create_battery_ac` becomes that of `create_battery_dc`."""
_NOT_ELEMENTS = ("loadcases", "substation", "left_out")


def to_dc(
    net: Net,
    vn_kv: float,
    *,
    conductors: float = 2,
    vm_pu: float | None = None,
    ac_vn_kv: float | None = None,
) -> Net:
    """Return a new net in which one voltage level of an AC net is DC. The AC net is left alone.

    Buses, lines, loads, generators and batteries keep their indices, names and coordinates, and each feeding
    transformer or external grid becomes a `source_dc`. Every row says in `ac_table` and `ac_index` what it
    was. What is left out is listed in the new net's table `left_out`, and summed up in a
    `ConversionWarning`. `profiles_to_dc` carries profiles over.

    Args:
        vn_kv: The DC voltage between the two conductors.
        conductors: The factor on each resistance: 2 for out and back, 1 to keep the AC value.
        vm_pu: The voltage of every source. By default an external grid keeps its own, and a transformer
            gives 1.
        ac_vn_kv: The AC level to convert. By default it is the lowest that has lines.

    Raises:
        InvalidNet: The net has no such AC buses, or an element names a bus that does not exist.
    """
    number("vn_kv", vn_kv, positive=True)
    number("conductors", conductors, positive=True)
    for name, value in (("vm_pu", vm_pu), ("ac_vn_kv", ac_vn_kv)):
        if value is not None:
            number(name, value, positive=True)
    work = _Conversion(AcFeeder(net, ac_vn_kv))
    work.add_buses(vn_kv)
    work.add_lines(conductors)
    work.add_loads()
    work.add_generators()
    work.add_batteries()
    work.add_sources(vn_kv, vm_pu)
    work.report()
    return work.dc


def _take(rows: pd.DataFrame, *columns: str, **renamed: str) -> pd.DataFrame:
    """Those of the columns that the table has, the keywords' under their new names."""
    wanted = {column: column for column in ("name", *columns)} | renamed
    return pd.DataFrame({new: rows[old] for new, old in wanted.items() if old in rows}, rows.index)


class _Conversion:
    def __init__(self, feeder: AcFeeder) -> None:
        self.feeder, self.ac = feeder, feeder.net
        self.dc = pp.create_empty_network(name=self.ac.name, f_hz=self.ac.f_hz, sn_mva=self.ac.sn_mva)
        self.used: dict[str, set[Any]] = {}
        self.notes: list[tuple[str, Any, str | None, str]] = []

    def _note(self, table: str, elements: Iterable[Any], reason: str, column: str | None = None) -> None:
        self.notes += [(table, element, column, reason) for element in elements]

    def _add(self, table: str, parts: dict[str, pd.DataFrame], **native: Any) -> None:
        """Fill a DC table from several AC tables. One whose indices are taken moves up, past all of them."""
        taken = np.empty(0, np.int64)
        for position, (origin, rows) in enumerate(parts.items()):
            shift = 0
            if len(rows) and np.isin(rows.index, taken).any():
                shift = int(taken.max()) + 1 - min(int(rows.index.min()), 0)
            # The indices of what is left out stay free, or its profile would silently land on something else.
            taken = np.union1d(taken, (self.ac[origin] if table != "source_dc" else rows).index + shift)
            if not len(rows) and position:
                continue
            self.used.setdefault(origin, set()).update(rows.index)
            values = {"ac_table": origin, "ac_index": rows.index.to_numpy()}
            for name, cells in rows.items():
                column = SCHEMA[table].by_name.get(name)
                empty: Any = None if column is None else column.default
                values[name] = np.where(cells.isna(), empty, cells.to_numpy(object))
            index = rows.index.to_numpy(np.int64) + shift
            if not rows.index.is_unique:  # A transformer with two windings on the level gives two rows.
                index = int(taken.max()) + 1 + np.arange(len(index))
                taken = np.append(taken, index)
            add_rows(self.dc, table, {**values, "index": index}, {**native, "ac_table": None, "ac_index": 0})
        self.dc[table]["ac_index"] = self.dc[table]["ac_index"].astype(np.int64)

    def add_buses(self, vn_kv: float) -> None:
        rows = _take(
            self.ac.bus[self.feeder.inside], "type", "zone", "geo", "min_vm_pu", "max_vm_pu", "in_service"
        )
        self._add("bus_dc", {"bus": rows.assign(vn_kv=vn_kv)}, type=None, zone=None, geo=None)

    def _branches(self, table: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The AC rows of a table that join two converted buses, and their names, ends and state."""
        edges, inside, buses = self.feeder.edges, self.feeder.inside, self.feeder.buses
        edges = edges[(edges["table"] == table) & inside[edges["a"]] & inside[edges["b"]]]
        feeding = [feed.element for feed in self.feeder.feeds if feed.table == table]
        edges = edges[(edges["a"] != edges["b"]) & ~edges["element"].isin(feeding)]
        rows = self.ac[table].loc[edges["element"]]
        ends = {"from_bus_dc": buses[edges["a"]], "to_bus_dc": buses[edges["b"]]}
        return rows, _take(rows).assign(**ends, in_service=edges["closed"].to_numpy(), parallel=1)

    def add_lines(self, conductors: float) -> None:
        rows, lines = self._branches("line")
        kept = _take(rows, "length_km", "max_i_ka", "df", "parallel", "max_loading_percent", "type", "geo")
        parts = {"line": lines.assign(**kept, r_ohm_per_km=conductors * rows["r_ohm_per_km"])}
        switches = self.ac.switch
        gaps = switches["element"][(switches["et"] == "l") & ~switches["closed"].to_numpy(bool)]
        opened = rows.index[rows.index.isin(gaps)]
        self._note("line", opened, "out of service, as a switch on it is open", "in_service")
        for table in ("switch", "impedance", "trafo", "trafo3w"):
            rows, links = self._branches(table)
            if table == "switch":
                ohm, links["max_i_ka"] = rows["z_ohm"].fillna(0.0), rows["in_ka"].where(rows["in_ka"] > 0)
            elif table == "impedance":
                ohm = (
                    rows["rft_pu"]
                    * self.ac.bus["vn_kv"].loc[rows["from_bus"]].to_numpy() ** 2
                    / rows["sn_mva"]
                )
            else:
                ohm = pd.Series(0.0, rows.index)
                self._note(table, rows.index, "within the converted level, so a link without resistance")
            parts[table] = links.assign(r_ohm_per_km=conductors * ohm, length_km=1.0 * (ohm != 0))
        self._add("line_dc", parts, std_type=None, type=None, geo=None)
        # Switches on lines and transformers live on as their `in_service`.
        self.used.setdefault("switch", set()).update(switches.index[switches["et"] != "b"])

    def _placed(self, table: str, values: pd.DataFrame) -> pd.DataFrame:
        """The elements on converted buses, and those that these feed through a transformer."""
        feeder, rows = self.feeder, self.ac[table].loc[values.index]
        at = feeder.positions(table, rows=rows)
        home = feeder.home[at]
        moved = (home >= 0) & ~feeder.inside[at]
        self._note(table, rows.index[moved], "moved to the bus of the transformer that feeds it", "bus")
        cut_off = rows.index[moved & ~feeder.linked[at]]
        self._note(table, cut_off, "out of service, as it is cut off from that transformer", "in_service")
        on = rows["in_service"].to_numpy(bool) & feeder.linked[at]
        return values.assign(bus_dc=feeder.buses[home], in_service=on)[home >= 0]

    def add_loads(self) -> None:
        ac, motors = self.ac, self.ac.motor
        shares = {"const_z_percent": "const_z_p_percent", "const_i_percent": "const_i_p_percent"}
        parts = {
            "load": _take(ac.load, "scaling", "type", p_dc_mw="p_mw", **shares),
            "storage": _take(ac.storage, "scaling", p_dc_mw="p_mw").assign(type="storage"),
            "motor": _take(motors, "scaling").assign(
                p_dc_mw=motors["pn_mech_mw"] * motors["loading_percent"] / motors["efficiency_percent"]
            ),
            "asymmetric_load": _take(ac.asymmetric_load, "scaling").assign(
                p_dc_mw=ac.asymmetric_load[list(_PHASES)].sum(axis=1, skipna=False)
            ),
        }
        for table in ("ward", "xward"):
            total = ac[table]["ps_mw"] + ac[table]["pz_mw"]
            share = 100 * ac[table]["pz_mw"] / total.where(total != 0)
            parts[table] = _take(ac[table]).assign(p_dc_mw=total, const_z_percent=share)
        placed = {table: self._placed(table, rows) for table, rows in parts.items()}
        self._add("load_dc", placed, type=None, controllable=False)
        if len(placed["storage"]):
            self._note("storage", [None], "a load of its p_mw, whose charge is not tracked", "max_e_mwh")

    def add_generators(self) -> None:
        ac, columns = self.ac, ("p_mw", "scaling", "controllable", "min_p_mw", "max_p_mw")
        parts = {
            "sgen": _take(ac.sgen, *columns),
            "gen": _take(ac.gen[~ac.gen["slack"].to_numpy(bool)], *columns),
            "asymmetric_sgen": _take(ac.asymmetric_sgen, "scaling").assign(
                p_mw=ac.asymmetric_sgen[list(_PHASES)].sum(axis=1, skipna=False)
            ),
        }
        self._add("sgen_dc", {table: self._placed(table, rows) for table, rows in parts.items()})

    def add_batteries(self) -> None:
        units = self.ac.get("droop_ac", pd.DataFrame())
        law = ["f_set_hz", "droop_hz_per_mw", "deadband_hz", "soc_shift_hz"]
        given = units.reindex(columns=[*law, "max_e_mwh"]).astype(float)
        given = given[given["max_e_mwh"].notna() & given["droop_hz_per_mw"].notna()]
        if not len(given):
            return
        pu = given[law] * _VOLTAGE_PER_FREQUENCY / self.ac.f_hz
        rows = _take(units.loc[given.index], *BATTERY_COLUMNS).assign(
            vm_set_pu=1 + (pu["f_set_hz"] - _VOLTAGE_PER_FREQUENCY).fillna(0.0),
            droop_pu_per_mw=pu["droop_hz_per_mw"],
            deadband_pu=pu["deadband_hz"],
            soc_shift_pu=pu["soc_shift_hz"],
        )
        if len(rows := self._placed("droop_ac", rows)):
            self._add("droop_dc", {"droop_ac": rows})
            text = (
                f"a battery that follows its voltage now, {_VOLTAGE_PER_FREQUENCY:g} % for 1 % of frequency"
            )
            self._note("droop_ac", rows.index, text, "droop_hz_per_mw")
            lossy = units.reindex(index=rows.index, columns=["r_ohm"])["r_ohm"].astype(float) > 0
            self._note("droop_ac", rows.index[lossy], "its coupling is dropped, with its losses", "r_ohm")

    def add_sources(self, vn_kv: float, vm_pu: float | None) -> None:
        ac, parts = self.ac, {}
        for table, rows in (("ext_grid", ac.ext_grid), ("gen", ac.gen[ac.gen["slack"].to_numpy(bool)])):
            rows = rows[self.feeder.inside[self.feeder.positions(table, rows=rows)]]
            power = rows.reindex(columns=["min_p_mw", "max_p_mw"]).astype(float)
            parts[table] = _take(rows, "vm_pu", "in_service", bus_dc="bus").assign(
                min_i_ka=power["min_p_mw"] / vn_kv, max_i_ka=power["max_p_mw"] / vn_kv
            )
        for table in ("trafo", "trafo3w", "impedance"):
            feeds = sorted(feed for feed in self.feeder.feeds if feed.table == table)
            rows = ac[table].loc[[feed.element for feed in feeds]]
            mva = np.full(len(feeds), np.nan)
            if table == "trafo":
                mva = (rows["sn_mva"] * rows["parallel"] * rows["df"]).to_numpy(float)
            elif table == "trafo3w":
                mva = np.array([ac.trafo3w.at[f.element, f"sn_{f.side[:2]}_mva"] for f in feeds], float)
            parts[table] = _take(rows).assign(
                bus_dc=[feed.bus for feed in feeds],
                in_service=[feed.live for feed in feeds],
                vm_pu=1.0,
                min_i_ka=-mva / vn_kv,
                max_i_ka=mva / vn_kv,
            )
            self._note(table, rows.index, "an ideal source now, without its impedance, losses and taps")
        if vm_pu is not None:
            parts = {table: rows.assign(vm_pu=vm_pu) for table, rows in parts.items()}
        self._add("source_dc", parts, type=None)

    def _unsupplied(self) -> pd.Index:
        """The converted buses that had a supply as AC and have none as DC."""
        buses, lines = self.dc.bus_dc, self.dc.line_dc
        sources = pd.concat(
            [self.dc[name][["bus_dc", "in_service"]] for name in ("source_dc", "droop_dc") if name in self.dc]
        )
        on, at = buses["in_service"].to_numpy(), buses.index.get_indexer
        start, end, fed = at(lines["from_bus_dc"]), at(lines["to_bus_dc"]), at(sources["bus_dc"])
        live = lines["in_service"].to_numpy(bool) & on[start] & on[end]
        island = components(len(buses), start[live], end[live])
        supplied = np.isin(island, island[fed[sources["in_service"].to_numpy(bool)]])
        return buses.index[self.feeder.supplied()[self.feeder.inside] & ~supplied]

    def report(self) -> None:
        outside = {"bus", "ext_grid", *self.feeder.edges["table"], *_NO_DC_MEANING}
        for table, rows in self.ac.items():
            if isinstance(rows, pd.DataFrame) and not table.startswith(("_", "res_", *_NOT_ELEMENTS)):
                gone = frame_index(self.ac, table).difference(list(self.used.get(table, ())))
                reason = "not part of the converted level" if table in outside else "not converted"
                self._note(table, gone if gone.dtype.kind in "iu" else [None] * bool(len(gone)), reason)
        for table, columns in _NO_DC_MEANING.items():
            values = self.ac[table].reindex(index=list(self.used.get(table, ())), columns=list(columns))
            for column in values.columns[values.astype(float).fillna(0.0).any()]:
                self._note(table, [None], "no meaning for DC", column)
        for table in ("load", "sgen"):
            bands = self.ac[table].reindex(index=list(self.used.get(table, ())), columns=["f_full_hz"])
            text = "keeps its full power, as DC has no frequency: give it vm_full_pu and vm_zero_pu"
            self._note(table, bands.dropna().index.sort_values(), text, "f_full_hz")
        self._note("bus", self._unsupplied(), "unsupplied, as its supply came through something left out")

        report = pd.DataFrame(self.notes, columns=["table", "element", "column", "reason"])
        self.dc["left_out"] = report.astype({"element": "Int64"})
        if len(report):
            warn(
                "to_dc left out or changed these; the new net's table left_out lists each:" + _summary(report)
            )


def _summary(report: pd.DataFrame) -> str:
    lines = []
    for reason, rows in report.groupby("reason", sort=False):
        counts = rows["table"][rows["element"].notna()].value_counts(sort=False)
        whole = rows[rows["element"].isna()]
        items = [f"{count} {table}" for table, count in counts.items()]
        items += [f"{t}.{c}" if c else t for t, c in zip(whole["table"], whole["column"], strict=True)]
        lines.append(f"\n  {', '.join(items)}: {reason}")
    return "".join(lines)
