"""`minimize_dense`, on functions whose optima are known."""

import numpy as np
import pytest
from scipy.optimize import nnls

import pp_dcdroop as dcd
from pp_dcdroop.extend._clock import Clock
from pp_dcdroop.extend._dense import minimize_dense

pytestmark = pytest.mark.usefixtures("each_ipopt")

NONE = np.zeros((0, 2)), np.zeros(0)


class Nearest:
    """The squared distance from `target`, within `rows @ x <= sides`. It records what it is asked."""

    def __init__(self, target, rows, sides, weight=1.0):
        self.target, self.rows, self.sides = (np.array(part, float) for part in (target, rows, sides))
        self.weight, self.points, self.most_limits = weight, [], 0

    def value(self, x):
        return (self.weight * (x - self.target) ** 2).sum(), 2 * self.weight * (x - self.target)

    def __call__(self, x):
        self.points.append(x)
        task, (value, gradient) = self, self.value(x)

        class Evaluation:
            objective, excess = value, task.rows @ x - task.sides

            def slopes(self, limits):
                assert np.isfinite(value)
                task.most_limits = max(task.most_limits, len(limits))
                return gradient, task.rows[limits]

        return Evaluation()

    def solve(self, start, low=-5.0, high=5.0, clock=None, **options):
        x = minimize_dense(self, start, low, high, clock or Clock(), **options)
        assert len({point.tobytes() for point in self.points}) == len(self.points)
        assert all((point >= low).all() and (point <= high).all() for point in self.points)
        return x


def polygon(n):
    angle = 2 * np.pi * np.arange(n) / n
    return np.column_stack([np.cos(angle), np.sin(angle)]), np.ones(n)


@pytest.mark.parametrize("start", [[0, 0], [4, 4], [9, -9]])
def test_ends_just_within_a_limit(start, capfd):
    task = Nearest([2, 1], [[1, 1]], [1])
    x = task.solve(start)
    np.testing.assert_allclose(x, [1, 0], atol=1e-4)
    assert x.sum() <= 1 and len(task.points) < 20
    assert capfd.readouterr() == ("", "")


def test_bounds_alone():
    np.testing.assert_allclose(Nearest([9, 1], *NONE).solve([0, 0]), [5, 1], atol=1e-5)
    x = Nearest([9, 1], *NONE).solve([0, 0], [2, -np.inf], [2, np.inf])
    np.testing.assert_allclose(x, [2, 1], atol=1e-5)
    assert Nearest([9, 1], *NONE).solve([0, 0], 1, 1).tolist() == [1, 1]
    assert Nearest([9, 9], *NONE).solve([5, 5]).tolist() == [5, 5]


def test_of_very_many_limits_few_take_part():
    random = np.random.default_rng(0)
    rows = random.normal(size=(30_000, 5))
    task = Nearest(np.full(5, 3.0), rows, random.uniform(0.5, 5, len(rows)))
    x = task.solve(np.zeros(5))
    excess = rows @ x - task.sides
    assert excess.max() <= 0 and task.most_limits < 1000
    assert nnls(rows[excess > -1e-5].T, task.target - x)[1] < 1e-4


def test_a_limit_that_is_far_at_the_start_joins_later():
    x = Nearest([4, 0], [[1, 0]], [2]).solve([-3, 1])
    np.testing.assert_allclose(x, [2, 0], atol=1e-4)
    assert x[0] <= 2


def test_limits_that_cannot_hold_give_the_least_worst_excess():
    x = Nearest([3, 3], [[1, 0], [-1, 0], [-1, 0]], [-1, -1, -1]).solve([4, 0])
    assert x[0] == pytest.approx(0, abs=1e-5)


def test_a_limit_that_is_met_exactly_and_that_nothing_moves():
    x = Nearest([2, 1], [[1, 1], [0, 0]], [1, 0]).solve([0, 0])
    np.testing.assert_allclose(x, [1, 0], atol=1e-4)


def test_backs_away_from_where_there_is_no_operating_point():
    class Collapsing(Nearest):
        def value(self, x):
            return (np.inf, None) if x[0] > 1.2 else super().value(x)

    task = Collapsing([1, 1], *NONE, weight=20.0)
    np.testing.assert_allclose(task.solve([0, 0]), 1, atol=1e-4)
    assert max(x[0] for x in task.points) > 1.2
    assert Collapsing([1, 1], *NONE).solve([3, 0]).tolist() == [3, 0]


def test_an_optimum_on_a_corner():
    class Cornered(Nearest):
        def value(self, x):
            value, gradient = super().value(x)
            return value + 3 * abs(x[0]), gradient + np.array([3 * np.sign(x[0]), 0])

    task = Cornered([1, 1], *NONE)
    assert task.value(task.solve([2, -2]))[0] == pytest.approx(1, abs=1e-5)


def test_many_variables_with_little_curvature():
    target = np.linspace(-1, 2, 150)
    task = Nearest(target, np.eye(150), np.ones(150), weight=np.linspace(1e-3, 1e-2, 150))
    x = task.solve(np.full(150, 0.5), tolerance=1e-10, max_iteration=200)
    np.testing.assert_allclose(x, np.minimum(target, 1), atol=1e-2)


@pytest.mark.parametrize("n_evaluations", [1, 2, 3, 4])
def test_the_time_limit_gives_the_best_point_so_far(n_evaluations):
    task, clock = Nearest([3, 2], *polygon(12)), Clock()

    def evaluate(x):
        if len(task.points) + 1 == n_evaluations:
            clock.time_limit_s = 0
        return task(x)

    x = minimize_dense(evaluate, [0.1, -0.5], -5, 5, clock)
    assert len(task.points) == n_evaluations and clock.cut_short
    holding = [point for point in task.points if (task.rows @ point <= task.sides).all()]
    np.testing.assert_array_equal(x, min(holding, key=lambda point: task.value(point)[0]))


def test_errors():
    task = Nearest([3, 2], *polygon(12))
    with pytest.raises(ZeroDivisionError):
        minimize_dense(lambda x: task(x) if len(task.points) < 2 else 1 / 0, [0, 0], -5, 5, Clock())
    with pytest.raises(dcd.InvalidNet, match="start"):
        task.solve([np.nan, 0])
    with pytest.raises(dcd.InvalidNet, match="low"):
        task.solve([0, 0], 1, 0)
