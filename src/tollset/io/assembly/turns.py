"""Turn penalties and bans: from a table, GMNS's movements, or TAPLite's columns of links."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import product

import numpy as np

from tollset.io.assembly import closures
from tollset.io.assembly.directions import OneWay
from tollset.io.assembly.link_costs import unit_of, with_plain_numbers
from tollset.io.assembly.unused import note_topics
from tollset.network import units
from tollset.network.arrays import Floats
from tollset.network.roads import Uses
from tollset.network.turns import Turns
from tollset.tables import cells
from tollset.tables.options import normal, unit_in
from tollset.tables.table import Table

# TAPLite takes a movement with this penalty or more for a ban, and ignores smaller ones.
TAPLITE_BAN = 10
TOPICS = {
    r".*(cap|ban|prohib|restrict|delay|cost|time|toll).*": (
        "what a turn costs or who may make it",
        "name it in `columns` as penalty",
    )
}
Penalties = dict[tuple[int, int], float]


def read_turns(
    links: OneWay, table: Table | None, all_ids: set[Hashable], uses: Uses
) -> tuple[Turns, list[tuple[Hashable, Hashable, str]]]:
    """The turns, and the uses of those that list any.

    `all_ids` also hold the links that were left out, whose turns go with them.
    """
    leaving = defaultdict(list)
    for a, node in enumerate(links.starts):
        leaving[node].append(a)
    following = [leaving[node] for node in links.ends]
    found, open_to = ({}, {}) if table is None else _listed(links, table, all_ids, following, uses)
    if links.table.reading.u_turns is False:
        steps = ((a, b) for a, onward in enumerate(following) for b in onward)
        back = ((a, b) for a, b in steps if links.ends[b] == links.starts[a])
        found = dict.fromkeys(back, np.inf) | found
    found |= dict.fromkeys(_banned_by_columns(links, following), np.inf)
    first, second = np.array(list(found), np.int64).reshape(-1, 2).T
    listed = [(links.ids[a], links.ids[b], text) for (a, b), text in open_to.items() if text]
    return Turns(first, second, np.array(list(found.values()), float)), listed


def _banned_by_columns(links: OneWay, following: list[list[int]]) -> list[tuple[int, int]]:
    """A link names the nodes towards which its traffic may not turn, or forbids turning back."""
    table, banned = links.table, []
    if not table.has("restricted_turn_nodes") and not table.has("non_uturn_flag"):
        return []
    flags = table.flags("non_uturn_flag", default=False)
    for a, text in enumerate(table.text("restricted_turn_nodes")):
        named = {cells.code(word) for word in re.split(r"\s*[;,]\s*", text)} - cells.MISSING
        if strays := named - {str(links.ends[b]) for b in following[a]}:
            table.reading.log.notes.append(
                f"{table.where(a)}: restricted_turn_nodes bans nothing towards {min(strays)}, "
                "since no open link leads there."
            )
        named |= {str(links.starts[a])} if flags[a] else set()
        banned += [(a, b) for b in following[a] if str(links.ends[b]) in named]
    return banned


def _listed(
    links: OneWay, table: Table, all_ids: set[Hashable], following: list[list[int]], uses: Uses
) -> tuple[Penalties, dict[tuple[int, int], str]]:
    style = _style(links.table, table)
    table = closures.with_stated_uses(with_plain_numbers(table, ("penalty",)))
    restricts = table.has("via_node") and normal(table.name_of("uses")) == "modes"
    penalty = _penalties(table, unit_of(links.table, "free_time") or "min", style, restricts)
    if restricts:
        penalty, texts = _restrictions(table, penalty, uses)
    else:
        penalty[~closures.for_traffic(table, uses)], texts = np.inf, table.text("uses")
    found, open_to = Penalties(), dict[tuple[int, int], str]()
    rows = _by_nodes(links, table) if table.has("via_node") and not table.has("from_link") else None
    for row, turn in rows or _by_links(links, table, all_ids, following):
        if found.setdefault(turn, penalty[row]) != penalty[row]:
            if not style and not table.has("uses"):
                table.fail(row, "this turn is listed before, with another penalty")
            # GMNS may have a movement for each lane, and a restriction is for some modes.
            found[turn] = (max if restricts else min)(found[turn], penalty[row])
        before = open_to.get(turn, texts[row])
        if restricts:
            open_to[turn] = "".join(sorted(set(before) & set(texts[row]))) or before or texts[row]
        else:
            open_to[turn] = before and texts[row] and ",".join(dict.fromkeys([before, texts[row]]))
    note_topics(table, TOPICS)
    return found | _unlisted(table, style, found, following), open_to


def _restrictions(table: Table, penalty: Floats, uses: Uses) -> tuple[Floats, list[str]]:
    """AequilibraE's `modes` are those that a restriction binds. Gives who may make each turn."""
    traffic = set(map(uses.use_of, table.reading.uses or closures.CAR_LETTER))
    everyone, banned = traffic | set(uses.groups.values()), np.isinf(penalty)
    bound = [set(text) or traffic for text in table.text("uses")]
    binds = np.array([bool(own & traffic) for own in bound], bool)
    in_part = np.array([bool(own & everyone and traffic - own) for own in bound], bool)
    if (binds & in_part & ~banned).any():
        table.note("penalties for some of the traffic's modes count for all of them.")
    free = ("".join(sorted(everyone - own)) for own in bound)
    texts = [text if own else "" for text, own in zip(free, in_part & banned, strict=True)]
    return np.where(binds & ~(in_part & banned), penalty, 0), texts


def _by_nodes(links: OneWay, table: Table) -> Iterator[tuple[int, tuple[int, int]]]:
    """A turn between nodes holds for all parallel links. Those that were left out take it along."""
    between, nodes = defaultdict(list), {*links.starts, *links.ends}
    for a, ends in enumerate(zip(links.starts, links.ends, strict=True)):
        between[ends].append(a)
    named = zip(*map(table.ids, ("from_node", "via_node", "to_node")), strict=True)
    lost = []
    for row, (start, via, end) in enumerate(named):
        turns = list(product(between[start, via], between[via, end]))
        lost += [row] * (not turns and {start, via, end} <= nodes)
        yield from ((row, turn) for turn in turns)
    if lost and not links.table.has("uses"):
        table.reading.log.notes.append(
            f"{table.where(lost[0])}: {len(lost):,} turns, the first here, follow no open links."
        )


def _by_links(
    links: OneWay, table: Table, all_ids: set[Hashable], following: list[list[int]]
) -> Iterator[tuple[int, tuple[int, int]]]:
    place = {link: a for a, link in enumerate(links.ids)}
    has_node = normal(table.name_of("node")) not in ("", "id")
    via = table.ids("node", optional=True) if has_node else []
    for row, ends in enumerate(zip(table.ids("from_link"), table.ids("to_link"), strict=True)):
        for link in (a for a in ends if a not in place and a not in all_ids):
            table.fail(row, f"the network has no link with id {link!r}")
        # The id of a two-way link stands for whichever direction makes the turn.
        ways = [[place[i] for i in (a, f"{a}:back") if i in place] for a in ends]
        joined = [(a, b) for a, b in product(*ways) if b in following[a]]
        fits = [(a, b) for a, b in joined if not via or via[row] in (links.ends[a], *cells.MISSING)]
        if len(fits) > 1 and fits[0] != (ways[0][0], ways[1][0]):
            table.fail(row, "this turn could be at either end: add a column node")
        if not fits and all(ways):
            table.fail(row, f"link {ends[1]} does not start where link {ends[0]} ends")
        yield from ((row, turn) for turn in fits[:1])


def _style(links: Table, table: Table) -> str:
    """How to read a table of movements; nothing for a plain table of turns."""
    if table.reading.movements or normal(table.name_of("from_link")) != "iblinkid":
        return table.reading.movements or ""
    if links.has("peak_factor") or links.has("vdf_length_mi"):
        return "taplite"
    return "complete" if table.has("type") else "partial"


def _penalties(table: Table, time_unit: str, style: str, restricts: bool) -> Floats:
    """In the network's unit of time. GMNS states seconds. A restriction without one is a ban."""
    bans = cells.INFINITE | (cells.BLANK if restricts else set())
    banned = np.array([text.casefold() in bans for text in table.text("penalty")], bool)
    penalty = np.full(len(table), np.inf)
    penalty[~banned] = table.select(np.flatnonzero(~banned)).numbers(
        "penalty", 0 if style or table.has("uses") else None
    )
    if style == "taplite":
        table.ledger.use("penalty", rule=f"a ban from {TAPLITE_BAN} on")
        if penalty.any() and table.reading.movements is None:
            table.note(
                f"as in TAPLite, a penalty of {TAPLITE_BAN} or more is a ban and a smaller one "
                "costs nothing. Set movements to taplite, partial or complete."
            )
        return np.where(penalty >= TAPLITE_BAN, np.inf, 0.0)
    stated = unit_in(table.name_of("penalty"))
    unit = stated if stated in units.MINUTES else "s" if style else time_unit
    table.ledger.use("penalty", unit=unit)
    return penalty * (units.MINUTES[unit] / units.MINUTES[time_unit])


def _unlisted(table: Table, style: str, found: Penalties, following: list[list[int]]) -> Penalties:
    """A complete list of movements bans the others from the same approach."""
    others = [(a, b) for a in dict.fromkeys(a for a, _ in found) for b in following[a]]
    others = [turn for turn in others if turn not in found]
    if others and style in ("complete", "partial") and table.reading.movements is None:
        fate = "banned" if style == "complete" else "allowed"
        table.note(
            f"{len(others):,} turns that it does not list from these approaches are {fate}. Set "
            "movements to complete to ban them, or to partial to allow them."
        )
    return dict.fromkeys(others, np.inf) if style == "complete" else {}
