"""Write the pages that come from the code: `python docs/generate.py`. A test keeps them current."""

import ast
import inspect
import sys
from dataclasses import replace
from functools import cache
from itertools import pairwise
from math import isnan
from pathlib import Path

import pp_dcdroop as dcd
from pp_dcdroop._arguments import OLDER_SPELLINGS
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.dynamics._modes import Damping
from pp_dcdroop.extend import algebraic
from pp_dcdroop.model._grid import Branches, NodeDemand, Sources
from pp_dcdroop.model._limits import Breach
from pp_dcdroop.model._scope import SCOPES, declarable
from pp_dcdroop.tables._read import Table
from pp_dcdroop.tables._schema import SCHEMA, is_later_result
from pp_dcdroop.tables._version import FORMAT_KEY, FORMAT_VERSION

NOTICE = "<!-- Written by docs/generate.py; do not edit. -->\n"

TABLES = f"""# Tables

The net is an ordinary `pandapowerNet`. pandapower's own tables are used as they are, with a few optional
columns; ours appear on first use. Units are in the column names. An optional column may be missing or
empty (NaN), and an empty limit is no limit. Every element also has a `name`.

| Table | One row | Many rows |
| --- | --- | --- |
| `droop_dc` | `create_droop_dc(net, bus_dc, vm_set_pu=1.0, ...)` | `create_droops_dc` |
| `droop_ac` | `create_droop_ac(net, bus, ...)` | `create_droops_ac` |
| the same with a store | `create_battery_dc(net, bus_dc, max_e_mwh, max_p_mw, ...)`, `create_battery_ac` | |
| `sgen_dc` | `create_sgen_dc(net, bus_dc, p_mw, ...)` | `create_sgens_dc` |
| `load_dc` | `create_zip_load_dc(net, bus_dc, p_mw=0, i_ka=0, g_siemens=0, ...)` | `create_zip_loads_dc` |
| `droop_curve` | | `create_droop_curve(net, vm_pu, p_mw=None, i_ka=None)` |

These take the columns as keywords, and `index`. They refuse an unknown keyword or bus at once; all other
checks are [`check_net`](powerflow.md#errors)'s. The cost of a unit is a row of pandapower's `poly_cost` or
`pwl_cost` whose `et` is the unit's table.

Save a net with pandapower's `to_json`, `to_excel` or `to_pickle`. Every later release opens it. To
merge, cut or renumber nets use [our toolbox](toolbox.md), since pandapower's breaks DC references.

The net carries `net.{FORMAT_KEY}`, and a release refuses a newer format than it knows. It is 1, or
{FORMAT_VERSION} once a column marked † is in use, so that no older release takes a battery for
inexhaustible. Our `create_` functions, `merge_nets` and `runpp_droop` set it: if you fill such a column
yourself, run a power flow before you save. Only a net of format 2 gets the results marked †.

In the results, loads and buses count consumption as positive, and a bus's `p_mw` sums all that is on it,
sources too. Sources, generators and droop units count injection as positive. A line's powers and currents
are positive into the line. A unit's `loading_percent` is its share of the nearest limit in the direction
in which it works, and NaN without one.
"""

OLDER = """These keep working: the keywords in every function that takes a frequency band, and the losses
on an `OpfDcResult`, whose workbook uses the older name. Two spellings with two values are an `InvalidNet`.
"""

SCOPE = """# What each function models

Each function declares the elements that it models, and this table is made from those declarations.

| Entry | An element that is in service, in any scenario, is |
| --- | --- |
| yes, or a condition | modelled |
| no | refused with an `InvalidNet` that names its table and index |
| apart | in a separate grid of the other kind, which must have an operating point and is left as it is |

Buses, lines, transformers, impedances and switches are always taken. A function's own page gives its further
conditions, such as a radial grid. [AC islands](ac_islands.md) lists what the power flow itself refuses.
"""

KIT = """# Reference of the kit

Every public name of `pp_dcdroop.extend`, which [Writing a routine](extend.md) explains; `help()` tells more
of each. Members that are not listed may change. It also offers these of the [main reference](reference.md):
{shared}."""

KIT_SECTIONS = {
    "The problem": ("_scope", "_study", "costs", "schemes", "_sharing"),
    "The run and its end": ("_clock", "_run", "_confirm"),
    "The circuit and its power flow": (
        "_read",
        "_circuit",
        "_grid",
        "_dc",
        "_solver",
        "_equations",
        "_derivative",
        "_stability",
        "_ac_modes",
        "_modes",
    ),
    "Limits": ("_limits",),
    "Models and the local solver": ("_network", "_pieces", "_local", "_dense", "_ipopt"),
}
MADE_BY_CALLING = ("AcStability", "Clock", "PowerFlow", "ProgressBar", "Run", "Scope", "Study")
RETURNED = (Damping, Table, Branches, Sources, NodeDemand, Breach)
INNER = {
    "Circuit": ("has_converters", "is_coupled", "is_rewired", "live", "afresh"),
    "Damping": ("of",),
    "DcGrid": ("supply", "is_linked", "lines"),
    "Equations": ("equation_sums", "terms"),
    "Grid": (
        "having",
        "units_deliver",
        "laws_deliver",
        "units",
        "laws",
        "zip_loads",
        "constant_loads",
        "shunt_loads",
        "full_loads",
        "banded",
        "bands",
        "stores",
    ),
    "Table": ("columns", "gaps", "steps"),
    "Inputs": ("tables", "filled", "adding"),
    "PowerFlow": ("source_currents", "prepared"),
    "Scope": ("concerns",),
    "Solution": ("fresh", "is_lit", "ac_states"),
}
"""Members that serve the package's own parts, and are promised to nobody."""

HOOKS = ("edits", "objective_unit", "write", "write_results")
"""For the authors of routines: shown on `OptimizationResult` alone."""
KINDS = {"positive": "> 0", "non_negative": "≥ 0", "percent": "0 to 100", "flag": "True or False"}


def _empty(column):
    if column.default is None:
        return "required"
    if isnan(column.default):
        return "no limit" if column.limit else "none"
    return str(column.default).removesuffix(".0")


def tables_page():
    lines = [NOTICE, TABLES]
    for table in SCHEMA.values():
        if table.later and not table.meaning:
            table = replace(table, meaning="It may have these columns too.", columns=table.later)
        if table.meaning and table.name != "bus":
            owner = "" if table.ours else " (pandapower's)"
            lines += [f"## `{table.name}`{owner}\n", f"{table.meaning}\n"]
            lines += ["| Column | Values | If empty | Meaning |", "| --- | --- | --- | --- |"]
            for c in table.columns:
                name = f"`{c.name}`{'†' * (c.since > 1)}"
                lines.append(f"| {name} | {KINDS.get(c.kind, '')} | {_empty(c)} | {c.meaning} |")
            results = ", ".join(f"`{x}`{'†' * is_later_result(table.name, x)}" for x in table.results)
            lines.append(f"\n`res_{table.name}`: {results}.\n" if results else "")
    return "\n".join(lines)


def _signature(function):
    """The parameters with their defaults, but without annotations or older spellings."""
    signature = inspect.signature(inspect.unwrap(function))
    plain = [p.replace(annotation=p.empty) for name, p in signature.parameters.items() if name != "self"]
    return str(signature.replace(parameters=plain, return_annotation=signature.empty))


def _summary(thing):
    return " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())


def _entry(prefix, name, thing):
    if not inspect.isclass(thing):
        return [f"- **`{prefix}{name}{_signature(thing)}`**  \n  {_summary(thing)}"]
    lines = [f"- **`{prefix}{name}`**  \n  {_summary(thing)}"]
    ours = [base for base in reversed(thing.__mro__) if base.__module__.startswith("pp_dcdroop")]
    hidden = {*OLDER_SPELLINGS.values(), *(() if thing is dcd.OptimizationResult else HOOKS)}
    members = {key: value for base in ours for key, value in vars(base).items() if key[0] != "_"}
    members = {key: value for key, value in members.items() if key not in hidden}
    fields = [key for base in ours for key in inspect.get_annotations(base) if key[0] != "_"]
    fields = [key for key in fields if key not in hidden]
    if fields:
        lines.append(f"  - Fields: {', '.join(f'`{field}`' for field in dict.fromkeys(fields))}.")
    for key, member in members.items():
        if key not in fields and (member.__doc__ or inspect.isfunction(member)):
            call = _signature(member) if inspect.isfunction(member) else ""
            lines.append(f"  - `{key}{call}`: {_summary(member)}".removesuffix(": "))
    return lines


def reference_page():
    sections = {
        "tables": "Tables",
        "devices": "Tables",
        "model": "Checks, scenarios and events",
        "powerflow": "Power flow",
        "schemes": "Schemes",
        "extend": "Optimisation",
        "optimization": "Optimisation",
        "control": "Feedback control",
        "dynamics": "Dynamics",
        "studies": "Studies",
        "io": "Files and conversion",
        "errors": "Errors and warnings",
    }
    found = {title: [] for title in sections.values()}
    for name in dcd.__all__:
        thing = getattr(dcd, name)
        if thing is dcd.extend:
            continue
        if inspect.ismodule(thing):
            entries = (_entry(f"{name}.", member, getattr(thing, member)) for member in thing.__all__)
            found[f"`dcd.{name}`"] = [line for entry in entries for line in entry]
        else:
            found[sections[thing.__module__.split(".")[1]]] += _entry("", name, thing)
    lines = [
        NOTICE,
        "# Reference\n",
        "Every public name of `import pp_dcdroop as dcd`; `help()` tells more of each.",
    ]
    lines.append("Anything that is not listed here or in [that of the kit](extend_reference.md) may change.")
    for title, entries in found.items():
        lines += [f"\n## {title}\n", *entries]
    lines += ["\n## Older spellings\n", OLDER, "| Name | Older spelling |", "| --- | --- |"]
    lines += [f"| `{name}` | `{old}` |" for name, old in OLDER_SPELLINGS.items()]
    return "\n".join(lines) + "\n"


def _takes(scope, name):
    device, _, feature = name.partition(": ")
    if not scope.concerns(DEVICES[device]):
        # A feature can reach over to the other side, as a converter's supply does.
        return "no" if feature == "supply side" and not scope.models(name) else "apart"
    return scope.remarks.get(name, "yes") if scope.models(name) else "no"


def _device_heading(name):
    device, _, feature = name.partition(": ")
    return f"`{device}` as {DEVICES[device].features[feature].words}" if feature else f"`{device}`"


def scope_page():
    functions, devices = {}, {}
    for (name, grid), scope in sorted(SCOPES.items(), key=lambda item: (item[0][1] or "", item[0][0])):
        if name in dcd.__all__:
            both_sides = sum(other == name for other, _ in SCOPES) > 1
            verdicts = tuple(_takes(scope, device) for device in declarable())
            functions.setdefault(verdicts, []).append(
                f"`{name}` on {grid.upper()}" if both_sides else f"`{name}`"
            )
    for name, verdicts in zip(declarable(), zip(*functions, strict=True), strict=True):
        devices.setdefault(verdicts, []).append(_device_heading(name))
    rows = [["Element", *map(", ".join, functions.values())], ["---"] * (len(functions) + 1)]
    rows += [[", ".join(names), *verdicts] for verdicts, names in devices.items()]
    return "\n".join([NOTICE, SCOPE, *(f"| {' | '.join(row)} |" for row in rows)]) + "\n"


@cache
def _remarks(holder):
    """The strings that follow the assignments in a module or class, by the name that is assigned."""
    tree = ast.parse(inspect.getsource(holder))
    found = {}
    for before, node in pairwise((tree.body[0] if inspect.isclass(holder) else tree).body):
        is_text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        if is_text and isinstance(before, ast.Assign | ast.AnnAssign):
            target = before.target if isinstance(before, ast.AnnAssign) else before.targets[0]
            found[ast.unparse(target)] = " ".join(node.value.value.split())
    return found


def _kit_entry(name, thing, home):
    if name in _remarks(home):
        return [f"- **`{name}`**  \n  {_remarks(home)[name]}"]
    if not inspect.isclass(thing):
        return _entry("", name, thing)
    call = _signature(thing.__init__) if name in MADE_BY_CALLING else ""
    lines = [f"- **`{name}{call}`**  \n  {_summary(thing)}"]
    fields = [
        key for key in inspect.get_annotations(thing) if key[0] != "_" and key not in INNER.get(name, ())
    ]
    if plain := [key for key in fields if key not in _remarks(thing)]:
        lines.append(f"  - Fields: {', '.join(f'`{key}`' for key in plain)}.")
    lines += [f"  - `{key}`: {_remarks(thing)[key]}" for key in fields if key not in plain]
    for key, member in vars(thing).items():
        if key[0] != "_" and key not in (*fields, *INNER.get(name, ())) and not isinstance(member, str):
            member = getattr(thing, key) if isinstance(member, classmethod) else member
            call = _signature(member) if inspect.isfunction(member) or inspect.ismethod(member) else ""
            lines.append(f"  - `{key}{call}`: {_summary(member)}".removesuffix(": "))
    return lines


def _home(name, thing):
    """The module that defines a name of the kit."""
    if getattr(thing, "__module__", "").startswith("pp_dcdroop"):
        return sys.modules[thing.__module__]
    ours = [module for key, module in sys.modules.items() if key.startswith("pp_dcdroop.")]
    homes = [module for module in ours if vars(module).get(name) is thing and name in _remarks(module)]
    assert homes, f"{name} needs a docstring"
    return homes[0]


def kit_page():
    found = {title: [] for title in (*KIT_SECTIONS, "Helpers", "With Pyomo: `pp_dcdroop.extend.algebraic`")}
    for module in (dcd.extend, algebraic):
        for name in (name for name in module.__all__ if name not in dcd.__all__):
            thing = getattr(module, name)
            home = _home(name, thing)
            fitting = (
                title for title, files in KIT_SECTIONS.items() if home.__name__.split(".")[-1] in files
            )
            title = list(found)[-1] if module is algebraic else next(fitting, "Helpers")
            found[title] += _kit_entry(name, thing, home)
    found["What these return"] = [
        line
        for thing in RETURNED
        for line in _kit_entry(thing.__name__, thing, sys.modules[thing.__module__])
    ]
    shared = ", ".join(f"`{name}`" for name in dcd.extend.__all__ if name in dcd.__all__)
    lines = [NOTICE, KIT.format(shared=shared)]
    for title, entries in found.items():
        lines += [f"\n## {title}\n", *entries]
    return "\n".join(lines) + "\n"


PAGES = {
    "tables.md": tables_page,
    "scope.md": scope_page,
    "reference.md": reference_page,
    "extend_reference.md": kit_page,
}

if __name__ == "__main__":
    for page, text in PAGES.items():
        Path(__file__).with_name(page).write_text(text(), encoding="utf-8")
