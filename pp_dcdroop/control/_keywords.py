"""Check a controller's arguments, and turn them into its task."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, choice, number, whole_number
from pp_dcdroop._sharing import BETA, Sharing, by_link, by_unit, link_positions, weights
from pp_dcdroop._types import Array
from pp_dcdroop.control._task import LONGEST_DELAY, ControlProblem, without_rounding
from pp_dcdroop.errors import InvalidNet, Problem

LIMITS = {"min_vm_v": -np.inf, "max_vm_v": np.inf, "min_i_a": -np.inf, "max_i_a": np.inf}


def read_sensitivity(given: Any, units: pd.Index | None = None) -> tuple[pd.Index, Array]:
    """The labels and the checked matrix. A DataFrame is put in the order of `units`."""
    if isinstance(given, pd.DataFrame):
        units = given.index.rename(None) if units is None else units
        if any(not axis.is_unique or set(axis) != set(units) for axis in given.axes):
            raise bad_argument(
                "sensitivity", f"its rows and its columns must each name the units {units.tolist()} once"
            )
        given = given.loc[units, units]
    try:
        h = np.array(given, float)
    except (TypeError, ValueError):
        raise bad_argument("sensitivity", "must be a square matrix of numbers") from None
    size = len(np.atleast_1d(h)) if units is None else len(units)
    if h.shape != (size, size) or not size:
        raise bad_argument(
            "sensitivity", f"must have a row and a column for each unit, not the shape {h.shape}"
        )
    if not np.isfinite(h).all():
        raise bad_argument("sensitivity", "holds a value that is NaN or infinite")
    return pd.RangeIndex(size) if units is None else units, without_rounding(h)


def read_task(units: pd.Index, given: dict[str, Any]) -> tuple[ControlProblem, dict[str, Any]]:
    """The task, and the arguments in a checked form that shares no memory with the caller's."""
    choice("mode", given["mode"], ("centralized", "distributed"))
    read = {
        name: None if given[name] is None else number(name, given[name], positive=True)
        for name in ("alpha", "gain")
    }
    if read["gain"] is not None and (read["gain"] > 1 or read["alpha"] is not None):
        raise bad_argument("gain", "is at most 1, and belongs to the default step, not `alpha`")
    checked: dict[str, Any] = {"mode": given["mode"], **read}
    checked["delay_periods"] = delay = whole_number("delay_periods", given["delay_periods"], 0)
    if delay > LONGEST_DELAY:
        raise bad_argument("delay_periods", f"must be at most {LONGEST_DELAY:,}, not {delay}")
    checked["loss_percent"] = loss = number("loss_percent", given["loss_percent"], below=100)
    checked["sensitivity"] = read_sensitivity(given["sensitivity"], units)[1]
    checked["vm_ref_v"] = by_unit("vm_ref_v", given["vm_ref_v"], units, None)
    checked["beta"] = by_unit("beta", given["beta"], units, BETA, "non_negative")
    for name in ("rating_a", "rho"):
        checked[name] = None if given[name] is None else by_unit(name, given[name], units, None)
    for name, absent in LIMITS.items():
        values = by_unit(name, given[name], units, absent, "limit")
        checked[name] = np.where(np.isnan(values), absent, values)
    low, high, least, most = (checked[name] for name in LIMITS)
    for name, wrong, text in (
        ("min_vm_v", (low > high) | (low == np.inf), "is above max_vm_v"),
        ("max_vm_v", high <= 0, "must be positive"),
        ("min_i_a", (least > most) | (least == np.inf) | (most == -np.inf), "is above max_i_a"),
    ):
        if wrong.any():
            raise InvalidNet(Problem(name, unit, None, text) for unit in units[wrong])
    links = link_positions(given["links"], units)
    gamma = by_link(given["gamma"], links, units)
    weight = weights(checked["rating_a"], len(units))
    sharing = Sharing(units, checked["beta"], checked["vm_ref_v"], weight, links, gamma)
    checked["links"] = sharing.link_labels()
    is_mapping = isinstance(given["gamma"], Mapping | pd.Series)
    checked["gamma"] = dict(given["gamma"].items()) if is_mapping else given["gamma"]
    bound = np.array([most, -least])
    return ControlProblem(sharing, checked["sensitivity"], low, high, bound, delay, loss / 100), checked
