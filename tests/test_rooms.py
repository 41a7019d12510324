"""Packages are rooms with doors. Every import counts, late and typing-only ones too."""

import ast
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import pytest

import pp_dcdroop
from pp_dcdroop import extend
from pp_dcdroop.extend import algebraic

TOP = "pp_dcdroop"
ROOT = Path(pp_dcdroop.__file__).parent
# From the bottom up. A part may import the parts of lower layers, and of its own short of a cycle.
LAYERS = [
    {"errors", "helpers"},
    {"tables"},
    {"laws"},
    {"devices"},
    {"model"},
    {"results"},
    {"powerflow"},
    {"dynamics"},
    {"costs", "schemes", "_sharing"},
    {"extend"},
    {"optimization"},
    {"control", "studies"},
    {"io", "networks", "toolbox"},
    {"plotting"},
    {TOP},
]
LAYER = {part: k for k, parts in enumerate(LAYERS) for part in parts}
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.rglob("*.py"))
}
PACKAGES = {module for module, path in FILES.items() if path.name == "__init__.py"}


class Import(NamedTuple):
    importer: str
    module: str
    name: str  # empty if the module itself is imported


def imports_of(importer):
    for node in ast.walk(ast.parse(FILES[importer].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (Import(importer, alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{importer} has a relative import, which these tests cannot follow"
            for alias in node.names:
                if (module := f"{node.module}.{alias.name}") in FILES:
                    yield Import(importer, module, "")
                else:
                    yield Import(importer, node.module, alias.name)


IMPORTS = [found for module in FILES for found in imports_of(module) if found.module.split(".")[0] == TOP]


def room(module):
    """The package of a module. A module beside the top ``__init__`` is a room by itself, and open to all."""
    return module if module in PACKAGES or module.count(".") == 1 else module.rpartition(".")[0]


def part(module):
    name = module.split(".")[1] if "." in module else TOP
    return "helpers" if name.startswith("_") and name not in LAYER else name


def private(name):
    return name.startswith("_") and not name.startswith("__")


def trespasses():
    return [
        found
        for found in IMPORTS
        if room(found.importer) != room(found.module)
        and (
            private(found.name)
            or (room(found.module) != found.module and private(found.module.split(".")[-1]))
        )
    ]


def listed(imports):
    return sorted({f"{found.importer} imports {found.module} {found.name}".strip() for found in imports})


def test_no_package_imports_what_is_private_to_another():
    assert listed(trespasses()) == []


def test_no_package_reads_the_private_members_of_anothers_objects():
    made, read = defaultdict(set), set()
    for module, path in FILES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                made[node.name].add(room(module))
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                made[node.target.id].add(room(module))
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                made[node.attr].add(room(module))
            elif isinstance(node, ast.Attribute) and private(node.attr):
                read.add((module, node.attr))
    of_others = ("_fields", "_replace", "_options")  # NamedTuple's and pandapower's
    ours = [(module, name) for module, name in read if name in made and name not in of_others]
    assert ours
    assert sorted((module, name) for module, name in ours if room(module) not in made[name]) == []


def test_a_routine_uses_the_kit_and_its_own_folder_and_nothing_else():
    kit = {f"{TOP}.extend": extend.__all__, f"{TOP}.extend.algebraic": algebraic.__all__}
    of_routines = [found for found in IMPORTS if found.importer.startswith(f"{TOP}.optimization.")]
    foreign = [found for found in of_routines if room(found.module) != room(found.importer)]
    assert foreign
    assert listed(found for found in foreign if found.name not in kit.get(found.module, ())) == []


@pytest.mark.parametrize("node", [str, room, part], ids=["modules", "packages", "parts"])
def test_there_is_no_import_cycle(node):
    edges = {(node(found.importer), node(found.module)) for found in IMPORTS}
    graph = nx.DiGraph((start, end) for start, end in edges if start != end)
    knots = [nodes for nodes in nx.strongly_connected_components(graph) if len(nodes) > 1]
    assert [nx.find_cycle(graph.subgraph(nodes)) for nodes in knots] == []


def test_imports_point_down_the_layers():
    assert {part(module) for module in FILES} <= set(LAYER), "give the new part a layer"
    assert listed(found for found in IMPORTS if LAYER[part(found.module)] > LAYER[part(found.importer)]) == []


def test_results_need_only_tables():
    used = {part(found.module) for found in IMPORTS if part(found.importer) == "results"}
    assert used <= {"results", "tables", "errors", "helpers"}
