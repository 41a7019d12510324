"""The graph of a net with its DC side, and which buses are supplied."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, TypeAlias

import networkx as nx
import pandas as pd
from pandapower.topology import create_nxgraph as ac_graph

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import frame_index
from pp_dcdroop.toolbox._references import BUS_COLUMNS, known_labels, references

Node: TypeAlias = tuple[str, Hashable]
"""A bus table and an index in it."""

CONVERTER_ENDS = (
    ("droop_dc", "supply_bus", "bus_dc"),
    ("droop_dc", "supply_bus_dc", "bus_dc"),
    ("vsc", "bus", "bus_dc"),
    *(
        (table, "bus", f"bus_dc_{pole}")
        for table in ("vsc_stacked", "vsc_bipolar")
        for pole in ("plus", "minus")
    ),
)
"""A table of converters, and the columns of two buses that they join."""


def in_service(net: Net, table: str) -> pd.DataFrame:
    """The rows of a table that are in service; a missing table counts as empty."""
    if not len(frame_index(net, table)):
        return pd.DataFrame()
    return net[table][net[table]["in_service"].to_numpy(bool)]


def _nodes(rows: pd.DataFrame, column: str) -> list[Node]:
    return [(BUS_COLUMNS[column], int(label)) for label in rows[column]] if len(rows) else []


def joined(rows: pd.DataFrame, start: str, end: str) -> Iterator[tuple[Hashable, Node, Node]]:
    """The index and the two buses of each row that names both."""
    if start in rows and end in rows:
        rows = rows[rows[start].notna() & rows[end].notna()]
        yield from zip(rows.index, _nodes(rows, start), _nodes(rows, end), strict=True)


def require_buses(net: Net) -> None:
    """Refuse a net in which an element names a bus that is not there."""
    problems = []
    for place in references(net):
        if place.column in BUS_COLUMNS or (place.table, place.target) == ("switch", "bus"):
            cells = net[place.table][place.column]
            stale = cells[place.rows & ~place.among(net, frame_index(net, place.target))]
            text = f"which is not an index of {place.target}"
            problems += [Problem(place.table, i, place.column, f"is {x}, {text}") for i, x in stale.items()]
    if problems:
        raise InvalidNet(problems)


def create_nxgraph(
    net: Net,
    respect_switches: bool = True,
    *,
    include_line_dc: bool | Iterable[int] = True,
    include_droop_dc: bool | Iterable[int] = True,
    include_vsc: bool | Iterable[int] = True,
    include_out_of_service: bool = False,
    nogobuses: Iterable[Node] = (),
    multi: bool = True,
    **ac_options: Any,
) -> nx.Graph:
    """A networkx graph of the AC and DC sides, and of the converters between them.

    A node is `("bus", index)` or `("bus_dc", index)`. An edge has the key `(table, index)` and its length
    in km as `weight`, which is 0 for a converter. A `line_dc` also has its `r_ohm`.

    Args:
        respect_switches: Leave out what an open switch cuts.
        include_line_dc: Whether DC lines become edges, or the indices of those that do.
        include_droop_dc: The same for droop units that have a `supply_bus` or a `supply_bus_dc`.
        include_vsc: The same for `vsc`. Its bipolar kinds are included unless this is False.
        include_out_of_service: Include buses and branches that are out of service.
        nogobuses: Nodes to leave out.
        multi: A `MultiGraph`, which keeps parallel edges, or else a `Graph`.
        **ac_options: For the AC side, as in pandapower's function: `include_lines`, `include_trafos`,
            `calc_branch_impedances`, `trafo_length_km` and so on.
    """
    if refused := sorted({"notravbuses", "library"}.intersection(ac_options)):
        raise TypeError(f"a graph with the DC side has no option {refused[0]}")
    require_buses(net)
    graph = nx.MultiGraph() if multi else nx.Graph()
    for table in ("bus", "bus_dc"):
        buses = net[table] if include_out_of_service else in_service(net, table)
        graph.add_nodes_from((table, label) for label in buses.index)

    def add(start: Node, end: Node, key: tuple[str, Hashable], **data: Any) -> None:
        if start in graph and end in graph:
            graph.add_edge(start, end, key=key, **data)

    def chosen(table: str, choice: bool | Iterable[int]) -> pd.DataFrame:
        rows = net.get(table, pd.DataFrame()) if include_out_of_service else in_service(net, table)
        if isinstance(choice, Iterable):
            return rows[rows.index.isin(known_labels(net, table, choice))]
        return rows if choice else rows.iloc[:0]

    if len(net["bus"]):
        # pandapower stores options on the net when it works out impedances.
        ac = ac_graph(
            copy.copy(net), respect_switches, include_out_of_service=include_out_of_service, **ac_options
        )
        for start, end, (table, index), data in ac.edges(keys=True, data=True):
            add(("bus", int(start)), ("bus", int(end)), (table, int(index)), **data)
    if len(lines := chosen("line_dc", include_line_dc)):
        ohms = lines["r_ohm_per_km"] * lines["length_km"] / lines["parallel"]
        edges = joined(lines, "from_bus_dc", "to_bus_dc")
        for (index, start, end), km, ohm in zip(edges, lines["length_km"], ohms, strict=True):
            add(start, end, ("line_dc", index), weight=km, path=1, r_ohm=ohm)
    choices = {"droop_dc": include_droop_dc, "vsc": include_vsc}
    for table, *ends in CONVERTER_ENDS:
        for index, start, end in joined(chosen(table, choices.get(table, include_vsc is not False)), *ends):
            add(start, end, (table, index), weight=0.0, path=1)
    for node in nogobuses:
        if not (isinstance(node, tuple) and len(node) == 2 and node[0] in ("bus", "bus_dc")):
            raise bad_argument("nogobuses", f"nogobuses holds nodes such as ('bus_dc', 3), not {node!r}")
        known_labels(net, *node)
        graph.remove_nodes_from([node])
    return graph


def sources(net: Net) -> list[Node]:
    """The buses of the elements in service that can energise an island by themselves."""
    gens, units = in_service(net, "gen"), in_service(net, "droop_dc")
    supplies = units.reindex(columns=["supply_bus", "supply_bus_dc"])
    return [
        *_nodes(in_service(net, "ext_grid"), "bus"),
        *_nodes(gens[gens["slack"].to_numpy(bool)] if len(gens) else gens, "bus"),
        *_nodes(in_service(net, "droop_ac"), "bus"),
        *_nodes(in_service(net, "source_dc"), "bus_dc"),
        *_nodes(units[supplies.isna().all(axis=1)], "bus_dc"),
    ]


def _feeds(net: Net) -> Iterator[tuple[Node, Node]]:
    """Each pair of buses of which a converter energises the second if the first is supplied."""
    for table, start, end in CONVERTER_ENDS:
        rows = in_service(net, table)
        if table == "droop_dc":
            yield from (link[1:] for link in joined(rows, start, end))
        elif len(rows):
            modes = rows.reindex(columns=["control_mode_ac", "control_mode_dc"]).astype(str)
            forms_ac = modes["control_mode_ac"] == "slack"
            forms_dc = modes["control_mode_dc"] != "p_mw"
            yield from (link[1:] for link in joined(rows[forms_dc], start, end))
            yield from (link[1:] for link in joined(rows[forms_ac], end, start))


def unsupplied_buses(net: Net, *, respect_switches: bool = True) -> set[Node]:
    """The buses in service that nothing energises, as `("bus", index)` and `("bus_dc", index)`.

    An `ext_grid`, a slack `gen`, a `source_dc` and a droop unit energise their island. A converter does so
    if it holds the voltage on that side and its other side is supplied; a `dcline` never does. Only the
    wiring counts, so an island whose units can only consume is not listed while its generators rest.
    """
    graph = create_nxgraph(
        net, respect_switches, include_droop_dc=False, include_vsc=False, include_dclines=False, multi=False
    )
    flows = nx.DiGraph(list(graph.edges))
    flows.add_edges_from((end, start) for start, end in graph.edges)
    flows.add_edges_from(link for link in _feeds(net) if link[0] in graph and link[1] in graph)
    flows.add_node("supply")
    flows.add_edges_from(("supply", node) for node in sources(net) if node in graph)
    return set(graph) - nx.descendants(flows, "supply")
