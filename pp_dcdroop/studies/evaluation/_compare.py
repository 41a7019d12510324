"""The three schemes and both designs, side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, number, whole_number, with_older_spellings
from pp_dcdroop._progress import Progress
from pp_dcdroop._types import Array, Key, Net, ScenarioFrames
from pp_dcdroop.errors import Infeasible, InvalidNet, SolverFailed
from pp_dcdroop.extend import Run
from pp_dcdroop.model import sample_loads, scale_loads
from pp_dcdroop.optimization.droop_design import (
    DroopDesignResult,
    Microgrid,
    design_droop_ac,
    microgrid_scope,
)
from pp_dcdroop.results import Result, draw
from pp_dcdroop.schemes import SCHEMES, read_bands, scheme_gains
from pp_dcdroop.studies.evaluation._evaluate import DroopEvaluation, DroopEvaluator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCOPE = microgrid_scope("compare_droop_ac")
_DESIGNS: tuple[Literal["fixed", "free"], ...] = ("fixed", "free")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DroopComparison(Result):
    """Five kinds of droop settings, each on several sets of scenarios.

    Attributes:
        table: A row for each set of `scenarios` and kind of `settings`, with its evaluation's `summary`.
            A scheme or design that does not exist has NaN, and a note.
        designs: The results of `design_droop_ac` under "fixed" and "free". `apply(net)` writes one.
        evaluations: The evaluation behind each row of `table`, under the row's index.
        notes: Remarks on the designs and evaluations.
    """

    table: pd.DataFrame
    designs: dict[str, DroopDesignResult]
    evaluations: dict[tuple[str, str], DroopEvaluation]
    notes: tuple[str, ...]

    def plot(self, ax: Axes | None = None, quantity: str = "excess_cost_percent") -> Axes:
        """Draw a column of `table` as bars, hatched where limits are broken or a mode grows."""
        return draw(self, ax, quantity)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The table, each design's settings, every scenario of every row, and the notes."""
        sheets = {"comparison": self.table, **{name: design.units for name, design in self.designs.items()}}
        for label in self.table.index.unique("scenarios"):
            frames = {kind: found.scenarios for (on, kind), found in self.evaluations.items() if on == label}
            sheets[f"on {label}"] = pd.concat(frames, names=["settings"])
        return sheets | {"notes": pd.DataFrame({"note": self.notes}, dtype=object)}

    def __repr__(self) -> str:
        shown = self.table[["cost", "excess_cost_percent", "scenarios_violated_percent", "max_violation_pu"]]
        shown = shown.join(self.table.filter(["min_decay_per_s"]))
        return "\n".join([shown.to_string(float_format="{:.6g}".format), *self.notes])


@with_older_spellings
def compare_droop_ac(
    net: Net,
    scenarios: ScenarioFrames | None,
    weights: Any = None,
    *,
    min_f_hz: float,
    max_f_hz: float,
    n_gains: int = 10,
    n_levels: int = 100,
    n_samples: int = 1000,
    low: float | None = None,
    high: float | None = None,
    seed: int | None = 0,
    further: Mapping[str, ScenarioFrames] | None = None,
    method: Literal["both", "search", "micp"] = "both",
    min_decay_per_s: float | None = 1.0,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    solver: str | None = None,
    time_limit_s: float | None = 60.0,
    gap: float | None = None,
    progress: Progress = None,
) -> DroopComparison:
    """Compare the three droop schemes and the designs with fixed and free set points. The net is left alone.

    Each is evaluated on the "design" scenarios, on "levels" of load that move together, and on "samples" in
    which loads move apart. In the last two, all but the loads is as in the net.

    Args:
        scenarios: With `weights`, what the designs are made for.
        n_levels: The number of equally spaced load levels; 0 leaves them out.
        n_samples: The number of samples, drawn with `seed`; 0 leaves them out.
        low: With `high`, the range of levels and samples, in multiples of the net's loads. By default it
            is that of the design scenarios' total load.
        further: More sets of scenarios to evaluate on, by name, such as a measured year.
        min_decay_per_s: For the designs. None also leaves the damping out of the evaluations.
        time_limit_s: For each of the two designs. It and the other arguments are `design_droop_ac`'s.
    """
    band_pu, band_hz = (min_vm_pu, max_vm_pu), (min_f_hz, max_f_hz)
    shared: dict[str, Any] = {"solver": solver, "time_limit_s": time_limit_s, "gap": gap}
    Run(_SCOPE.name, progress=progress, **shared).require_solver()
    grid = Microgrid(net, _SCOPE, scenarios, weights, band_pu, band_hz, for_design=True)
    bands = read_bands(grid.own, grid.used, *band_hz)
    n_levels, n_samples = whole_number("n_levels", n_levels, 0), whole_number("n_samples", n_samples, 0)
    sets: dict[str, ScenarioFrames] = {}
    if n_levels or n_samples:
        low, high = _load_range(grid, low, high)
        if n_levels:
            sets["levels"] = scale_loads(net, np.linspace(low, high, n_levels))
        if n_samples:
            sets["samples"] = sample_loads(net, n_samples, low, high, seed)
    if further is not None:
        if not isinstance(further, Mapping) or not all(isinstance(name, str) for name in further):
            raise bad_argument("further", "must be {name: scenarios}")
        if taken := {"design", *sets}.intersection(further):
            raise bad_argument("further", f"may not use the name {min(taken)!r}")
        sets |= further
    grids = {"design": grid}
    for name, frames in sets.items():
        grids[name] = Microgrid(net, _SCOPE, frames, None, band_pu, band_hz)
        if len(idle := grid.index[grids[name].used & ~grid.used]):
            raise bad_argument("further", f"{name!r} runs droop_ac {idle[0]}, which no design scenario does")

    settings: dict[str, dict[Key, Array]] = {}
    designs: dict[str, DroopDesignResult] = {}
    notes = []
    for scheme in SCHEMES:
        try:
            lines = bands.settings(scheme_gains(grid.own, grid.used, grid.costs, scheme)[None], np.ones(1))
            settings[scheme] = {("droop_ac", c): np.where(grid.used, x, 1.0) for c, x in lines.items()}
        except InvalidNet as error:
            notes.append(f"{scheme}: {error.problems[0]}.")
    shared |= {"min_f_hz": min_f_hz, "max_f_hz": max_f_hz, "min_vm_pu": min_vm_pu, "max_vm_pu": max_vm_pu}
    shared |= {"n_gains": n_gains, "method": method, "progress": progress, "write": False}
    shared["min_decay_per_s"] = min_decay_per_s
    for kind in _DESIGNS:
        try:
            designs[kind] = design = design_droop_ac(net, scenarios, weights, setpoints=kind, **shared)
        except (Infeasible, SolverFailed) as error:
            notes.append(f"{kind}: {error}")
            continue
        units = design.units.reindex(grid.index, fill_value=1.0)
        settings[kind] = {("droop_ac", c): x.to_numpy()[None] for c, x in units.items()}
        notes += [f"{kind}: {note}" for note in design.notes if note not in grid.notes]

    evaluations: dict[tuple[str, str], DroopEvaluation] = {}
    for name, each in grids.items():
        evaluator = DroopEvaluator(each, progress, damping=min_decay_per_s is not None)
        evaluations |= {(name, kind): evaluator.evaluate(columns) for kind, columns in settings.items()}
    for (name, label), found in evaluations.items():
        for note in found.notes:
            shared_by_all = all(note in evaluations[name, other].notes for other in settings)
            notes.append(f"{name}: {note}" if shared_by_all else f"{name}, {label}: {note}")
    # What is said of the stability check is the same for all.
    notes = [
        said if (said := note.partition(": ")[2]).startswith("Stability was") else note for note in notes
    ]
    # Levels in the order of the rows, which slicing needs and unstacking keeps.
    levels = [list(grids), [*SCHEMES, *_DESIGNS]]
    codes = np.indices([len(level) for level in levels]).reshape(2, -1)
    rows = pd.MultiIndex(levels, codes, names=["scenarios", "settings"])
    table = pd.DataFrame({key: found.summary for key, found in evaluations.items()}).T.reindex(rows)
    return DroopComparison(
        table=table, designs=designs, evaluations=evaluations, notes=tuple(dict.fromkeys(notes))
    )


def _load_range(grid: Microgrid, low: float | None, high: float | None) -> tuple[float, float]:
    if low is None or high is None:
        own = grid.flow.circuit.ac.loads.p.sum()
        if own <= 0 or np.ptp(grid.load_mw) <= 1e-9 * own:
            text = "must be given, and high too: the design scenarios span no range of the net's loads"
            raise bad_argument("low", text)
        low = grid.load_mw.min() / own if low is None else low
        high = grid.load_mw.max() / own if high is None else high
    low, high = number("low", low), number("high", high)
    if low > high:
        raise bad_argument("low", f"is {low:g}, above high at {high:g}")
    return low, high
