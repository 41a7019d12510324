"""power-grid-model as the peer of the batches."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from _common import best_time, require_agreement
from power_grid_model import LoadGenType, PowerGridModel, initialize_array


def fastest_batch(
    vn_kv: float, ends: tuple, z_ohm: np.ndarray, load_bus: np.ndarray, s_mva: np.ndarray, ours: np.ndarray
) -> tuple[str, float]:
    """The name and time of its fastest exact method on one thread, after checking it against `ours`.

    Buses are positions, with the source on the first; `s_mva` is by scenario and load. Its model and its
    columnar updates are built beforehand, and it is asked for voltages alone.
    """
    n, m, k = ours.shape[1], len(z_ohm), len(load_bus)
    columns = {
        "node": {"id": np.arange(n), "u_rated": vn_kv * 1e3},
        "line": {"id": n + np.arange(m), "from_node": ends[0], "to_node": ends[1], "r1": z_ohm.real}
        | {"x1": z_ohm.imag, "c1": 0, "tan1": 0, "from_status": 1, "to_status": 1},
        "sym_load": {
            "id": n + m + np.arange(k),
            "node": load_bus,
            "status": 1,
            "type": LoadGenType.const_power,
        }
        | {"p_specified": 0, "q_specified": 0},
        "source": {"id": np.array([n + m + k]), "node": 0, "status": 1, "u_ref": 1, "sk": 1e40},
    }
    data = {name: initialize_array("input", name, len(values["id"])) for name, values in columns.items()}
    for name, values in columns.items():
        for column, value in values.items():
            data[name][column] = value
    model = PowerGridModel(data)
    update = {"p_specified": np.ascontiguousarray(s_mva.real * 1e6)}
    if np.iscomplexobj(s_mva):
        update["q_specified"] = np.ascontiguousarray(s_mva.imag * 1e6)

    def solver(method: str) -> Callable[[], np.ndarray]:
        options = {"threading": -1, "output_component_types": {"node": ["u_pu"]}, "max_iterations": 100}
        return lambda: model.calculate_power_flow(
            calculation_method=method, update_data={"sym_load": update}, **options
        )["node"]["u_pu"]

    times = {}
    for method in ("newton_raphson", "iterative_current"):
        require_agreement(f"power-grid-model's {method}", ours, solver(method)(), 1e-7)
        times[method] = best_time(solver(method))
    return min(times.items(), key=lambda item: item[1])
