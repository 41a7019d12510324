"""A made-up DC factory with a battery, and a week of its operation."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.devices import (
    create_battery_dc,
    create_droop_dc,
    create_droops_dc,
    create_sgen_dc,
    create_zip_loads_dc,
    fit_converter_losses,
)

_CHARGER_MW = 0.022
_CLEARNESS = (0.9, 0.55, 0.2, 0.35, 0.8, 1.0, 0.95)
"""The sun's strength from Monday to Sunday."""


def dc_factory() -> Net:
    """A 650 V plant behind a rectifier, with a battery, PV, chargers, loads that shed and a 48 V sub-grid.

    As the voltage sinks, the chargers throttle first, then the ventilation is shed, and the machines last.
    `dc_factory_profiles` gives a week for it.
    """
    net = pp.create_empty_network(name="dc_factory", f_hz=50)
    mains = pp.create_bus(net, 0.4, name="Mains", min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, mains, name="Grid")
    names = ["Switchboard", "Battery room", "Hall A", "Hall B", "Car park", "Control room", "Offices"]
    board, room, hall_a, hall_b, park, control, offices = pp.create_buses_dc(
        net, 7, [0.65] * 5 + [0.048] * 2, name=names, min_vm_pu=0.88, max_vm_pu=1.1
    )
    # Copper of 120, 70, 35 and 16 mm², out and back.
    pp.create_lines_dc_from_parameters(
        net,
        [board, board, board, hall_a, board, control],
        [room, hall_a, hall_b, hall_b, park, offices],
        length_km=[0.02, 0.06, 0.09, 0.05, 0.12, 0.015],
        r_ohm_per_km=[0.306, 0.306, 0.306, 0.536, 1.048, 2.3],
        max_i_ka=[0.3, 0.3, 0.3, 0.21, 0.135, 0.08],
    )
    losses = fit_converter_losses(0.15, [10, 25, 50, 100], [94.0, 96.8, 97.5, 97.3])
    rating = {"droop_pu_per_mw": 0.02 / 0.15, "min_p_mw": -0.06, "max_p_mw": 0.15}
    create_droop_dc(net, board, name="Rectifier", supply_bus=mains, **rating, **losses)
    store = {"charge_efficiency_percent": 96, "discharge_efficiency_percent": 96, "min_soc_percent": 10}
    create_battery_dc(
        net, room, 0.5, 0.15, name="Battery", vm_set_pu=0.985, soc_shift_pu=0.04, soc_percent=80, **store
    )
    throttle = {"droop_pu_per_mw": 0.015 / _CHARGER_MW, "min_p_mw": -_CHARGER_MW, "max_p_mw": 0}
    create_droops_dc(net, [park, park], 0.96, name=["Charger 1", "Charger 2"], **throttle)
    supply = {"supply_bus_dc": hall_a, "efficiency_percent": 95, "no_load_mw": 3e-5}
    create_droop_dc(
        net, control, 1.02, name="48 V supply", r_droop_ohm=0.01, min_i_ka=0, max_i_ka=0.12, **supply
    )
    create_sgen_dc(net, hall_b, 0.2, name="PV", vm_full_pu=1.04, vm_zero_pu=1.06)
    create_zip_loads_dc(
        net,
        [hall_a, hall_b, control, offices],
        [0.09, 0.035, 0.002, 0.0015],
        name=["Machines", "Ventilation", "Controls", "Lighting"],
        vm_full_pu=[0.9, 0.925, np.nan, np.nan],
        vm_zero_pu=[0.89, 0.915, np.nan, np.nan],
    )
    return net


def dc_factory_profiles() -> dict[Key, pd.DataFrame]:
    """A made-up June week of `dc_factory` in quarter-hours: two shifts, changing sun, and cars."""
    times = pd.date_range("2025-06-02", periods=7 * 96, freq="15min", name="time")
    hour, day = (times.hour + times.minute / 60).to_numpy(), times.dayofweek.to_numpy()

    def working(begin: float, end: float) -> Array:
        return (day < 5) & (hour >= begin) & (hour < end)

    shifts = working(6, 22) & ~working(12, 12.5) & ~working(18, 18.5)
    loads = {
        0: np.where(shifts, 0.88 + 0.12 * np.cos(2 * np.pi * (hour - 10) / 7), 0.1),
        1: np.where(working(5, 23), 0.8 + 0.2 * np.cos(2 * np.pi * (hour - 15) / 24), 0.25),
        3: np.where(working(6, 22), 1.0, 0.2),
    }
    sun = np.clip(np.cos(np.pi * (hour - 13) / 15), 0, None) ** 2 * np.take(_CLEARNESS, day)
    cars = {2: working(7, 11) | working(14, 16), 3: working(8, 13) | working(17, 20)}
    return {
        ("load_dc", "scaling"): pd.DataFrame(loads, times).round(3),
        ("sgen_dc", "scaling"): pd.DataFrame({0: sun}, times).round(3),
        ("droop_dc", "min_p_mw"): 0.0 - _CHARGER_MW * pd.DataFrame(cars, times),
    }
