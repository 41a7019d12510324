"""Transformers as clean tables for pandapower's branch builder.

That builder falls back in silence wherever a look-up fails. Every look-up is therefore done here, and it
gets a tap table with one row for each transformer.
"""

from __future__ import annotations

from math import nan
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import Problem
from pp_dcdroop.tables import (
    LOSS_SIDES,
    Column,
    Gap,
    Inputs,
    Options,
    bridge_gaps,
    doubt_column,
    look_up,
    read_table,
    step_table,
    warn_of,
)

_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_CHANGERS = {"trafo": ("tap", "tap2"), "trafo3w": ("tap",)}
_WINDINGS = {"trafo": ("",), "trafo3w": ("_hv", "_mv", "_lv")}
_KINDS = ("Ratio", "Symmetrical", "Ideal")
_LEAKAGE = ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv")


def _numbers(default: float | None, *names: str) -> list[Column]:
    return [Column(name, "number", default) for name in names]


def _flags(*names: str) -> list[Column]:
    return [Column(name, "flag", False) for name in names]


def _changer(tap: str) -> list[Column]:
    return [
        *_numbers(nan, f"{tap}_pos", f"{tap}_neutral", f"{tap}_min", f"{tap}_max"),
        *_numbers(0.0, f"{tap}_step_percent", f"{tap}_step_degree"),
        *_flags(f"{tap}_dependency_table", f"{tap}_phase_shifter"),
    ]


_SHARED = (*_changer("tap"), *_numbers(nan, "id_characteristic_table"), *_flags("tap_dependent_impedance"))
_COLUMNS = {
    "trafo": (*_SHARED, *_changer("tap2"), *_numbers(None, "shift_degree"), *_numbers(0.5, *_LEAKAGE)),
    "trafo3w": (
        *_SHARED,
        *_numbers(None, "shift_mv_degree", "shift_lv_degree"),
        *_flags("tap_at_star_point"),
    ),
}


class Transformers:
    """The rows of `trafo` or `trafo3w`.

    Attributes:
        columns: The table for pandapower. A row with a fault holds harmless numbers.
        steps: Its rows of `trafo_characteristic_table`, with ids from `first_id` on; None if it has none.
        gaps: The faults, which count once their transformer is in service.
    """

    def __init__(
        self, net: Net, inputs: Inputs, name: str, options: Options, first_id: int, problems: list[Problem]
    ) -> None:
        self._net, self._name, self._frame = net, name, net[name]
        self._index, self._on = inputs[name].index, inputs[name]["in_service"][0]
        read = bridge_gaps(read_table(net, name, _COLUMNS[name], problems), _COLUMNS[name])
        self.gaps: list[Gap] = list(read.gaps)
        self._cells = {column: values[0] for column, values in read.columns.items()}
        self.columns: dict[str, Any] = inputs[name].first_scenario()
        self.columns |= {column: x for column, x in self._cells.items() if column.startswith("shift")}
        self._vk = [f"{part}{winding}_percent" for winding in _WINDINGS[name] for part in ("vk", "vkr")]

        tabulated = self._cells["tap_dependency_table"]
        looked_up = self._look_up(tabulated)
        for tap in _CHANGERS[name]:
            self._set_changer(tap, tabulated & (tap == "tap"))
        self._follow_splines()
        self._mend_impedances()
        if name == "trafo":
            self._fault(self._cells["tap2_dependency_table"], "tap2_dependency_table", "is not modelled")
            # At exactly 0 or 1, pandapower's star-delta transform would divide by zero.
            self.columns |= {column: np.clip(self._cells[column], 1e-9, 1 - 1e-9) for column in _LEAKAGE}
            for column in _LEAKAGE:
                self._fault(np.abs(self._cells[column] - 0.5) > 0.5, column, "must be from 0 to 1")
        else:
            self._set_star_point(options)

        ids = first_id + np.arange(len(self._index))
        self.columns |= {"tap_dependency_table": tabulated, "id_characteristic_table": ids}
        self.steps = None
        if tabulated.any():
            own = {"id_characteristic": ids, "step": self.columns["tap_pos"], **looked_up}
            self.steps = pd.DataFrame(own | {column: self.columns[column] for column in self._vk})

    def _fault(self, where: Array, column: str, text: str) -> None:
        rows = np.flatnonzero(where).tolist()
        self.gaps += [(at, Problem(self._name, self._index[at], column, text)) for at in rows]

    def _doubt(self, where: Array, column: str, text: str) -> None:
        if where.any():
            warn_of(self._name, self._index[where & self._on], column, text)

    def _words(self, column: str) -> Array:
        """A column of text; empty cells are ''."""
        cells = self._frame[column].tolist() if column in self._frame else [None] * len(self._index)
        return np.array([cell if isinstance(cell, str) else "" for cell in cells], object)

    def _look_up(self, tabulated: Array) -> dict[str, Array]:
        """Take the impedances from the tap table, and return its ratios and angles."""
        if not tabulated.any():
            return {}
        wanted = ["voltage_ratio", "angle_deg", *self._vk]
        ids, table = self._cells["id_characteristic_table"], "trafo_characteristic_table"
        values, faults = look_up(step_table(self._net, table), table, ids, self._cells["tap_pos"], wanted)
        for where, of_step, text in faults:
            self._fault(where & tabulated, "tap_pos" if of_step else "id_characteristic_table", text)
        found = tabulated & np.isfinite(values).all(axis=0)
        ratio, angle, *impedances = values
        self._fault(found & (ratio <= 0), "tap_pos", f"has a voltage_ratio in {table} that is not positive")
        for column, tabled in zip(self._vk, impedances, strict=True):
            self.columns[column] = np.where(found, tabled, self.columns[column])
        sideless = ~np.isin(self._words("tap_side"), _SIDES[self._name])
        text = f"names no side, so the ratio and angle in {table} have no effect"
        self._doubt(found & sideless & ((ratio != 1) | (angle != 0)), "tap_side", text)
        return {"voltage_ratio": np.where(ratio > 0, ratio, 1.0), "angle_deg": np.nan_to_num(angle)}

    def _set_changer(self, tap: str, tabulated: Array) -> None:
        """Give a tap changer as its steps from neutral, and warn where those have no effect."""
        position, neutral, low, high, percent, degree = (
            self._cells[f"{tap}_{part}"]
            for part in ("pos", "neutral", "min", "max", "step_percent", "step_degree")
        )
        if tap == "tap2" and np.isnan(position).all():
            return
        side, kind = self._words(f"{tap}_side"), self._words(f"{tap}_changer_type")
        if f"{tap}_changer_type" not in self._frame and f"{tap}_phase_shifter" in self._frame:
            kind = np.where(self._cells[f"{tap}_phase_shifter"], "Ideal", "Ratio").astype(object)
        ideal, moved = kind == "Ideal", (np.abs(position - np.nan_to_num(neutral)) > 0) & ~tabulated
        self._doubt((position < low) | (position > high), f"{tap}_pos", f"is beyond {tap}_min or {tap}_max")
        for lacking, column, state in (
            (~np.isin(kind, _KINDS), "changer_type", f"is none of {', '.join(_KINDS)}"),
            (~np.isin(side, _SIDES[self._name]), "side", f"is none of {', '.join(_SIDES[self._name])}"),
            (np.isnan(neutral), "neutral", "is empty"),
            ((percent == 0) & ~(ideal & (degree != 0)), "step_percent", "is empty or zero"),
        ):
            self._doubt(moved & lacking, f"{tap}_{column}", f"{state}, so {tap}_pos has no effect")
            moved &= ~lacking
        if moved.any():
            # Converters write any fixed ratio as one step of a changer that has no range.
            ranged = moved & self._on & (high > low)
            doubt_column(self._name, self._index, "tap_step_percent", percent[None], ranged)
        both = ideal & (percent != 0) & (degree != 0) & ~tabulated
        self._fault(
            both, f"{tap}_step_degree", f"is given beside {tap}_step_percent for an Ideal tap changer"
        )
        absurd = moved & ((position - neutral) * percent <= -100) & (degree == 0) & ~ideal
        self._fault(absurd, f"{tap}_pos", "leaves its winding no turns")
        self.columns |= {
            f"{tap}_side": side,
            f"{tap}_changer_type": np.where(moved & ~both & ~absurd, kind, ""),
            f"{tap}_pos": np.where(moved, position - neutral, 0.0),
            f"{tap}_neutral": np.zeros(len(side)),
            f"{tap}_step_percent": percent,
            f"{tap}_step_degree": degree,
        }

    def _follow_splines(self) -> None:
        """Impedances that follow the tap, in nets from before pandapower 3.0."""
        follows, column = self._cells["tap_dependent_impedance"], "tap_dependent_impedance"
        if "tap_dependency_table" in self._frame:
            text = "has no effect beside the column tap_dependency_table, as in runpp"
            self._doubt(follows & ~self._cells["tap_dependency_table"], column, text)
            return
        splines = self._net.get("characteristic", {}).get("object", {})
        for at in np.flatnonzero(follows):
            row, position = self._frame.iloc[at], self._cells["tap_pos"][at]
            named = {vk: row[key] for vk in self._vk if pd.notna(row.get(key := f"{vk}_characteristic"))}
            if not named or np.isnan(position) or any(spline not in splines for spline in named.values()):
                self._fault(np.arange(len(follows)) == at, column, "needs a tap_pos and a characteristic")
                continue
            for vk, spline in named.items():
                self.columns[vk] = self.columns[vk].copy()
                self.columns[vk][at] = splines[spline](position)

    def _mend_impedances(self) -> None:
        for whole, real in zip(self._vk[::2], self._vk[1::2], strict=True):
            vk, vkr = self.columns[whole], self.columns[real]
            sound = (np.abs(vk) >= np.abs(vkr)) & (vk != 0)
            self._fault(~sound, whole, f"must not be zero, nor smaller than {real}, at this tap position")
            self.columns[whole], self.columns[real] = np.where(sound, vk, 1.0), np.where(sound, vkr, 0.0)

    def _set_star_point(self, options: Options) -> None:
        # A pure phase shift is the same at either end of its winding, and pandapower gets one of them wrong.
        at_star = self._cells["tap_at_star_point"] & (self.columns["tap_changer_type"] != "Ideal")
        side = self._words("loss_side")
        side = np.where(side == "", options.trafo3w_losses, side)
        self._fault(~np.isin(side, LOSS_SIDES), "loss_side", f"must be one of {', '.join(LOSS_SIDES)}")
        self.columns |= {"tap_at_star_point": at_star, "loss_side": side}

        # Where two reactances add up to the third, a winding has none, and pandapower then drops or refuses
        # its resistance. A part in ten million gives it one.
        sn = np.array([self.columns[f"sn{winding}_mva"] for winding in _WINDINGS["trafo3w"]])
        vk, vkr = (np.array([self.columns[column] for column in self._vk[part::2]]) for part in (0, 1))
        vkx = np.sqrt(vk**2 - vkr**2)
        between = vkx / np.minimum(sn, np.roll(sn, -1, axis=0))
        vanishes = np.abs(between.sum(axis=0) - 2 * between).min(axis=0) <= 1e-9 * between.sum(axis=0)
        self.columns[self._vk[0]] = np.where(vanishes, np.hypot(vkx[0] + 1e-7 * np.abs(vk[0]), vkr[0]), vk[0])
