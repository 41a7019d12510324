"""What the user's `customize` does to a model: put in a form that solvers take, and kept for checking."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from math import inf
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import ExpressionType
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import AutoLinkedBooleanVar

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop.extend._clock import Clock
from pp_dcdroop.extend._solvers import Request, solve

_ROWS = (pyo.Constraint, pyo.SOSConstraint)
_LOGIC = (pyo.LogicalConstraint, Disjunction, Disjunct)
_PASSED_ON = (*_ROWS, pyo.Objective, pyo.Block, pyo.Var, pyo.BooleanVar, pyo.Expression, pyo.Param)
_INERT = (pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck)
_ACCURACY = 1e-6
"""How far, relatively, a power flow may be from a point that meets the user's constraints."""
_CHECK_S = 5.0


class Value(NamedTuple):
    """What a variable of ours is in the power flow of a design."""

    variable: Any
    value: float
    size: float = 1.0
    """Its usual size, against which errors count if it is smaller than that."""


class Rules:
    """The changes that a function makes to a model. Afterwards the model is algebraic.

    Disjunctions get big Ms. Where there are none, or `by_cases`, each term is multiplied by its binary.
    """

    def __init__(self, model: Any, function: Callable[[Any], object], by_cases: bool = False) -> None:
        self._model = model
        objectives, rows = _objectives(model), {id(row): (row, _form(row)) for row in _active(model, _ROWS)}
        self._ours = ComponentMap((x, allowed(x)) for x in model.component_data_objects(pyo.Var))
        named = dict(model.component_map(pyo.Var))
        _refuse_returned(function(model), model)
        for name in (name for name, x in named.items() if model.component(name) is not x):
            raise bad_argument("customize", f"replaces the model's own variable {name}: use another name")
        if _objectives(model) != objectives:
            text = "may not change the objective, which the power flow measures: register your own routine"
            raise bad_argument("customize", text)
        _pin_booleans(model)
        self.disjunctive = any(True for _ in _active(model, _LOGIC))
        if self.disjunctive:
            _transform(model, by_cases)
        for part in model.component_objects(active=True):
            if part.ctype not in _PASSED_ON + _INERT and (part.ctype not in _LOGIC or _any_active(part)):
                text = f"adds the {part.ctype.__name__} {part.name}, which cannot be passed on to a solver"
                raise bad_argument("customize", text)

        self.rows = [
            row for row in _active(model, _ROWS) if id(row) not in rows or rows[id(row)][1] is not _form(row)
        ]
        """The constraints that were added or changed."""
        self._narrowed = ComponentMap((x, allowed(x)) for x, was in self._ours.items() if allowed(x) != was)
        used = ComponentSet(x for row in self.rows for x in _variables(row))
        self.helpers = [x for x in used if x not in self._ours]
        """The variables that were added, as far as constraints use them."""
        self.involved = ComponentSet([*(x for x in used if x in self._ours), *self._narrowed])
        """Our variables that are constrained, bounded or fixed."""

    def admit(self, state: Iterable[Value]) -> bool:
        """Whether the user's own variables can be chosen such that the rules hold in this state.

        A variable of ours that is not in it counts with the solver's value, and fails without one.
        """
        known, boxes = ComponentMap((entry.variable, entry) for entry in state), []
        for x in self.involved:
            _, value, size = known.get(x, Value(x, x.value))
            if value is None:
                return False
            low, high, whole = self._narrowed.get(x, (-inf, inf, self._ours[x][2]))
            slack = _ACCURACY * max(abs(value), size)
            if whole and abs(value - round(value)) > slack:
                return False
            box = (round(value),) * 2 if whole else (value - slack, value + slack)
            boxes.append((x, max(box[0], low), min(box[1], high)))
        if any(low > high for _, low, high in boxes):
            return False
        if not self.rows:
            return True
        with self._alone():
            for x, low, high in boxes:
                x.fixed, x.domain, x.bounds = False, pyo.Reals, (low, high)
            request = Request(Clock(_CHECK_S), 0.0, False, {"numerics/feastol": 1e-9})
            return solve("scip_direct", self._model, request).has_solution

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """The model with the user's constraints alone. Afterwards all is as it was."""
        model, theirs = self._model, ComponentSet(self.rows)
        others = [part for part in _active(model, (*_ROWS, pyo.Objective)) if part not in theirs]
        with _restored([*self.involved, *self.helpers]):
            for part in others:
                part.deactivate()
            nothing = _added(model, "nothing", pyo.Objective(expr=0.0))
            try:
                yield
            finally:
                model.del_component(nothing)
                for part in others:
                    part.activate()


def _active(model: Any, kinds: tuple[Any, ...]) -> Iterator[Any]:
    return model.component_data_objects(kinds, active=True)


def _any_active(component: Any) -> bool:
    return any(entry.active for entry in component.values())


def _added(model: Any, name: str, component: Any) -> Any:
    model.add_component(unique_component_name(model, name), component)
    return component


def _objectives(model: Any) -> list[tuple[Any, ...]]:
    return [
        (id(objective), objective.sense, str(objective.expr))
        for objective in _active(model, (pyo.Objective,))
    ]


def _form(row: Any) -> Any:
    return row.expr if row.ctype is pyo.Constraint else row


def _variables(row: Any) -> Iterable[Any]:
    return identify_variables(row.expr) if row.ctype is pyo.Constraint else row.get_variables()


def allowed(x: Any) -> tuple[float, float, bool]:
    """The least and the most that a variable may be, and whether it is whole."""
    low, high = x.bounds
    low, high = -inf if low is None else low, inf if high is None else high
    if x.fixed:
        if x.value is None:
            raise bad_argument("customize", f"fixes {x.name} without a value")
        low, high = max(low, x.value), min(high, x.value)
    return low, high, x.is_integer()


@contextmanager
def _restored(variables: Iterable[Any]) -> Iterator[None]:
    before = [(x, x.value, x.fixed, x.domain, x.lower, x.upper) for x in variables]
    try:
        yield
    finally:
        for x, value, fixed, domain, low, high in before:
            x.fixed, x.domain, x.bounds = fixed, domain, (low, high)
            x.set_value(value, skip_validation=True)


def _refuse_returned(returned: Any, model: Any) -> None:
    """A constraint or a model that is handed back would have no effect."""
    for item in returned if isinstance(returned, list | tuple) else [returned]:
        is_kind = getattr(item, "is_expression_type", lambda _: False)
        condition = is_kind(ExpressionType.RELATIONAL) or is_kind(ExpressionType.LOGICAL)
        if isinstance(item, pyo.Component) or hasattr(item, "parent_component"):
            stray = item.model() is not model
        else:
            stray = condition
        if stray:
            text = "must add to the model that it is given, as in model.rule = Constraint(...): what it "
            raise bad_argument("customize", text + "returns is not used")


def _pin_booleans(model: Any) -> None:
    """Solvers see only the binary of a fixed Boolean."""
    for flag in list(model.component_data_objects(pyo.BooleanVar, active=True)):
        binary = flag.get_associated_binary()
        if flag.fixed and binary is not None and not isinstance(flag, AutoLinkedBooleanVar):
            _added(model, "fixed_boolean", pyo.Constraint(expr=binary == int(flag.value)))
            flag.unfix()


def _transform(model: Any, by_cases: bool) -> None:
    """Logical constraints become disjunctions, and those become algebraic."""
    try:
        with LoggingIntercept(module="pyomo"):
            pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
            if by_cases or not _by_big_m(model):
                pyo.TransformationFactory("gdp.binary_multiplication").apply_to(model)
    except Exception as error:
        text = f"adds logic that cannot be written as algebraic constraints. Pyomo says: {error}"
        raise bad_argument("customize", text) from error


def _by_big_m(model: Any) -> bool:
    """Transform the disjunctions with big Ms, which keeps them linear, if valid ones are known."""
    from pyomo.contrib.fbbt.fbbt import fbbt

    def every(kind: Any) -> list[Any]:
        return list(model.component_data_objects(kind, active=True, descend_into=(pyo.Block, Disjunct)))

    inner = [x for part in every(Disjunct) for row in _active(part, _ROWS) for x in _variables(row)]
    given = any(part.component("BigM") is not None for part in (model, *every(pyo.Block), *every(Disjunct)))

    def known() -> bool:
        return given or not any(None in x.bounds for x in inner)

    # Bounds that the other constraints imply give valid Ms, but are not to stay on the model.
    with _restored(() if known() else every(pyo.Var)):
        if not known():
            with suppress(InfeasibleConstraintException):
                fbbt(model, max_iter=2)
        if possible := known():
            pyo.TransformationFactory("gdp.bigm").apply_to(model)
    return possible
