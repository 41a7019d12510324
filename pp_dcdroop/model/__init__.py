"""From a net and its scenarios to arrays, and from a solved state back to result tables."""

from pp_dcdroop.model._ac import WINDINGS, AcGrid
from pp_dcdroop.model._ac_columns import ac_column
from pp_dcdroop.model._ac_results import AcState, VscFlows, rescaled
from pp_dcdroop.model._check import check_net, checked_inputs, rule_problems
from pp_dcdroop.model._circuit import Circuit
from pp_dcdroop.model._dc import DcGrid, line_rating_ka
from pp_dcdroop.model._dc_results import DcState, through_joints
from pp_dcdroop.model._demand import Demand, demand, joined
from pp_dcdroop.model._derivative import Derivative
from pp_dcdroop.model._equations import Equations
from pp_dcdroop.model._events import Event, event_list, timeline
from pp_dcdroop.model._extremes import Extremes, extremes_of
from pp_dcdroop.model._graph import Pattern, components, elimination_order, factor_pattern, tree_sums
from pp_dcdroop.model._grid import Branches, Grid, spans_of
from pp_dcdroop.model._limits import (
    ACCURACY,
    BUS_TABLES,
    TOLERANCE,
    Breach,
    Limit,
    breaches,
    bus_table,
    describe,
    excess_slopes,
    excesses,
    limits,
    with_voltage_limits,
    worst_excess,
)
from pp_dcdroop.model._load_scenarios import sample_loads, scale_loads
from pp_dcdroop.model._pandapower import BRANCH_TABLES
from pp_dcdroop.model._profiles import read_steps
from pp_dcdroop.model._scenarios import Scenarios, per_scenario, read_scenarios, read_weights
from pp_dcdroop.model._scope import AC_DEMANDS, BUSES, DC_DEVICES, Scope
from pp_dcdroop.model._supply import Supplied, consumers, supply_node
from pp_dcdroop.model._tally import Tallies, add_tallies, tally
from pp_dcdroop.model._unsupplied import may_shed, unsupplied_mw, without_branches
from pp_dcdroop.model._write import clear_results, transaction, write_results

__all__: list[str] = []
