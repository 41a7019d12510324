"""What was released keeps working: names, import paths, arguments and defaults. Additions are welcome."""

import copy
import importlib
import json
import runpy
from pathlib import Path

import pytest

import pp_dcdroop as dcd

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in sorted(HERE.glob("surface_*.json"))}
describe = runpy.run_path(str(HERE / "surface.py"))["describe"]


def parse(parameters):
    """By name: the kind, and the default or None."""
    return {
        name: (kind, *default, None)[:2] for name, kind, *default in (p.split(" ", 2) for p in parameters)
    }


def broken_calls(released, today):
    """Why a call that fitted the released parameters would now fail, or mean something else."""
    old, new = parse(released), parse(today)
    for name, (kind, default) in new.items():
        if name not in old and default is None and not kind.startswith("VAR"):
            yield f"the new parameter {name} is required"
    for position, (name, (kind, default)) in enumerate(old.items()):
        if kind.startswith("VAR"):
            if kind not in (other for other, _ in new.values()):
                yield f"*{name} is gone"
        elif name not in new:
            yield f"{name} is gone"
        else:
            if new[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"{name} is now {new[name][0]}"
            if kind != "KEYWORD_ONLY" and list(new).index(name) != position:
                yield f"{name} has moved"
            if default not in (None, new[name][1]):
                yield f"the default of {name} is {new[name][1]}, not {default}"


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def breaks_of(path, released):
    if "same_as" in released:
        if find(path) is not find(released["same_as"]):
            yield f"is not {released['same_as']}"
        return
    today = describe(find(path))
    if today.keys() != released.keys() or today.get("module") != released.get("module"):
        yield "is another kind of thing"
        return
    yield from broken_calls(released.get("parameters", []), today.get("parameters", []))
    for group in ("bases", "attributes", "methods"):
        yield from (f"{name} is gone" for name in released.get(group, ()) if name not in today[group])
    for name, parameters in released.get("methods", {}).items():
        yield from (f"{name}: {x}" for x in broken_calls(parameters, today["methods"].get(name, parameters)))


def breaks(release):
    for module, names in release["modules"].items():
        offered = getattr(importlib.import_module(module), "__all__", ())
        for name in names:
            path = f"{module}.{name}"
            faults = breaks_of(path, release["names"][path]) if name in offered else ["is gone"]
            yield from (f"{path}: {fault}" for fault in faults)
    routines = dcd.routines()
    for name in release["routines"]:
        if name not in routines or routines[name] is not getattr(dcd, name):
            yield f"the routine {name} is gone"


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_released_is_broken(release):
    assert list(breaks(RELEASES[release])) == []


@pytest.mark.parametrize(
    ("stand_in", "fault"),
    [
        (lambda net, n, low, high, seed=None, *, more=1: None, None),
        (lambda net, n, low=0, high=1, seed=None: None, None),
        (lambda net, n, low, high: None, "seed is gone"),
        (lambda net, n, low, high, seed=0: None, "the default of seed is 0, not None"),
        (lambda net, n, low, high, seed: None, "the default of seed"),
        (lambda net, n, high, low, seed=None: None, "low has moved"),
        (lambda net, n, low, high, *, seed=None: None, "seed is now KEYWORD_ONLY"),
        (lambda net, /, n, low, high, seed=None: None, "net is now POSITIONAL_ONLY"),
        (lambda net, n, low, high, seed=None, *, more: None, "more is required"),
    ],
)
def test_a_changed_function_is_noticed(monkeypatch, stand_in, fault):
    monkeypatch.setattr(dcd, "sample_loads", stand_in)
    found = list(
        breaks_of("pp_dcdroop.sample_loads", RELEASES["surface_8594f37"]["names"]["pp_dcdroop.sample_loads"])
    )
    assert any(fault in text for text in found) if fault else not found


@pytest.fixture
def members_keep_their_order(monkeypatch):
    """monkeypatch puts a deleted member back as the last, and the reference lists members in their order."""
    classes = dcd.BatchResult, dcd.SimulationResult
    members = [(kind, name, x) for kind in classes for name, x in vars(kind).items() if name[0] != "_"]
    yield
    monkeypatch.undo()
    for kind, name, member in members:
        delattr(kind, name)
        setattr(kind, name, member)


@pytest.mark.usefixtures("members_keep_their_order")
def test_what_is_missing_is_noticed(monkeypatch):
    release = copy.deepcopy(RELEASES["surface_8594f37"])
    release["names"]["pp_dcdroop.InvalidNet"]["bases"].append("KeyError")
    release["routines"].append("solve_everything")
    monkeypatch.delattr(dcd.BatchResult, "extremes")
    monkeypatch.delattr(dcd.SimulationResult, "settled")
    monkeypatch.setattr(
        dcd.toolbox, "__all__", [name for name in dcd.toolbox.__all__ if name != "merge_nets"]
    )
    assert list(breaks(release)) == [
        "pp_dcdroop.BatchResult: extremes is gone",
        "pp_dcdroop.InvalidNet: KeyError is gone",
        "pp_dcdroop.SimulationResult: settled is gone",
        "pp_dcdroop.toolbox.merge_nets: is gone",
        "the routine solve_everything is gone",
    ]
