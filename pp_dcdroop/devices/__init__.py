"""What each kind of element does at its terminals, a file each. `_device.py` says how to write one."""

from pp_dcdroop.devices._battery import SOC_SHIFTS, STEP_HOURS, STORE_COLUMNS
from pp_dcdroop.devices._converter_losses import fit_converter_losses
from pp_dcdroop.devices._device import DEVICES, ON_BUSES, Device, load_devices
from pp_dcdroop.devices._droop_ac import (
    COUPLING,
    INNER_LOOPS,
    create_battery_ac,
    create_droop_ac,
    create_droops_ac,
    require_gains,
)
from pp_dcdroop.devices._droop_curve import create_droop_curve
from pp_dcdroop.devices._droop_dc import create_battery_dc, create_droop_dc, create_droops_dc
from pp_dcdroop.devices._load_dc import create_zip_load_dc, create_zip_loads_dc
from pp_dcdroop.devices._sgen_dc import create_sgen_dc, create_sgens_dc
from pp_dcdroop.devices._terminals import Elements, Generator, Supply, Terminal
from pp_dcdroop.devices._vsc import AC_REACTIVE, AC_SLACK, DC_POWER, DC_VOLTAGE, vsc_balance, vsc_resistances

__all__: list[str] = []

load_devices()
