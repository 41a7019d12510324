"""The rule-of-thumb settings for AC droop units (Jabr, 2022)."""

from __future__ import annotations

from numbers import Real
from typing import Literal, get_args

import numpy as np

from pp_dcdroop._types import Array, Net
from pp_dcdroop.costs import read_costs
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._check import checked_inputs
from pp_dcdroop.model._limits import with_voltage_limits
from pp_dcdroop.tables._read import Inputs
from pp_dcdroop.tables._version import stamp_format

__all__ = ["apply_droop_scheme"]

Scheme = Literal["traditional", "max_cost", "average_cost"]


def apply_droop_scheme(
    net: Net,
    scheme: Scheme,
    *,
    f_min_hz: float,
    f_max_hz: float,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
) -> None:
    """Write the set points and gains of every `droop_ac` in service.

    With "traditional", each unit falls through the frequency band and its bus's voltage band over its
    range of P and of Q, so units share by rating. "max_cost" and "average_cost" scale both gains by the
    unit's cost relative to the dearest unit's, so cheap units take more. `min_vm_pu` and `max_vm_pu`
    override the buses' limits.
    """
    inputs = with_voltage_limits(checked_inputs(net), "bus", min_vm_pu, max_vm_pu)
    settings = _scheme_settings(net, inputs, scheme, f_min_hz, f_max_hz)
    net["droop_ac"] = net["droop_ac"].assign(**settings)
    stamp_format(net)


def _scheme_settings(
    net: Net, inputs: Inputs, scheme: str, f_min_hz: float, f_max_hz: float
) -> dict[str, Array]:
    """The six columns of `droop_ac` under a scheme; units out of service keep their values."""
    if scheme not in get_args(Scheme):
        raise InvalidNet(f"scheme must be one of {', '.join(map(repr, get_args(Scheme)))}, not {scheme!r}")
    if not (isinstance(f_min_hz, Real) and isinstance(f_max_hz, Real) and 0 < f_min_hz < f_max_hz < np.inf):
        raise InvalidNet(f"f_min_hz must be positive and below f_max_hz, not {f_min_hz!r} and {f_max_hz!r}")
    units, buses = inputs["droop_ac"], inputs["bus"]
    on = units["in_service"][0]
    if not on.any():
        raise InvalidNet(Problem("droop_ac", None, None, "the net has no droop unit in service"))
    low, high = (buses[column][0, units["bus"]] for column in ("min_vm_pu", "max_vm_pu"))
    # A unit that can absorb starts its line there.
    p_start, q_start = (np.fmin(units[column][0], 0.0) for column in ("min_p_mw", "min_q_mvar"))
    p_range, q_range = units["max_p_mw"][0] - p_start, units["max_q_mvar"][0] - q_start

    text = (
        "a scheme needs a voltage band at each unit's bus: set both limits, or pass min_vm_pu and max_vm_pu"
    )
    # pandapower fills in 0 and 2 for buses whose limits were never given.
    problems = [
        Problem("bus", index, column, text)
        for column, given in (("min_vm_pu", (low > 0) & ~(low >= high)), ("max_vm_pu", high < 2))
        for index in buses.index[np.unique(units["bus"][on & ~given])]
    ]
    for column, span in (("max_p_mw", p_range), ("max_q_mvar", q_range)):
        text = "a scheme needs this limit, above zero or above a negative minimum"
        problems += [Problem("droop_ac", index, column, text) for index in units.index[on & ~(span > 0)]]
    if problems:
        raise InvalidNet(problems)

    factor = np.ones(len(units)) if scheme == "traditional" else _relative_costs(net, inputs, scheme)
    with np.errstate(divide="ignore", invalid="ignore"):
        settings = {
            "f_set_hz": np.full(len(units), float(f_max_hz)),
            "droop_hz_per_mw": factor * (f_max_hz - f_min_hz) / p_range,
            "p_set_mw": p_start,
            "vm_set_pu": high,
            "droop_pu_per_mvar": factor * (high - low) / q_range,
            "q_set_mvar": q_start,
        }
    return {column: np.where(on, values, units[column][0]) for column, values in settings.items()}


def _relative_costs(net: Net, inputs: Inputs, scheme: str) -> Array:
    units = inputs["droop_ac"]
    on, per_mw = units["in_service"][0], np.zeros(len(units))
    for k, (cost, p_max) in enumerate(zip(read_costs(net, "droop_ac"), units["max_p_mw"][0], strict=True)):
        if cost is not None and on[k] and p_max > 0:
            per_mw[k] = ((cost(p_max) if scheme == "max_cost" else cost.mean(0, p_max)) - cost(0)) / p_max
    if len(free := units.index[on & ~(per_mw > 0)]):
        text = f"{scheme} needs a cost that rises from zero power to a positive max_p_mw, or the gain would be zero"
        raise InvalidNet(Problem("droop_ac", index, "max_p_mw", text) for index in free)
    return per_mw / per_mw.max()
