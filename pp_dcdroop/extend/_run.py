"""One call of a routine: its shared arguments, its clock, its progress and its solves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import inf, isfinite
from typing import TYPE_CHECKING, Any, TypeAlias

from pp_dcdroop._arguments import bad_argument, flag, number
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop.errors import Infeasible, SolverFailed
from pp_dcdroop.extend._clock import NEARLY_ALL, Clock, TimeUp

if TYPE_CHECKING:
    from pp_dcdroop.extend._customize import Rules
    from pp_dcdroop.extend._solvers import Outcome

Customize: TypeAlias = Callable[[Any], object] | None
"""The user's function that changes a routine's Pyomo model before it is solved."""

_TICK_S = 0.2
_ROUNDING = 1e-9
"""A relative gap this small counts as closed, so that `gap=0` can be met."""
_SOLVER_TOLERANCE = 1e-5
"""How far, relatively, tolerances can lift a bound above a design that attains it."""


def relative_gap(objective: float, bound: float, zero: float = 0.0) -> float:
    """`(objective - bound) / |objective|`. A difference of at most `zero` is no gap."""
    if objective - bound <= zero:
        return 0.0
    return (objective - bound) / abs(objective) if objective and isfinite(objective) else inf


def refutes(objective: Any, bound: Any, zero: float = 0.0) -> Any:
    """Whether a design's objective shows a bound to be false. It takes arrays too."""
    return bound - objective > _SOLVER_TOLERANCE * abs(objective) + zero


class NoneFound(Infeasible, SolverFailed):
    """A search has ended by itself with no design, and with no proof that there is none."""

    proven = False


def none_found(what: str, details: str = "") -> NoneFound:
    """The error for a search that ended with no design and no proof: an `Infeasible` that is not `proven`."""
    return NoneFound(f"{what}, which is no proof that there is none. {details}".strip())


class Run(Clock):
    """A context around the whole of a routine. Every objective is minimised."""

    routine: str
    write: bool
    solver: str | None
    gap: float
    notes: list[str]
    """Remarks for the user, which end up in the result."""

    def __init__(
        self,
        routine: str,
        *,
        write: bool = True,
        solver: str | None = None,
        time_limit_s: float | None = None,
        gap: float | None = None,
        progress: Progress = None,
        customize: Customize = None,
        default_gap: float = 1e-5,
    ) -> None:
        self.routine, self.write = routine, flag("write", write)
        limit = inf if time_limit_s is None else time_limit_s
        super().__init__(number("time_limit_s", limit, positive=True, infinite=True))
        self.gap = max(number("gap", default_gap if gap is None else gap), _ROUNDING)
        if not (solver is None or isinstance(solver, str)):
            raise bad_argument("solver", f"must be the name of a Pyomo solver or None, not {solver!r}")
        if not (customize is None or callable(customize)):
            raise bad_argument("customize", f"must be a function of the Pyomo model, not {customize!r}")
        if not (progress is None or callable(progress)):
            progress = flag("progress", progress)
        self.solver, self._customize, self._rules_read = solver, customize, False
        self.notes = []
        self._bar = ProgressBar(progress, self.time_limit_s, routine, "s")
        self._shown_s, self._ticked_s, self._note = 0, -inf, ""

    def __enter__(self) -> Run:
        self.tick()
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.__exit__()

    @property
    def customized(self) -> bool:
        """Whether the user changes the model. Then only solutions of that model may be returned."""
        return self._customize is not None

    def customize(self, model: Any, by_cases: bool = False) -> Rules | None:
        """Hand a finished model to the user's function. Call it on each model that yields a design.

        Any design that is not exactly the model's solution must be one that the rules `admit`.
        """
        if self._customize is None:
            return None
        from pp_dcdroop.extend._customize import Rules

        self._rules_read = True
        return Rules(model, self._customize, by_cases)

    def tick(self, objective: float = inf, bound: float = -inf) -> None:
        """Report progress, in whole seconds of the time limit. It is cheap: call it in every loop."""
        if isfinite(objective):
            self._note = f"best {objective:.6g}, gap {relative_gap(objective, bound):.2g}"
        now = self.elapsed_s
        if now - self._ticked_s >= _TICK_S:
            seconds = int(min(now, self.time_limit_s))
            self._bar.advance(seconds - self._shown_s, self._note)
            self._shown_s, self._ticked_s = seconds, now

    def solve(
        self,
        model: Any,
        default: str,
        *,
        clock: Clock | None = None,
        gap: float | None = None,
        warm_start: bool = False,
        options: Mapping[str, Any] | None = None,
        own: bool = False,
    ) -> Outcome:
        """Solve a Pyomo model within the time that is left, and load its solution if there is one.

        Args:
            default: The solver to use unless the user named one: "highs", "scip_direct" or "clarabel".
            clock: A `stage` of the run, if this solve may not take all of its time.
            gap: By default half the routine's, which leaves the rest for the replay to differ by.
            warm_start: Start from the values of the integer variables.
            options: Options of `default`; another solver does not get them.
            own: Use `default` whatever the user named, as for a helper model of another kind.
        """
        from pp_dcdroop.extend._solvers import Request, solve

        name = default if own or self.solver is None else self.solver
        clock = Clock(within=clock or self)
        gap = self.gap / 2 if gap is None else gap
        outcome = solve(
            name, model, Request(clock, gap, warm_start, dict(options or {}) if name == default else {})
        )
        if outcome.status == "stopped" and clock.elapsed_s >= NEARLY_ALL * clock.time_limit_s:
            clock._mark_cut_short()
        return outcome

    def require_solver(self) -> None:
        """Raise `SolverFailed` now, before any work, if the user named a solver that is missing."""
        if self.solver is not None:
            from pp_dcdroop.extend._solvers import find_solver

            find_solver(self.solver)

    def out_of_time(self) -> TimeUp:
        """The error for a time limit that came before any design."""
        return TimeUp(
            f"{self.routine} found no design that holds the limits within its time limit of "
            f"{self.time_limit_s:g} s: raise time_limit_s"
        )

    def proves(self, objective: float, bound: float, zero: float = 0.0) -> bool:
        """Whether the bound shows a design with this objective to be optimal."""
        closed = isfinite(objective) and relative_gap(objective, bound, zero) <= self.gap
        return closed and not refutes(objective, bound, zero)

    def verdict(self, objective: float, bound: float, zero: float = 0.0) -> dict[str, Any]:
        """The shared fields of a result, from the replayed objective and a valid lower bound (or -inf).

        `zero` is the absolute difference that counts as none, for objectives that may vanish.
        """
        notes = list(self.notes)
        if refutes(objective, bound, zero):
            notes.append(f"The bound of {bound:.8g} is above the replayed objective and was dropped.")
            bound = -inf
        # What is left of an excess is the solver's tolerance.
        bound = min(bound, objective) if bound > -inf else -inf
        gap = relative_gap(objective, bound, zero)
        if gap > self.gap and (self.cut_short or self.expired):
            notes.append(f"The time limit of {self.time_limit_s:g} s ended the search.")
        return {
            "routine": self.routine,
            "status": "optimal" if gap <= self.gap else "feasible",
            "objective": float(objective),
            "bound": float(bound),
            "gap": float(gap),
            "runtime_s": self.elapsed_s,
            "notes": tuple(dict.fromkeys(notes)),
        }
