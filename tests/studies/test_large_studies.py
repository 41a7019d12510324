"""Batches and outage studies on executors, and within bounded memory."""

import multiprocessing
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import pp_dcdroop as dcd
from pp_dcdroop import _memory
from pp_dcdroop.errors import DcDroopWarning
from pp_dcdroop.powerflow import _chunks

from support import empty_net
from support.studies import hybrid, random_dc

VM, LOADING = ("res_bus_dc", "vm_pu"), ("res_line_dc", "loading_percent")


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request, tmp_path_factory):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        where = {"host": "127.0.0.1", "local_directory": str(tmp_path_factory.mktemp("dask"))}
        quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        with (
            LocalCluster(n_workers=1, threads_per_worker=2, **where, **quiet) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor()


@pytest.fixture(scope="module", params=["dc", "hybrid"])
def study(request):
    """The heaviest scenario has no operating point."""
    net = random_dc(4) if request.param == "dc" else hybrid()
    return net, dcd.scale_loads(net, [0.5, 0.5, 0.5, 0.5, 0.8, 1.0, 30.0, 0.2, 0.9])


def test_a_batch_is_the_same_on_any_executor(executor, study):
    here = dcd.run_batch(*study, threads=1)
    assert here.converged.sum() == 8
    there = dcd.run_batch(*study, executor=executor, chunk_size=2)
    for key in here:
        pd.testing.assert_frame_equal(there[key], here[key], atol=1e-7)
    lean = dcd.run_batch(*study, executor=executor, chunk_size=2, keep=[VM], extremes=[LOADING])
    pd.testing.assert_frame_equal(lean[VM], here[VM], atol=1e-9)
    assert lean.extremes(*LOADING)["max"].tolist() == pytest.approx(here[LOADING].max().tolist())
    assert lean.reasons.equals(here.reasons)


def test_an_outage_study_is_the_same_on_any_executor(executor, study):
    net, scenarios = study
    elements = {"line_dc": net.line_dc.index[:2], "droop_dc": net.droop_dc.index[:2]}
    here = dcd.run_contingency(net, elements, scenarios, threads=1)
    there = dcd.run_contingency(net, elements, scenarios, executor=executor, chunk_size=5)
    places = ["min_vm_at", "max_vm_at", "max_loading_at"]  # rounding decides between equals
    pd.testing.assert_frame_equal(there.drop(columns=places), here.drop(columns=places), atol=1e-7)


def test_the_work_goes_to_the_executor_in_chunks(study):
    class Counting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *job):
            self.submitted += 1
            return super().submit(*job)

    net, scenarios = study
    with Counting(1) as pool:
        dcd.run_batch(net, scenarios, executor=pool, chunk_size=3)
        assert pool.submitted == 3
        dcd.run_contingency(net, {"line_dc": net.line_dc.index[:4]}, scenarios, executor=pool, chunk_size=18)
        assert pool.submitted == 5


@pytest.fixture(scope="module")
def long_study():
    """A star of 500 buses in 10,000 scenarios, in which one result column takes 40 MB."""
    net = empty_net()
    pp.create_buses_dc(net, 500, 0.4)
    pp.create_lines_dc_from_parameters(net, np.zeros(499, int), np.arange(1, 500), 1.0, 0.1, 0.1)
    pp.create_source_dc(net, 0)
    dcd.create_zip_loads_dc(net, np.arange(500), 0.01)
    return net, {("load_dc", "p_dc_mw"): pd.DataFrame(np.linspace(0, 0.02, 5_000_000).reshape(-1, 500))}


@pytest.mark.parametrize(
    "run",
    [
        lambda net, scenarios, **how: dcd.run_batch(net, scenarios, extremes=[VM, LOADING], **how),
        lambda net, scenarios, **how: dcd.run_contingency(net, ("line_dc", 0), scenarios, **how),
    ],
)
def test_extremes_and_outages_take_less_memory_than_one_column(long_study, run):
    net, scenarios = long_study
    run(net, {key: frame[:9] for key, frame in scenarios.items()})  # compiles
    tracemalloc.start()
    try:
        run(net, scenarios, threads=1, chunk_size=128)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6


def test_results_that_cannot_fit_are_refused_with_advice_that_works(long_study, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=30e6))
    for options in ({}, {"keep": [VM]}):
        with pytest.raises(dcd.ResultTooLarge, match=r"keep=.*extremes="):
            dcd.run_batch(*long_study, **options)
    lowest = dcd.run_batch(*long_study, extremes=[VM]).extremes(*VM).loc[499]
    assert lowest["min"] == pytest.approx((200 + np.sqrt(200**2 - 0.1 * 20e3)) / 400)
    assert lowest.min_scenario == 9999


def v2(limit, used):
    return {"memory.max": limit, "memory.stat": f"anon {used}\nfile 999999\nshmem 0\n"}


def v1(limit, used, more=""):
    return {"memory.limit_in_bytes": limit, "memory.stat": f"cache 999999\ntotal_rss {used}\n{more}"}


NO_LIMIT = 9223372036854771712


@pytest.mark.parametrize(
    ("own", "groups", "free"),
    [
        ("0::/", {"": v2(900, 100)}, 800),
        ("0::/a/b/c", {"a": v2(900, 300), "a/b": v2(800, 10), "a/b/c": v2("max", 5)}, 600),
        ("0::/job/step", {"job": v2("max", 300), "job/step": v2(500, 100), "other": v2(1, 0)}, 400),
        ("0::/job", {"job": {"memory.max": 500, "memory.current": 450}}, 50),
        ("0::/job", {"job": v2(500, 600)}, 0),
        ("0::/../elsewhere", {"": v2(900, 100)}, 800),
        ("3:cpu,io:/a\n4:memory:/b/7\n0::/", {"memory/b": v1(700, 200), "memory/b/7": v1(NO_LIMIT, 9)}, 500),
        ("4:memory:/docker/f00", {"memory": v1(700, 100, "total_shmem 50\n")}, 550),
        ("4:memory:/", {"memory": v1(NO_LIMIT, 100, "hierarchical_memory_limit 400\n")}, 300),
        ("4:memory:/", {"memory": v1(NO_LIMIT, 100)}, 10_000),
        ("nonsense", {"": {"memory.max": "", "memory.stat": "a b c"}}, 10_000),
    ],
)
def test_free_memory_is_the_least_of_all_control_groups(tmp_path, monkeypatch, own, groups, free):
    for folder, files in groups.items():
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (tmp_path / folder / name).write_text(f"{text}".rstrip("\n") + "\n")
    (tmp_path / "own").write_text(own + "\n")
    monkeypatch.setattr(_memory, "_CGROUP", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10_000))
    assert _memory.free_bytes() == free


@pytest.fixture
def impatient_client(tmp_path, monkeypatch):
    monkeypatch.setattr(_chunks, "_PATIENCE_S", 0.1)
    where = {"host": "127.0.0.1", "protocol": "tcp", "local_directory": str(tmp_path), "processes": False}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **where, **quiet) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    "run",
    [
        lambda net, scenarios, **how: dcd.run_batch(net, scenarios, **how)[VM],
        lambda net, scenarios, **how: dcd.run_contingency(net, ("line_dc", 0), scenarios, **how).min_vm_pu,
    ],
)
def test_a_cluster_that_has_lost_its_workers_says_so_and_carries_on_with_new_ones(impatient_client, run):
    net, cluster, said = dcd.networks.dc_two_source(), impatient_client.cluster, []
    scenarios = dcd.scale_loads(net, np.linspace(0.1, 1, 6))

    def lose_workers(done, total):
        if not said and len(cluster.workers):
            cluster.scale(0)
            while impatient_client.nthreads():
                time.sleep(0.01)

    def start_a_worker(message, category, *_):
        if category is DcDroopWarning and "no workers" in str(message):
            said.append(message)
            cluster.scale(1)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = start_a_worker
        how = {"executor": impatient_client.get_executor(), "chunk_size": 1, "threads": 1}
        there = run(net, scenarios, progress=lose_workers, **how)
    assert said
    np.testing.assert_allclose(there, run(net, scenarios))


@pytest.mark.filterwarnings("error::pp_dcdroop.errors.DcDroopWarning")
def test_slow_chunks_and_a_cluster_that_scales_up_give_no_warning(impatient_client):
    executor, cluster = impatient_client.get_executor(), impatient_client.cluster
    assert list(_chunks.run_chunks(time.sleep, [(0.5,)], 1, executor)) == [None]
    cluster.scale(0)
    while impatient_client.nthreads():
        time.sleep(0.01)
    cluster.adapt(minimum=0, maximum=1, interval="500ms")
    assert list(_chunks.run_chunks(abs, [(-1,)], 1, executor)) == [1]


@pytest.mark.parametrize("losses", [1, 2])
def test_a_chunk_that_dask_loses_on_its_way_back_is_solved_once_more(losses):
    class Losing(ThreadPoolExecutor):
        _client, left = (
            SimpleNamespace(nthreads=lambda: {"worker": 1}, cluster=None, status="running"),
            losses,
        )

        def submit(self, *job):
            self.left -= 1
            return super().submit(*((iter, None) if self.left >= 0 else job))  # a TypeError, as Dask's

    net = dcd.networks.dc_two_source()
    scenarios = dcd.scale_loads(net, [0.5, 1.0])
    with Losing(1) as pool:
        if losses == 1:
            assert dcd.run_batch(net, scenarios, executor=pool)[VM].equals(dcd.run_batch(net, scenarios)[VM])
        else:
            with pytest.raises(TypeError, match="not iterable"):
                dcd.run_batch(net, scenarios, executor=pool, chunk_size=2)
