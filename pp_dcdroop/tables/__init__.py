"""What is stored on the net: the column schema, the create functions and the input checks."""

from pp_dcdroop.tables._columns import (
    IN_SERVICE,
    SCALING,
    Column,
    Finding,
    Kind,
    TableSchema,
    choice_column,
    each,
    fixed,
    limits,
    pandapower_table,
    reference,
)
from pp_dcdroop.tables._create import add_rows, new_index, numbers_for, require_targets
from pp_dcdroop.tables._doubts import (
    AS_PERCENT,
    PER_UNIT,
    doubt_column,
    doubt_inputs,
    doubtful_voltage,
    warn_of,
)
from pp_dcdroop.tables._options import LOSS_SIDES, MAX_ITERATION, Options, as_pandapower, read_options
from pp_dcdroop.tables._read import (
    Gap,
    Inputs,
    Table,
    active,
    bridge_gaps,
    frame_index,
    locate,
    parse_cells,
    read_inputs,
    read_table,
    takes_part,
)
from pp_dcdroop.tables._rules import findings, has_rules, nominal_kv
from pp_dcdroop.tables._schema import FLAG_RESULTS, SCHEMA, declare
from pp_dcdroop.tables._schema_ac import SWITCHED
from pp_dcdroop.tables._steps import look_up, step_table
from pp_dcdroop.tables._version import (
    FORMAT_KEY,
    format_of,
    format_problems,
    require_known_format,
    result_columns,
    stamp_format,
)

__all__: list[str] = []
