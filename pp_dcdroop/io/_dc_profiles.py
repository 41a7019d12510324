"""The profiles of an AC net, for the DC net that `to_dc` made of it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Key, Net, ScenarioFrames
from pp_dcdroop.devices import STORE_COLUMNS
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.io._errors import warn

BATTERY_COLUMNS = (*STORE_COLUMNS, "p_set_mw", "min_p_mw", "max_p_mw")
"""Those that mean the same on AC and DC."""
_GENERATOR = ("p_mw", "scaling", "min_p_mw", "max_p_mw", "in_service")
_CARRIED: dict[Key, Key] = {
    **{(table, "p_mw"): ("load_dc", "p_dc_mw") for table in ("load", "storage")},
    **{(t, c): ("load_dc", c) for t in ("load", "storage", "motor") for c in ("scaling", "in_service")},
    **{("load", f"const_{part}_p_percent"): ("load_dc", f"const_{part}_percent") for part in "zi"},
    **{(table, column): ("sgen_dc", column) for table in ("sgen", "gen") for column in _GENERATOR},
    **{("droop_ac", column): ("droop_dc", column) for column in (*BATTERY_COLUMNS, "in_service")},
    **{("ext_grid", column): ("source_dc", column) for column in ("vm_pu", "in_service")},
    ("line", "in_service"): ("line_dc", "in_service"),
    ("switch", "closed"): ("line_dc", "in_service"),
}
_REACTIVE = ("q_mvar", "min_q_mvar", "max_q_mvar", "const_z_q_percent", "const_i_q_percent")


def profiles_to_dc(profiles: ScenarioFrames, net: Net) -> dict[Key, pd.DataFrame]:
    """Turn scenarios of an AC net, such as SimBench's profiles, into scenarios of its DC twin.

    Reactive power is dropped. So, with a `ConversionWarning`, are elements that `to_dc` left out.

    Args:
        profiles: `{(table, column): DataFrame}` for the AC net, such as `{("load", "p_mw"): ...}`.
        net: The net that `to_dc` returned. It may have been added to, renumbered or saved since.

    Raises:
        InvalidNet: A column has no DC counterpart, or names an element that the DC net does not know.
    """
    if isinstance(profiles, pandapowerNet) or not isinstance(profiles, Mapping):
        raise InvalidNet(
            "profiles_to_dc takes the profiles first, as {(table, column): DataFrame}, then the net"
        )
    if "ac_table" not in net.bus_dc:
        raise InvalidNet("the net was not made by to_dc: pass the DC net, not the AC net")
    report = net.get("left_out", pd.DataFrame(columns=["table", "element", "column"]))
    parts: dict[Key, list[pd.DataFrame]] = {}
    problems, dropped, labels = [], [], None
    for key, frame in profiles.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            raise bad_argument("profiles", f"must be {{(table, column): DataFrame}}, which {key!r} is not")
        table, column = key
        if not frame.shape[1] or column in _REACTIVE:
            continue
        labels = frame.index if labels is None else labels
        if not frame.index.equals(labels):
            problems.append(Problem(table, None, column, "its rows are not those of the other profiles"))
        elif key not in _CARRIED:
            problems.append(Problem(table, None, column, "has no counterpart in the DC net: leave it out"))
        else:
            new = _new_indices(net, _CARRIED[key][0], table)
            known = frame.columns.isin(new.index)
            notes = report[report["table"] == table].dropna(subset="element")
            left_out = frame.columns.isin(notes["element"].tolist())
            if column == "in_service":  # A profile does not close an open switch.
                held = frame.columns.isin(notes["element"][notes["column"] == column].tolist())
                frame = frame.mask(np.broadcast_to(held, frame.shape), False)
            text = "the DC net has no element that came from it"
            problems += [Problem(table, index, column, text) for index in frame.columns[~known & ~left_out]]
            dropped += [f"{(~known).sum()} of {table}.{column}"] * (not known.all())
            if known.any():
                new = new.loc[frame.columns[known]]
                parts.setdefault(_CARRIED[key], []).append(frame[new.index].set_axis(new.to_numpy(), axis=1))
    if problems:
        raise InvalidNet(problems)
    if dropped:
        warn(f"the profiles of elements that to_dc left out are dropped: {', '.join(dropped)}")
    return {key: pd.concat(frames, axis=1) for key, frames in parts.items()}


def _new_indices(net: Net, dc_table: str, ac_table: str) -> pd.Series:
    """The DC index by AC index."""
    rows = net.get(dc_table, pd.DataFrame()).reindex(columns=["ac_table", "ac_index"])
    rows = rows[rows["ac_table"] == ac_table]
    old = pd.Index(rows["ac_index"].astype("int64"))
    if not old.is_unique:
        text = f"another row also came from that element of {ac_table}, so its profile has no one place"
        raise InvalidNet(Problem(dc_table, index, "ac_index", text) for index in rows.index[old.duplicated()])
    return pd.Series(rows.index, old)
