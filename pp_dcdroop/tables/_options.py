"""The options of a power flow: each of `runpp`'s is honoured or refused."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Net

MAX_ITERATION = 200
"""Each corner that a unit crosses can cost a step; a smooth grid needs three to five."""
LOSS_SIDES = ("hv", "mv", "lv", "star")


@dataclass(frozen=True)
class Options:
    tolerance_mva: float = 1e-8
    max_iteration: int = MAX_ITERATION
    frequency_dependent: bool = False
    calculate_voltage_angles: bool | str = True
    trafo_model: str = "t"
    trafo_loading: str = "current"
    trafo3w_losses: str = "hv"
    switch_rx_ratio: float = 2.0
    enforce_q_lims: bool = False
    enforce_p_lims: bool = False
    voltage_depend_loads: bool = True
    consider_line_temperature: bool = False
    neglect_open_switch_branches: bool = False
    distributed_slack: bool = False


_OURS = vars(Options())

_CHOICES: dict[str, tuple[Any, ...]] = {
    **{name: (False, True) for name, default in _OURS.items() if isinstance(default, bool)},
    "calculate_voltage_angles": (False, True, "auto"),
    "trafo_model": ("t", "pi"),
    "trafo_loading": ("current", "power"),
    "trafo3w_losses": LOSS_SIDES,
    # These ask for what is done anyway. Every start is cold, which is what finds the highest state.
    "init": ("auto", "flat", "dc", "results"),
    "algorithm": ("nr",),
    "check_connectivity": (True,),
    "tdpf": (False,),
    "tdpf_delay_s": (None,),
    "run_control": (False,),
    "numba": (True, False),
    "lightsim2grid": ("auto", False),
    "init_vm_pu": (None,),
    "init_va_degree": (None,),
    "delta_q": (0,),
}

_FROM_LOOPS = frozenset(
    {"run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level", "max_iter"}
    | {"ctrl_variables", "verbose", "progress_function", "raise_errors", "output_writer"}
)
"""What pandapower's control, time series and contingency loops pass along to a run function."""
_FROM_DIAGNOSTIC = frozenset(
    {f"{kind}_scaling_factor" for kind in ("overload", "capacitance", "resistance", "reactance")}
    | {f"{side}_{part}_ohm" for side in ("min", "max") for part in "rx"}
    | {"lines_min_length_km", "lines_min_z_ohm", "numba_tolerance"}
    | {"nom_voltage_tolerance", "nominal_voltage_tolerance"}
)
"""The diagnostic passes its own settings along too."""


def read_options(net: Net, given: Mapping[str, Any]) -> Options:
    """The options of a call, over those in `net.user_pf_options`, over the defaults."""
    stored = net.get("user_pf_options") or {}
    chosen: dict[str, Any] = {}
    for name, value in {**stored, **given}.items():
        if name in _FROM_LOOPS or name in _FROM_DIAGNOSTIC or (name == "max_iteration" and value == "auto"):
            continue
        # Saved in a workbook, a whole number comes back as a float, and None as NaN.
        if isinstance(value, float) and name == "max_iteration" and value.is_integer():
            value = int(value)
        if isinstance(value, float) and np.isnan(value) and None in _CHOICES.get(name, ()):
            continue
        source = name if name in given else f"{name} (in net.user_pf_options)"
        if name in _CHOICES:
            if np.ndim(value) or value not in _CHOICES[name]:
                choices = " or ".join(map(repr, _CHOICES[name]))
                raise bad_argument(source, f"cannot be {value!r} in a droop power flow, only {choices}")
        elif name not in _OURS:
            raise TypeError(f"a droop power flow has no option {source}")
        elif (
            not isinstance(value, Integral if name == "max_iteration" else Real)
            or not 0 < float(value) < np.inf
        ):
            raise bad_argument(source, f"must be a positive number, not {value!r}")
        if name in _OURS:
            chosen[name] = value if isinstance(value, str) else type(_OURS[name])(value)
    return Options(**chosen)


def as_pandapower(options: Options) -> dict[str, Any]:
    """The options as `runpp` leaves them in `net._options`, where controllers look them up."""
    return {
        "mode": "pf",
        "ac": True,
        "algorithm": "nr",
        "check_connectivity": True,
        "init_vm_pu": "flat",
        "init_va_degree": "flat",
        "init_results": False,
        "recycle": None,
        "tdpf": False,
        "tdpf_update_r_theta": True,
        "tdpf_delay_s": None,
        "delta": 0,
        "p_lim_default": 1e9,
        "q_lim_default": 1e9,
        "only_v_results": False,
        "numba": False,
        "lightsim2grid": False,
        "use_umfpack": True,
        "permc_spec": None,
        "v_debug": False,
        **vars(options),
    }
