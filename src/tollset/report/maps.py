"""The network as a map. Each direction of a road is drawn on its own right-hand side."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from tollset.analysis.counts import GOOD_GEH
from tollset.io.formats.gis import WGS84
from tollset.network.arrays import Flags, Floats, Ints, members
from tollset.network.delays import preload_of
from tollset.network.network import Network
from tollset.network.roads import Details, Shapes
from tollset.report.charts import BLUE, GREY, RED, axes_for, literal

MOST_FOR_SPRINGS = 1500
RISING = LinearSegmentedColormap.from_list("rising", ["#f5b041", RED, "#4a0d08"])
SIGNED = LinearSegmentedColormap.from_list("signed", [BLUE, "#8fbadb", "#e4e4e4", "#efa08f", RED])
LOADED = LinearSegmentedColormap.from_list("loaded", ["#b7d7c4", "#4c9f8a", "#f5b041", RED])
MOST_LABELLED, MOST_NAMED = 40, 8
# So few links would be lost on a large map, so each gets a dot too.
MOST_DOTTED = 60


def drawn(network: Network) -> tuple[Floats, Shapes]:
    """The nodes and the links' lines, in equal units both ways."""
    points = _positions(network)
    lines = network.details.lines(points[np.column_stack([network.tail, network.head])])
    (x, y), span = points.T, np.ptp(points, axis=0).max()
    in_degrees = abs(x).max() <= 180 and abs(y).max() <= 85 and (span < 2 or network.crs == WGS84)
    scale = np.array([np.cos(np.radians(y.mean())) if in_degrees else 1, 1])
    return points * scale, Shapes(lines.start, lines.points * scale)


def _positions(network: Network) -> Floats:
    """The coordinates, or a layout where there are none."""
    points = _layout(network) if network.coordinates is None else network.coordinates.copy()
    for _ in range(len(points)):
        # A node without coordinates goes next to a neighbour that has them.
        placed = np.isfinite(points.sum(axis=1))
        ends = np.append(network.tail, network.head), np.append(network.head, network.tail)
        if not (reach := placed[ends[0]] & ~placed[ends[1]]).any():
            break
        points[ends[1][reach]] = points[ends[0][reach]]
    return np.where(np.isnan(points), np.nanmean(points, axis=0), points)


def _layout(network: Network) -> Floats:
    import networkx as nx

    graph = nx.Graph(zip(network.tail.tolist(), network.head.tolist(), strict=True))
    graph.add_nodes_from(range(len(network.node_ids)))
    large = len(graph) > MOST_FOR_SPRINGS
    found = nx.spectral_layout(graph) if large else nx.kamada_kawai_layout(graph)
    return 10 * np.array([found[node] for node in range(len(graph))])


def united(networks: Sequence[Network]) -> Network:
    """For drawing only: the links of all networks, in the order in which they first appear."""
    first = networks[0]
    if all(network.tail is first.tail for network in networks):
        return first
    links: dict[tuple[Hashable, ...], Floats] = {}
    nodes: dict[Hashable, Any] = {}
    for network in networks:
        shapes, points = network.details.shapes, network.coordinates
        for a, key in enumerate(zip(network.link_ids, *network.ends(), strict=True)):
            links.setdefault(key, shapes[a] if shapes else np.zeros((0, 2)))
        for n, node in enumerate(network.node_ids):
            nodes.setdefault(node, (np.nan, np.nan) if points is None else points[n])
    place, points = {node: n for n, node in enumerate(nodes)}, np.array(list(nodes.values()))
    return replace(
        first,
        link_ids=[key[0] for key in links],
        node_ids=list(nodes),
        tail=np.array([place[key[1]] for key in links]),
        head=np.array([place[key[2]] for key in links]),
        coordinates=None if np.isnan(points).all() else points,
        details=Details(shapes=Shapes.of(list(links.values())), crs=first.crs),
    )


def lanes(network: Network) -> Floats:
    """0 for the first link between two nodes in one direction, 1 for the next, and so on."""
    seen: dict[tuple[int, int], int] = {}
    found = []
    for ends in zip(network.tail.tolist(), network.head.tolist(), strict=True):
        seen[ends] = seen.get(ends, -1) + 1
        found.append(seen[ends])
    return np.array(found, float)


class Map:
    def __init__(self, network: Network, title: str, axes: Any) -> None:
        self.network, (points, self.shapes) = network, drawn(network)
        self.nodes = points
        size = np.ptp(points, axis=0)
        size = np.maximum(size, size.max() / 3 or 1)
        height = float(np.clip(6 * size[1] / size[0], 3, 8))
        self.axes = axes_for(axes, min(height * size[0] / size[1], 8) + 1.6, height + 0.4)
        self.axes.set(aspect="equal", title=literal(title))
        self.axes.set_axis_off()
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        self.axes.set(
            xlim=middle[0] + np.array([-0.55, 0.55]) * size[0],
            ylim=middle[1] + np.array([-0.55, 0.55]) * size[1],
        )
        self.ends = points[np.column_stack([network.tail, network.head])]
        # Lines are measured in points, and thin out as the network grows.
        self.widest = float(np.clip(70 / np.sqrt(len(self.ends)), 1.3, 6))
        self.point = size[1] * 1.1 / (72 * height)
        if len(points) <= MOST_LABELLED:
            style = {"boxstyle": "circle,pad=0.25", "facecolor": "white", "edgecolor": "#555"}
            for node, (x, y) in zip(network.node_ids, points, strict=True):
                self.axes.text(
                    x, y, literal(node), ha="center", va="center", fontsize=8, bbox=style
                )

    def lines(self, shown: Flags, weight: Floats, **style: Any) -> Any:
        """Widths follow `weight`, and heavy lines are drawn last."""
        order = np.flatnonzero(shown)[np.argsort(weight[shown])]
        width = self.widest * (0.22 + 0.78 * weight[order] / (weight.max() or 1))
        aside = (width / 2 + self.widest * (0.12 + 1.2 * lanes(self.network)[order])) * self.point
        start = self.shapes.start
        points = self.shapes.points
        corner = members(self.shapes.start, order)
        count = np.diff(start)[order]
        first, last = (np.repeat(end[order], count) for end in (start[:-1], start[1:] - 1))
        along = points[np.minimum(corner + 1, last)] - points[np.maximum(corner - 1, first)]
        right = along[:, ::-1] * [1, -1] / np.maximum(np.hypot(*along.T), 1e-300)[:, None]
        lines = np.split(
            points[corner] + right * np.repeat(aside, count)[:, None], np.cumsum(count)
        )
        if "array" in style:
            style["array"] = style["array"][order]
        collection = LineCollection(lines[:-1], linewidths=width, **style)
        return self.axes.add_collection(collection, autolim=False)

    def coloured(self, values: Floats, weight: Floats, label: str, **style: Any) -> None:
        self.legend(self.lines(weight > 0, weight, array=values, **style), values, label)

    def legend(self, painted: Any, values: Floats, label: str) -> None:
        scale = painted.norm
        below, above = values.min() < scale.vmin - 1e-6, values.max() > scale.vmax + 1e-6
        beyond = ["neither", "min", "max", "both"][below + 2 * above]
        self.axes.figure.colorbar(
            painted, ax=self.axes, label=literal(label), shrink=0.6, extend=beyond
        )

    def middles(self) -> Floats:
        start, points = self.shapes.start, self.shapes.points
        twice = start[:-1] + start[1:] - 1
        return (points[twice // 2] + points[(twice + 1) // 2]) / 2

    def name(self, weight: Floats) -> None:
        """Write the names of the few streets that weigh most."""
        names, named = self.network.details.texts("name"), set[str]()
        for a in np.argsort(-weight)[: np.count_nonzero(weight) if names else 0]:
            if names[a] and names[a] not in named and len(named) < MOST_NAMED:
                named.add(names[a])
                middle = self.middles()[a]
                self.axes.annotate(
                    literal(names[a]), middle, (4, 4), textcoords="offset points", fontsize=7
                )

    def roads(self) -> None:
        self.lines(np.ones(len(self.ends), bool), np.zeros(len(self.ends)), colors=GREY)


def flows(network: Network, flow: Floats, axes: Any = None) -> Any:
    drawing = Map(network, "Flows", axes)
    drawing.roads()
    ratio = (flow + preload_of(network.delay)) / np.where(
        network.capacity > 0, network.capacity, np.inf
    )
    scale = Normalize(0, max(1.2, float(np.percentile(ratio, 98))))
    drawing.coloured(ratio, flow, "flow over capacity (width: flow)", cmap=LOADED, norm=scale)
    return drawing.axes.figure


def signed(
    network: Network,
    values: Floats,
    title: str,
    label: str,
    axes: Any = None,
    every: Floats | None = None,
) -> Any:
    """Tolls, or changes in flow: red above zero and blue below, on a scale for `every`."""
    size = np.where(abs(values) > max(1e-6, 1e-3 * abs(values).max()), abs(values), 0)
    drawing = Map(network, title if size.any() else f"{title}: none", axes)
    drawing.roads()
    if size.any():
        # A few extreme links must not wash out all the others.
        shown = values[size > 0] if every is None else every[abs(every) >= size[size > 0].min()]
        top, both = float(np.percentile(abs(shown), 98)), (shown < 0).any()
        style = {"cmap": SIGNED if both else RISING, "norm": Normalize(-top * both, top)}
        drawing.coloured(values, np.minimum(size, top), label, **style)
        if np.count_nonzero(size) <= MOST_DOTTED < len(drawing.nodes):
            x, y = drawing.middles()[size > 0].T
            drawing.axes.scatter(
                x, y, 36, values[size > 0], edgecolors="white", zorder=2.5, **style
            )
        drawing.name(size)
    return drawing.axes.figure


def counted(network: Network, geh: Floats, axes: Any = None) -> Any:
    """Each counted link's worst GEH: red for too much flow, and blue for too little."""
    drawing, known = Map(network, "Flows against counts", axes), ~np.isnan(geh)
    drawing.roads()
    style = {"cmap": SIGNED, "norm": Normalize(-2 * GOOD_GEH, 2 * GOOD_GEH)}
    drawing.coloured(
        np.nan_to_num(geh), 1.0 * known, "GEH (above 0: more flow than counted)", **style
    )
    edges = {"edgecolors": "#555", "linewidths": 0.4, "zorder": 2.5}
    drawing.axes.scatter(*drawing.middles()[known].T, 24, geh[known], **edges, **style)
    return drawing.axes.figure


def goals(network: Network, kinds: dict[str, Flags], axes: Any = None) -> Any:
    drawing, handles = Map(network, "Links in goals", axes), []
    drawing.roads()
    for (label, links), colour, weight in zip(
        kinds.items(), ("#8fbadb", "#f39c12", RED), (0.3, 0.8, 1), strict=True
    ):
        if links.any():
            drawing.lines(links, np.where(links, weight, 1), colors=colour)
            handles.append(Line2D([], [], color=colour, linewidth=3, label=label))
    if handles:
        drawing.axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return drawing.axes.figure


def zones(
    network: Network,
    zone: Ints,
    values: Floats,
    trips: Floats,
    label: str,
    every: Floats,
    axes: Any = None,
) -> Any:
    """A dot for each zone, as large as its trips: blue above zero and red below, on a scale for
    `every`.
    """
    drawing = Map(network, "Gains and losses by zone of origin", axes)
    drawing.roads()
    x, y = drawing.nodes[network.zones.node[network.zones.start[zone]]].T
    top = float(np.percentile(abs(every), 98)) or 1
    largest = np.clip(9000 / len(zone), 30, 700)
    style = {"cmap": SIGNED.reversed(), "norm": Normalize(-top, top), "edgecolors": "#555"}
    size = largest * (0.15 + 0.85 * trips / trips.max())
    # A dot must show around its node's label.
    size += 250 * (len(drawing.nodes) <= MOST_LABELLED)
    dots = drawing.axes.scatter(x, y, size, values, linewidths=0.3, zorder=2.5, **style)
    drawing.legend(dots, values, label)
    return drawing.axes.figure
