"""Describe what a release offers its users, as plain data.

To record a release, unpack it and run `PYTHONPATH=<its folder> python surface.py surface_<commit>.json`.
A record is never edited: `test_surface.py` holds the code to every record in this folder.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
from functools import cached_property
from pathlib import Path

import pp_dcdroop

SPECIAL_METHODS = ("__call__", "__getitem__", "__iter__", "__len__")


def is_ours(thing):
    return thing.__module__.split(".")[0] == "pp_dcdroop"


def parameters(function):
    """Each as "name kind", followed by the default's `repr` if there is one."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]


def describe_class(cls):
    ours = [base for base in reversed(cls.__mro__) if is_ours(base)]
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    attributes = {*fields, *(name for base in ours for name in inspect.get_annotations(base))}
    methods = {}
    for name, member in {name: member for base in ours for name, member in vars(base).items()}.items():
        if isinstance(member, property | cached_property) or not callable(getattr(cls, name, None)):
            attributes.add(name)
        elif not name.startswith("_") or name in SPECIAL_METHODS:
            methods[name] = parameters(getattr(cls, name))
    constructed_here = any({"__init__", "__new__"} & set(vars(base)) for base in ours)
    return {
        # A batch is made by `run_batch` alone, from private parts.
        "parameters": parameters(cls) if constructed_here and cls.__name__ != "BatchResult" else [],
        "bases": [base.__name__ for base in cls.__mro__[1:-1] if not base.__name__.startswith("_")],
        "attributes": sorted(name for name in attributes if not name.startswith("_")),
        "methods": dict(sorted(methods.items())),
    }


def describe(thing):
    if inspect.ismodule(thing):
        return {"module": thing.__name__}
    return describe_class(thing) if inspect.isclass(thing) else {"parameters": parameters(thing)}


def surface():
    """`modules` has the `__all__` of each; `names` describes each thing once, under its shortest path."""
    paths = (found.name for found in pkgutil.walk_packages(pp_dcdroop.__path__, "pp_dcdroop."))
    modules, names, first_path = {}, {}, {}
    for path in ["pp_dcdroop", *sorted(path for path in paths if "._" not in path)]:
        module = importlib.import_module(path)
        modules[path] = sorted(getattr(module, "__all__", ()))
        for name in modules[path]:
            thing, own = getattr(module, name), f"{path}.{name}"
            first = first_path.setdefault(id(thing), own)
            names[own] = describe(thing) if first == own else {"same_as": first}
    routines = [name for name, function in pp_dcdroop.routines().items() if is_ours(function)]
    return {"modules": modules, "names": names, "routines": routines}


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(surface(), indent=1) + "\n", encoding="utf-8")
