"""`solve_local`, with Ipopt from CasADi and from cyipopt."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.extend import _ipopt
from pp_dcdroop.extend._clock import Clock
from pp_dcdroop.extend._local import solve_local
from pp_dcdroop.extend._run import Run

pytestmark = pytest.mark.usefixtures("each_ipopt")

START, OPTIMUM = np.array([1.0, 5, 5, 1]), [1.0, 4.74299963, 3.82114998, 1.37940829]
FUNCTIONS = ["objective", "gradient", "constraints", "jacobian", "lagrangian_hessian"]


class FirstOrder:
    """Problem 71 of Hock and Schittkowski. Each value of its Jacobian comes in two halves."""

    low, high = np.ones(4), np.full(4, 5.0)
    row_low, row_high = np.array([25.0, 40]), np.array([np.inf, 40])
    jacobian_places = np.divmod(np.tile(np.arange(8), 2), 4)

    def objective(self, x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def gradient(self, x):
        return np.array([x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()])

    def constraints(self, x):
        return np.array([x.prod(), x @ x])

    def jacobian(self, x):
        return np.tile(np.append(x.prod() / x, 2 * x), 2) / 2


class SecondOrder(FirstOrder):
    hessian_places = np.tril_indices(4)

    def lagrangian_hessian(self, x, multipliers, weight):
        own = np.zeros((4, 4))
        own[:, 0], own[3, 1:3] = [2 * x[3], x[3], x[3], x[0] + x[:3].sum()], x[0]
        product = x.prod() / np.outer(x, x) * (1 - np.eye(4))
        return (weight * own + multipliers[0] * product + multipliers[1] * 2 * np.eye(4))[self.hessian_places]


class Valley:
    """Rosenbrock's chain, without constraints. It takes more iterations than it has variables."""

    row_low = row_high = np.zeros(0)
    jacobian_places = np.zeros((2, 0), int)

    def __init__(self, n):
        self.low, self.high, self.start = np.full(n, -np.inf), np.full(n, np.inf), np.full(n, -1.2)

    def objective(self, x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def gradient(self, x):
        off = 200 * (x[1:] - x[:-1] ** 2)
        return np.append(0, off) + np.append(-2 * x[:-1] * off - 2 * (1 - x[:-1]), 0)

    def constraints(self, x):
        return np.zeros(0)

    jacobian = constraints


def changed(program, **members):
    vars(program).update(members)
    return program


def on_call(program, name, number, action):
    """Let `action` run within one call of one of the program's functions. Returns the list of calls."""
    function, calls = getattr(program, name), []

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == number:
            action()
        return function(*arguments)

    setattr(program, name, counted)
    return calls


@pytest.mark.parametrize("program", [FirstOrder, SecondOrder])
def test_finds_the_optimum_quietly_despite_an_options_file(program, capfd, tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\nprint_level 5\noutput_file log.txt\n")
    monkeypatch.chdir(tmp_path)
    found = solve_local(program(), START, Clock())
    assert (found.converged, found.solver) == (True, "ipopt")
    np.testing.assert_allclose(found.x, OPTIMUM, atol=1e-6)
    assert capfd.readouterr() == ("", "")
    assert os.listdir(tmp_path) == ["ipopt.opt"]


def test_without_constraints_or_bounds():
    found = solve_local(valley := Valley(2), valley.start, Clock())
    assert found.converged
    np.testing.assert_allclose(found.x, 1, atol=1e-6)


def test_fixed_variables():
    held = np.array([1.0, 5, 3, np.sqrt(5)])
    for low, high in ((held, held), (np.append(held[:3], 1), np.append(held[:3], 5))):
        found = solve_local(changed(SecondOrder(), low=low, high=high), START, Clock())
        assert found.converged
        np.testing.assert_allclose(found.x, held, atol=1e-8)
    assert not solve_local(changed(SecondOrder(), low=START, high=START), START, Clock()).converged


def test_what_does_not_converge_says_so(capfd):
    for program in (
        changed(SecondOrder(), row_low=np.array([1e3, 40])),
        changed(SecondOrder(), low=np.full(4, 6.0)),
        changed(SecondOrder(), objective=lambda x: np.nan),
        changed(SecondOrder(), gradient=lambda x: np.full(4, np.nan)),
        changed(SecondOrder(), jacobian=lambda x: np.full(16, np.inf)),
        changed(SecondOrder(), lagrangian_hessian=lambda *_: np.full(10, np.nan)),
    ):
        found = solve_local(program, START, Clock())
        assert not found.converged and np.isfinite(found.x).all()
    assert not solve_local(SecondOrder(), START, Clock(), max_iteration=2).converged
    assert capfd.readouterr() == ("", "")


def test_steps_back_from_a_point_without_a_value():
    program = changed(Valley(1), objective=lambda x: 50 * x[0] - np.log(x[0]), gradient=lambda x: 50 - 1 / x)
    found = solve_local(program, np.ones(1), Clock())
    assert found.converged and found.x[0] == pytest.approx(0.02)


@pytest.mark.parametrize(
    "members",
    [
        {"high": np.ones(3)},
        {"low": np.full(4, np.nan)},
        {"jacobian_places": (np.full(16, 2), np.zeros(16, int))},
        {"hessian_places": np.triu_indices(4)},
        {"gradient": lambda x: x[:3]},
        {"jacobian": lambda x: x},
    ],
)
def test_a_program_whose_parts_do_not_fit(members):
    with pytest.raises(dcd.InvalidNet, match="program"):
        solve_local(changed(SecondOrder(), **members), START, Clock())
    with pytest.raises(dcd.InvalidNet, match="start"):
        solve_local(SecondOrder(), START[:3], Clock())


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt(), SystemExit(3)], ids=repr)
@pytest.mark.parametrize("number", [1, 3])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_the_program_raises_comes_out_as_itself(name, number, error, capfd):
    def fail():
        raise error

    calls = on_call(program := SecondOrder(), name, number, fail)
    with pytest.raises(type(error)) as caught:
        solve_local(program, START, Clock())
    assert caught.value is error and len(calls) == number
    assert capfd.readouterr() == ("", "")
    assert solve_local(SecondOrder(), START, Clock()).converged


def test_what_a_progress_function_raises_comes_out_as_itself():
    began = Event()

    def progress(done, total):
        if began.is_set():
            raise LookupError("enough")

    on_call(valley := Valley(5000), "gradient", 3, began.set)
    with pytest.raises(LookupError, match="enough"), Run("test", time_limit_s=30, progress=progress) as run:
        solve_local(valley, valley.start, run, max_iteration=10**6)
    assert run.elapsed_s < 10


def test_the_time_limit_gives_the_latest_iterate():
    solve_local(SecondOrder(), START, Clock())
    valley, clock = Valley(5000), Clock(1.0)
    found = solve_local(valley, valley.start, clock, max_iteration=10**6)
    assert not found.converged and clock.cut_short and clock.elapsed_s < 4
    assert valley.objective(found.x) < valley.objective(valley.start)
    np.testing.assert_array_equal(solve_local(valley, valley.start, clock).x, valley.start)


def test_the_time_limit_holds_at_every_call_also_while_ipopt_seeks_feasibility(capfd):
    def infeasible():
        return changed(SecondOrder(), row_low=np.array([1e3, 40]))

    every = on_call(program := infeasible(), "constraints", 0, None)
    solve_local(program, START, Clock())
    for number in range(1, len(every), 3):
        clock, program = Clock(), infeasible()
        calls = on_call(program, "constraints", number, lambda clock=clock: setattr(clock, "time_limit_s", 0))
        assert not solve_local(program, START, clock).converged
        assert len(calls) == number
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(os.name != "posix", reason="another process sends the signal")
@pytest.mark.parametrize("delay_s", [0.0, 0.13, 0.29])
def test_ctrl_c(delay_s, capfd):
    """At this size, most of the time passes in Ipopt's own code."""
    code = f"import os, time; time.sleep({delay_s}); os.kill({os.getpid()}, {int(signal.SIGINT)})"
    valley, senders, clock = Valley(20_000), [], Clock(30)
    on_call(valley, "gradient", 2, lambda: senders.append(subprocess.Popen([sys.executable, "-c", code])))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve_local(valley, valley.start, clock, max_iteration=10**6)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        senders[0].wait()
        signal.signal(signal.SIGINT, before)
    assert clock.elapsed_s < 10
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_ends_a_slow_function_of_the_program():
    def slow():
        signal.raise_signal(signal.SIGINT)
        time.sleep(30)

    on_call(program := SecondOrder(), "objective", 2, slow)
    clock, before = Clock(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve_local(program, START, clock)
    finally:
        signal.signal(signal.SIGINT, before)
    assert clock.elapsed_s < 10


def test_threads_take_turns_and_keep_their_time_limits_while_they_wait():
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: solve_local(SecondOrder(), START, Clock()), range(16)):
            np.testing.assert_allclose(found.x, OPTIMUM, atol=1e-6)
        with _ipopt._TURN:
            assert not pool.submit(solve_local, SecondOrder(), START, Clock(0.1)).result(10).converged


def test_a_solve_within_a_solve():
    inner, program = [], SecondOrder()
    on_call(program, "objective", 3, lambda: inner.append(solve_local(SecondOrder(), START, Clock())))
    assert solve_local(program, START, Clock()).converged and inner[0].converged
