"""The rule-of-thumb settings for AC droop units (Jabr, 2022)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from pp_dcdroop._arguments import choice, frequency_band, with_older_spellings
from pp_dcdroop._types import Array, Net
from pp_dcdroop._warn import quiet, warn
from pp_dcdroop.costs import Cost, read_costs
from pp_dcdroop.dynamics import AcStability, has_dynamic_data
from pp_dcdroop.errors import InvalidNet, Problem, ResultTooLarge
from pp_dcdroop.model import checked_inputs, transaction, with_voltage_limits
from pp_dcdroop.powerflow import PowerFlow
from pp_dcdroop.tables import Inputs, stamp_format, warn_of

__all__ = ["apply_droop_scheme"]

Scheme = Literal["traditional", "max_cost", "average_cost"]
SCHEMES: tuple[str, ...] = get_args(Scheme)
"""The names of the droop schemes."""


@with_older_spellings
def apply_droop_scheme(
    net: Net,
    scheme: Scheme,
    *,
    min_f_hz: float,
    max_f_hz: float,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
) -> None:
    """Write the set points and gains of every `droop_ac` in service.

    With "traditional", each unit falls through the frequency band and its bus's voltage band over its
    range of P and of Q, so units share by rating. "max_cost" and "average_cost" scale both gains by the
    unit's cost relative to the dearest unit's, so cheap units take more. `min_vm_pu` and `max_vm_pu`
    override the buses' limits. Where the units have the data for `small_signal_ac`, a warning says if the
    result is not stable at the net's own loads.
    """
    inputs = with_voltage_limits(checked_inputs(net), "bus", min_vm_pu, max_vm_pu)
    choice("scheme", scheme, SCHEMES)
    on = inputs["droop_ac"]["in_service"][0]
    bands = read_bands(inputs, on, min_f_hz, max_f_hz)
    costs = [] if scheme == "traditional" else read_costs(net, "droop_ac")
    settings = bands.settings(scheme_gains(inputs, on, costs, scheme)[None], np.ones(1))
    units = inputs["droop_ac"]
    for column in ("deadband_hz", "soc_shift_hz"):
        if len(moved := units.index[on & units.uses(column)[0]]):
            warn_of(
                "droop_ac", moved, column, "stays, and can take the unit's line out of the frequency band"
            )
    old = net["droop_ac"].reindex(columns=list(settings))
    kept = {column: np.where(on, values[0], old[column]) for column, values in settings.items()}
    with transaction(net):
        net["droop_ac"] = net["droop_ac"].assign(**kept)
        stamp_format(net)
        if has_dynamic_data(inputs) and (doubt := _instability(net)):
            warn(f"the scheme {scheme!r} was written, but {doubt}")


def _instability(net: Net) -> str:
    """In words, unless the net is stable."""
    try:
        with quiet():
            flow = PowerFlow(net)
        check = AcStability(flow.circuit)
        (damping, *_), *_ = check.modes(flow, flow.inputs, np.arange(1))
    except (InvalidNet, ResultTooLarge) as error:
        return f"its stability was not checked: {error}"
    if not damping.converged:
        return "its stability was not checked, as the net's own loads have no operating point"
    if not damping.stable:
        state = "on the edge of stability" if damping.marginal else "unstable"
        return (
            f"it is {state}: a mode of {damping.f_hz:.3g} Hz has the real part {damping.real_per_s:+.3g} "
            "1/s. gain_margin_ac gives the gains that are stable, and design_droop_ac keeps to them"
        )
    return check.unchecked and f"its {check.unchecked}"


class Bands(NamedTuple):
    """The box that holds each droop line. Arrays are (2, units): P over frequency, then Q over voltage."""

    start: Array
    """The output at the line's upper end: zero, or the minimum of a unit that can absorb."""
    span: Array
    """From there to the unit's maximum."""
    low: Array
    high: Array

    def settings(self, gain: Array, top: Array) -> dict[str, Array]:
        """The six columns of `droop_ac`, with a row for each of some designs.

        `gain` is the share of its band through which a line falls, and `top` the share at which it starts.
        Both broadcast to (designs, 2, units).
        """
        width = self.high - self.low
        with np.errstate(divide="ignore", invalid="ignore"):
            lines = self.high - (1 - top) * width, gain * width / self.span, self.start[None]
        level, slope, start = np.broadcast_arrays(*lines)
        return {
            "f_set_hz": level[:, 0],
            "droop_hz_per_mw": slope[:, 0],
            "vm_set_pu": level[:, 1],
            "droop_pu_per_mvar": slope[:, 1],
            "p_set_mw": start[:, 0],
            "q_set_mvar": start[:, 1],
        }


def read_bands(inputs: Inputs, on: Array, min_f_hz: float, max_f_hz: float) -> Bands:
    """Raises `InvalidNet` if a unit among `on` has no band or no range."""
    band = frequency_band(min_f_hz, max_f_hz, for_droop=True)
    units, buses = inputs["droop_ac"], inputs["bus"]
    if not on.any():
        raise InvalidNet(Problem("droop_ac", None, None, "the net has no droop unit in service"))
    low, high = (buses[column][0, units["bus"]] for column in ("min_vm_pu", "max_vm_pu"))
    least = np.array([units["min_p_mw"][0], units["min_q_mvar"][0]])
    start = np.fmin(least, 0.0)
    span = np.array([units["max_p_mw"][0], units["max_q_mvar"][0]]) - start
    # A unit whose limits are equal, as at unity power factor, does the same with any gain.
    widest = span.max(axis=1, keepdims=True, initial=0.0, where=on & np.isfinite(span))
    span = np.where((span == 0) & (least == start), widest, span)

    text = "a droop unit's bus needs a voltage band: set both limits, or pass min_vm_pu and max_vm_pu"
    # pandapower fills in 0 and 2 for buses whose limits were never given.
    problems = [
        Problem("bus", index, column, text)
        for column, given in (("min_vm_pu", (low > 0) & ~(low >= high)), ("max_vm_pu", high < 2))
        for index in buses.index[np.unique(units["bus"][on & ~given])]
    ]
    for column, width in zip(("max_p_mw", "max_q_mvar"), span, strict=True):
        text = "a droop line needs this limit, above zero or above a negative minimum"
        usable = (width > 0) & (width < np.inf)
        problems += [Problem("droop_ac", index, column, text) for index in units.index[on & ~usable]]
    if problems:
        raise InvalidNet(problems)
    f_low, f_high = (np.full(len(units), f) for f in band)
    return Bands(start, span, np.array([f_low, low]), np.array([f_high, high]))


def scheme_gains(inputs: Inputs, on: Array, costs: Sequence[Cost | None], scheme: str) -> Array:
    """Each unit's gains under a scheme, as a share of the traditional ones."""
    units = inputs["droop_ac"]
    if scheme == "traditional":
        return np.ones(len(units))
    per_mw = np.zeros(len(units))
    for k, (cost, p_max) in enumerate(zip(costs, units["max_p_mw"][0], strict=True)):
        if cost is not None and on[k] and p_max > 0:
            per_mw[k] = ((cost(p_max) if scheme == "max_cost" else cost.mean(0, p_max)) - cost(0)) / p_max
    if len(free := units.index[on & ~(per_mw > 0)]):
        text = f"{scheme} needs a cost that rises from zero power to a positive max_p_mw, for a gain above 0"
        raise InvalidNet(Problem("droop_ac", index, "max_p_mw", text) for index in free)
    return per_mw / per_mw.max()
