"""What is stored on the net: the column schema, the create functions and the input checks."""

from pp_dcdroop.tables._columns import Column
from pp_dcdroop.tables._create import (
    add_rows,
    create_droop_ac,
    create_droop_curve,
    create_droop_dc,
    create_droops_ac,
    create_droops_dc,
    create_sgen_dc,
    create_sgens_dc,
    create_zip_load_dc,
    create_zip_loads_dc,
)
from pp_dcdroop.tables._doubts import doubt_column, doubt_inputs, warn_of
from pp_dcdroop.tables._read import (
    Gap,
    Inputs,
    Table,
    bridge_gaps,
    frame_index,
    locate,
    parse_cells,
    read_inputs,
    read_table,
    takes_part,
)
from pp_dcdroop.tables._rules import findings, gains_given, has_rules
from pp_dcdroop.tables._schema import FLAG_RESULTS, SCHEMA
from pp_dcdroop.tables._schema_ac import AC_REACTIVE, AC_SLACK, DC_POWER, DC_VOLTAGE, SWITCHED
from pp_dcdroop.tables._version import format_problems, require_known_format, stamp_format

__all__: list[str] = []
