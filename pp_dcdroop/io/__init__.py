"""Users' files and AC nets in, workbooks out."""

from pp_dcdroop.io._branch_table import from_branch_table
from pp_dcdroop.io._dc_profiles import profiles_to_dc
from pp_dcdroop.io._errors import ConversionWarning, InvalidFile
from pp_dcdroop.io._export import to_excel
from pp_dcdroop.io._profiles import read_profiles
from pp_dcdroop.io._to_dc import to_dc

__all__ = [
    "ConversionWarning",
    "InvalidFile",
    "from_branch_table",
    "profiles_to_dc",
    "read_profiles",
    "to_dc",
    "to_excel",
]
