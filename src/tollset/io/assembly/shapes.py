"""The shapes of links and the places of nodes, from well-known text."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable

import numpy as np

from tollset.errors import InputError
from tollset.io.formats import gis
from tollset.io.tables import cells
from tollset.io.tables.table import Table, as_text
from tollset.network.arrays import Flags, Floats, Ints
from tollset.network.details import Shapes

SHAPE = re.compile(
    r"(?is)(?:SRID=\d+;)?\s*(?:MULTI)?(?:POINT|LINESTRING)\s*Z?M?\s*(?:(\(.*\))|EMPTY)"
)
# A line ends at a node that is this near, as a share of the network's width: 1 m in 100 km.
SNAP = 1e-5
# A line of more parts is drawn in the order in which they are stored.
MOST_ORDERED = 50


def _parts(text: str) -> list[Floats] | None:
    """None for what is no point or line."""
    if not (shape := SHAPE.fullmatch(text)):
        return [] if text in cells.MISSING else None
    parts = [own.split(",") for own in re.findall(r"\(([^()]*)\)", shape[1] or "")]
    try:
        found = [
            np.array([c.split()[:2] for c in own], float).reshape(len(own), 2) for own in parts
        ]
    except ValueError:
        return None
    return found if all((abs(points) < 1e100).all() for points in found) else None


def _joined(parts: list[Floats]) -> Floats:
    """Parts need not be stored in order, so each goes to the end of the line that it is nearest."""
    if len(parts) < 2 or len(parts) > MOST_ORDERED:
        return np.concatenate([np.zeros((0, 2)), *parts])
    line, *rest = parts
    while rest:
        ways = [(k, side, turn) for k in range(len(rest)) for side in (-1, 0) for turn in (1, -1)]
        k, side, turn = min(
            ways, key=lambda w: abs(line[w[1]] - rest[w[0]][:: w[2]][-1 - w[1]]).sum()
        )
        part = rest.pop(k)[::turn]
        line = np.concatenate([line, part] if side else [part, line])
    return line


def read_shapes(table: Table) -> list[Floats]:
    """Each row's points. A shape changes no flow, so one that cannot be read is only noted."""
    found = list(map(_parts, table.text("geometry")))
    if faulty := [row for row, parts in enumerate(found) if parts is None]:
        table.reading.notes.append(
            f"{table.where(faulty[0])}: {len(faulty):,} shapes, the first here, are no readable "
            f"points or lines. List {table.name_of('geometry')} in ignore to do without them."
        )
    return [_joined(parts or []) for parts in found]


def measured(table: Table, crs: str) -> Floats:
    """The length of each row's shape, in metres."""
    lines = [_parts(text) or [] for text in table.peek("geometry")]
    return np.array(gis.lengths(lines, crs)) if any(lines) else np.full(len(lines), np.nan)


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
