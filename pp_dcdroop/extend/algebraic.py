"""The part of the kit that works with Pyomo models. Import it inside a routine: it loads the solvers."""

from pp_dcdroop.extend._branch_flow import (
    add_balance,
    add_branch_flow,
    add_cones,
    add_current_limits,
    add_magnitudes,
    add_variables,
    add_voltage_drop,
    cone_slack,
    finite_bounds,
    losses,
    places,
    settled_state,
    values,
)
from pp_dcdroop.extend._conic import ConicSolution, solve_conic
from pp_dcdroop.extend._customize import Rules, Value, allowed
from pp_dcdroop.extend._droop import add_droop_laws, add_droop_power
from pp_dcdroop.extend._matrices import Matrices, Unsuitable, matrices
from pp_dcdroop.extend._solvers import ACCURATE_SCIP, free_integers

__all__ = [
    "ACCURATE_SCIP",
    "ConicSolution",
    "Matrices",
    "Rules",
    "Unsuitable",
    "Value",
    "add_balance",
    "add_branch_flow",
    "add_cones",
    "add_current_limits",
    "add_droop_laws",
    "add_droop_power",
    "add_magnitudes",
    "add_variables",
    "add_voltage_drop",
    "allowed",
    "cone_slack",
    "finite_bounds",
    "free_integers",
    "losses",
    "matrices",
    "places",
    "settled_state",
    "solve_conic",
    "values",
]
