"""From a net and its scenarios to arrays, and from a solved state back to result tables."""

from pp_dcdroop.model._ac import AcGrid, side_by_side
from pp_dcdroop.model._ac_results import AcState, complex_sum_at
from pp_dcdroop.model._check import (
    ac_problems,
    check_net,
    checked_ac,
    checked_inputs,
    require_gains,
    rule_problems,
)
from pp_dcdroop.model._dark import ac_units_deliver, dc_units_deliver, switched_off, working_units
from pp_dcdroop.model._dc import (
    DcGrid,
    DcTopology,
    DcValues,
    active,
    dc_grid,
    group_rows,
    joints,
    line_ohm,
    line_rating_ka,
    plain,
    sum_at,
)
from pp_dcdroop.model._dc_results import DC_RESULTS, DcState
from pp_dcdroop.model._doubts import doubt_dclines
from pp_dcdroop.model._events import Event, event_list, timeline
from pp_dcdroop.model._extremes import Extremes, extremes_of
from pp_dcdroop.model._graph import Pattern, components
from pp_dcdroop.model._limits import Limit, limits, with_voltage_limits
from pp_dcdroop.model._links import Supplied, has_links, is_linked, refuse_dclines, refuse_links, supplied
from pp_dcdroop.model._load_scenarios import sample_loads, scale_loads
from pp_dcdroop.model._options import MAX_ITERATION, Options, as_pandapower, read_options
from pp_dcdroop.model._pandapower import BRANCH_TABLES, NO_NETWORK
from pp_dcdroop.model._scenarios import Scenarios, per_scenario, read_scenarios, read_weights
from pp_dcdroop.model._system import (
    AC_BY_POWER,
    AC_NODE,
    AC_POWER,
    BALANCE,
    BALANCE_BY,
    CLOCK,
    DC_BY_POWER,
    DC_NODE,
    DC_POWER,
    OWN,
    P_ANGLE,
    P_VOLTAGE,
    Q_ANGLE,
    Q_VOLTAGE,
    RIGID,
    ROW,
    ROW_BY_CLOCK,
    SCRATCH,
    SLOT,
    SUPPLY,
    SUPPLY_BY_CLOCK,
    SUPPLY_BY_VARIABLE,
    VARIABLE,
    WATCH_SIGN,
    System,
    Wiring,
    build_system,
)
from pp_dcdroop.model._system_values import (
    G_FROM,
    G_TO,
    IS_COIL,
    PINS_BOTH,
    PINS_DC,
    PINS_NOTHING,
    R_FROM,
    R_TO,
    TURN_IMAGINARY,
    TURN_REAL,
    X_FROM,
    SystemValues,
    system_values,
    take_scenarios,
)
from pp_dcdroop.model._write import clear_results, transaction, write_results

__all__: list[str] = []
