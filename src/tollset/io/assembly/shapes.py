"""The shapes of links and the places of nodes, from well-known text."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from tollset.errors import InputError
from tollset.io.formats import gis
from tollset.io.formats.gis import WGS84
from tollset.network.arrays import Flags, Floats, Ints, totals
from tollset.network.roads import Shapes
from tollset.tables import cells
from tollset.tables.table import Table, as_text

# A line ends at a node that is this near, as a share of the network's width: 1 m in 100 km.
SNAP = 1e-5


def _parsed(texts: list[str]) -> Any:
    """A shape for each text, or None for what is no point or line."""
    import shapely

    plain = np.array([re.sub(r"(?i)^SRID=\d+;", "", text) for text in texts], object)
    with np.errstate(all="ignore"):
        shapes = shapely.from_wkt(plain, on_invalid="ignore")
    points, row = shapely.get_coordinates(shapes, return_index=True)
    shapes[row[~(abs(points) < 1e100).all(axis=1)]] = None
    return np.where(shapely.get_dimensions(shapes) < 2, shapes, None)


def read_shapes(table: Table) -> list[Floats]:
    """Each row's points. A shape changes no flow, so one that cannot be read is only noted."""
    texts = table.text("geometry")
    if cells.MISSING.issuperset(texts):
        return [np.zeros((0, 2))] * len(texts)
    import shapely

    shapes = _parsed(texts)
    if faulty := [
        k for k, text in enumerate(texts) if shapes[k] is None and text not in cells.MISSING
    ]:
        table.reading.log.notes.append(
            f"{table.where(faulty[0])}: {len(faulty):,} shapes, the first here, are no readable "
            f"points or lines. List {table.name_of('geometry')} in ignore to do without them."
        )
    # The parts of a line need not be stored in order.
    in_parts = (shapely.get_num_geometries(shapes) > 1) & (shapely.get_dimensions(shapes) == 1)
    shapes[in_parts] = shapely.line_merge(shapes[in_parts])
    ends = np.cumsum(shapely.get_num_coordinates(shapes))
    return np.split(shapely.get_coordinates(shapes), ends[:-1])


def measured(table: Table, crs: str) -> Floats:
    """The length of each row's shape, in metres along the ellipsoid: a projection may stretch."""
    if not table.has("geometry"):
        return np.full(len(table), np.nan)
    import pyproj
    import shapely

    shapes, ellipsoid = _parsed(table.peek("geometry")), pyproj.Geod(ellps="WGS84")
    parts, row = shapely.get_parts(shapes, return_index=True)
    points, part = shapely.get_coordinates(parts, return_index=True)
    degrees, joined = gis.transformed(points, crs, WGS84), np.diff(part) == 0
    steps = ellipsoid.inv(*degrees[:-1][joined].T, *degrees[1:][joined].T)[2]
    lengths = totals(row[part[1:][joined]], steps, len(table))
    return np.where(shapely.get_num_coordinates(shapes) > 0, lengths, np.nan)


def with_ends(table: Table, ids: list[Hashable], points: Floats) -> Table:
    """For lines that name no nodes: the nodes at which they start and end."""
    from scipy.spatial import KDTree

    lines, placed = read_shapes(table), np.flatnonzero(np.isfinite(points.sum(axis=1)))
    if not len(placed):
        raise InputError(f"{table.source}: the lines name no nodes, and the nodes have no places")
    table.refuse(np.array([len(line) < 2 for line in lines]), "there is neither a line nor a node")
    tree, reach = KDTree(points[placed]), SNAP * np.ptp(points[placed], axis=0).max()
    for field, end in ("from", 0), ("to", -1):
        distance, nearest = tree.query([line[end] for line in lines], k=2)
        table.refuse(distance[:, 0] > reach, "the line does not end at a node")
        unclear = distance[:, 1] <= 2 * distance[:, 0]
        table.refuse(unclear, "the line ends at two nodes in one place: add columns from and to")
        table = table.with_column(field, [str(ids[n]) for n in placed[nearest[:, 0]]])
        table.ledger.use(field, rule="the node at the line's end")
    return table


def with_length(table: Table, crs: str) -> Table:
    lengths = list(map(as_text, measured(table, crs)))
    table.ledger.use("length", rule="from the shapes")
    table.reading.length_unit = "m"
    return table.with_column("length", lengths)


def oriented(
    lines: list[Floats], reverse: Flags, tail: Ints, head: Ints, points: Floats
) -> Shapes | None:
    """Each shape from its link's tail to its head. Nodes without a place get one in `points`.

    `reverse` says which lines are stated from head to tail, but the nodes' places overrule it.
    """
    shaped = np.array([len(line) > 1 for line in lines], bool)
    if not shaped.any():
        return None
    ends = np.array([line[[0, -1]] if len(line) > 1 else np.full((2, 2), np.nan) for line in lines])
    nodes = np.column_stack([tail, head])
    _place_nodes(
        points, nodes[shaped], np.where(reverse[:, None, None], ends[:, ::-1], ends)[shaped]
    )
    along, against = (abs(points[nodes] - e).sum(axis=(1, 2)) for e in (ends, ends[:, ::-1]))
    reverse = np.where(along == against, reverse, against < along)
    turned = zip(lines, reverse, shaped, strict=True)
    return Shapes.of(
        [line[:: -1 if back else 1] if has else line[:0] for line, back, has in turned]
    )


def _place_nodes(points: Floats, nodes: Ints, ends: Floats) -> None:
    """A node lies at the end that most of its lines share, since some may be drawn backwards."""
    votes: dict[int, Counter[tuple[float, ...]]] = defaultdict(Counter)
    unplaced = np.isnan(points.sum(axis=1))[nodes]
    for line, side in np.argwhere(unplaced).tolist():
        stated, other = (tuple(ends[line, end]) for end in (side, 1 - side))
        votes[nodes[line, side]].update({stated: 3, other: 2})
    for node, candidates in votes.items():
        points[node] = candidates.most_common(1)[0][0]
