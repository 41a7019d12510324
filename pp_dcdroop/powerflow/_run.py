"""One power flow, from the net to its result tables."""

from __future__ import annotations

from typing import Any

from pp_dcdroop._types import Net
from pp_dcdroop.model import Scope, clear_results, write_results
from pp_dcdroop.powerflow._solver import PowerFlow
from pp_dcdroop.tables import as_pandapower

Scope("runpp_droop")


def runpp_droop(
    net: Net,
    *,
    tolerance_mva: float = 1e-8,
    max_iteration: int | str = "auto",
    init: str = "auto",
    frequency_dependent: bool = False,
    **kwargs: Any,
) -> None:
    """Solve every DC and AC island of the net and fill its `res_` tables.

    It fits wherever pandapower takes `run=`. An island without a source or droop unit gets NaN.

    Args:
        tolerance_mva: The largest power mismatch, where rounding allows it. Voltages are right to
            1e-8 pu however loose it is.
        max_iteration: The most Newton steps; "auto" is 200.
        init: Any of `runpp`'s names. Each starts cold, so that the answer never depends on an earlier one.
        frequency_dependent: Scale AC reactances and susceptances with the island's frequency.
        **kwargs: Options of `runpp`, each honoured or refused. `net.user_pf_options` counts too.

    Raises:
        InvalidNet: The input has faults; all are listed.
        NoOperatingPoint: An island has no stable steady state. After any error `net.converged` is
            False and the results are NaN.
    """
    named = {
        "tolerance_mva": tolerance_mva,
        "max_iteration": max_iteration,
        "init": init,
        "frequency_dependent": frequency_dependent,
    }
    # As in runpp, an argument left at its default gives way to net.user_pf_options.
    defaults = runpp_droop.__kwdefaults__ or {}
    options = {name: value for name, value in named.items() if value != defaults[name]}
    net["converged"] = net["OPF_converged"] = False
    try:
        flow = PowerFlow(net, **options, **kwargs)
        net["_options"] = as_pandapower(flow.options)
        write_results(net, flow.inputs, flow.solve().require().__getitem__)
    except BaseException:
        clear_results(net)
        raise
