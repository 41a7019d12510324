"""Write the pages that come from the code: `python docs/generate.py`. A test keeps them current."""

import inspect
from math import isnan
from pathlib import Path

import pp_dcdroop as dcd
from pp_dcdroop._arguments import OLDER_SPELLINGS
from pp_dcdroop.tables._schema import SCHEMA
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
| `sgen_dc` | `create_sgen_dc(net, bus_dc, p_mw, ...)` | `create_sgens_dc` |
| `load_dc` | `create_zip_load_dc(net, bus_dc, p_mw=0, i_ka=0, g_siemens=0, ...)` | `create_zip_loads_dc` |
| `droop_curve` | | `create_droop_curve(net, vm_pu, p_mw=None, i_ka=None)` |

These take the columns as keywords, and `index`. They refuse an unknown keyword or bus at once; all other
checks are [`check_net`](powerflow.md#errors)'s. The cost of a unit is a row of pandapower's `poly_cost` or
`pwl_cost` whose `et` is the unit's table.

Save a net with pandapower's `to_json`, `to_excel` or `to_pickle`. It carries `net.{FORMAT_KEY}`,
now {FORMAT_VERSION}. Every later release opens it, and a newer format than a release knows is refused. To
merge, cut or renumber nets use [our toolbox](toolbox.md), since pandapower's breaks DC references.

In the results, loads and buses count consumption as positive, and a bus's `p_mw` sums all that is on it,
sources too. Sources, generators and droop units count injection as positive. A line's powers and currents
are positive into the line. A unit's `loading_percent` is its share of the nearest limit in the direction
in which it works, and NaN without one.
"""

OLDER = """These keep working: the keywords in every function that takes a frequency band, and the losses
on an `OpfDcResult`, whose workbook uses the older name. Two spellings with two values are an `InvalidNet`.
"""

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
        if table.meaning and table.name != "bus":
            owner = "" if table.ours else " (pandapower's)"
            lines += [f"## `{table.name}`{owner}\n", f"{table.meaning}\n"]
            lines += ["| Column | Values | If empty | Meaning |", "| --- | --- | --- | --- |"]
            lines += [
                f"| `{c.name}` | {KINDS.get(c.kind, '')} | {_empty(c)} | {c.meaning} |" for c in table.columns
            ]
            results = ", ".join(f"`{column}`" for column in table.results)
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
    lines.append("Anything not listed here is private and may change.")
    for title, entries in found.items():
        lines += [f"\n## {title}\n", *entries]
    lines += ["\n## Older spellings\n", OLDER, "| Name | Older spelling |", "| --- | --- |"]
    lines += [f"| `{name}` | `{old}` |" for name, old in OLDER_SPELLINGS.items()]
    return "\n".join(lines) + "\n"


PAGES = {"tables.md": tables_page, "reference.md": reference_page}

if __name__ == "__main__":
    for page, text in PAGES.items():
        Path(__file__).with_name(page).write_text(text(), encoding="utf-8")
