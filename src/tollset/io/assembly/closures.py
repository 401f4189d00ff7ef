"""The links that the traffic may not use: those for other uses, and those that are closed."""

import re
from collections.abc import Mapping

import numpy as np

from tollset.errors import listing
from tollset.io.formats.graphs import NOT_ROADS
from tollset.network.arrays import Flags
from tollset.network.roads import CARS, GROUPS, NOBODY, Uses, words
from tollset.tables import cells
from tollset.tables.options import normal
from tollset.tables.table import Table

NOT_CARS = NOT_ROADS | {
    *("walk", "ped", "foot", "bike", "bicycle", "bus", "rail", "railway", "transit", "tram"),
    *("truck", "trucks", "hgv", "lorry", "hov", "hov2", "hov3", "hov3+", "taxi", "emergency"),
    *("ferry", "aeroway", "parking", "shoulder", "closed", NOBODY),
}
# The usual codes of cars: in the letters of AequilibraE and Emme, and among Visum's systems.
CAR_LETTER, CAR_SYSTEMS = "c", {"c", "pkw"}
ZERO = re.compile(r"0+([.,]0*)?")


def _is_visums(table: Table) -> bool:
    return normal(table.name_of("uses")) == "tsysset"


def with_stated_uses(table: Table) -> Table:
    """A blank list of uses is open to all, but in Visum's tables to nobody."""
    if not table.has("uses"):
        return table
    blank = NOBODY if _is_visums(table) else ""
    texts = [blank if text in cells.MISSING else text for text in table.peek("uses")]
    return table.with_cells(table.find("uses")[0], texts)


def uses_of(table: Table, groups: Mapping[str, str]) -> Uses:
    """Lists are of letters if they hold no known words, and the column or the option says so."""
    texts, asked = set(table.peek("uses")) - {NOBODY}, table.reading.uses
    known = CARS | NOT_CARS | {name.casefold() for name, uses in groups.items() if len(uses) != 1}
    unparted = not any(re.search(r"\w\W+\w", text) for text in texts)
    by_letter = normal(table.name_of("uses")) == "modes" or (
        bool(asked) and all(len(use) == 1 for use in asked or ()) and unparted
    )
    by_letter &= not _is_visums(table) and not any(map(str.isdigit, texts))
    return Uses(groups, by_letter and not set().union(*map(words, texts)) & known)


def for_traffic(table: Table, uses: Uses) -> Flags:
    """The rows that allow cars, or one of the option `uses`."""
    texts, asked, name = table.text("uses"), table.reading.uses, table.name_of("uses")
    cars = [CAR_LETTER] if uses.letters else CARS | (CAR_SYSTEMS if _is_visums(table) else set())
    barred = uses.barring(texts, cars if asked is None else asked)
    if asked is None:
        others = NOT_CARS | {group.casefold() for group in {**GROUPS, **uses.groups}}
        # Codes mean nothing by themselves, but where some row has the cars' the others do not.
        coded = (uses.letters or _is_visums(table)) and bool(set(texts) - barred - {""})
        if unknown := {text for text in barred if not (coded or uses.named(text) <= others)}:
            table.note(
                f"links whose {name} is {listing(sorted(unknown))} are taken to be open to cars. "
                "Set uses to those of the traffic."
            )
        if barred := barred - unknown:
            table.note(
                f"{sum(text in barred for text in texts):,} links that cars may not use are left "
                f"out ({name} is {listing(sorted(barred))}). Set uses to those of the traffic."
            )
    if barred:
        table.ledger.use("uses", rule=f"leaving out {listing(sorted(barred))}")
    return np.array([text not in barred for text in texts], bool)


def is_zero(table: Table, field: str) -> Flags:
    return np.array([bool(ZERO.fullmatch(text)) for text in table.peek(field)], bool)


def closed(table: Table, connectors: Flags, lanes_close: bool) -> Flags:
    """Links with an infinite time, with neither a time nor a capacity, or without lanes."""
    time = [text.casefold() for text in table.peek("free_time")]
    no_capacity, no_lanes, no_speed = (is_zero(table, f) for f in ("capacity", "lanes", "speed"))
    no_time = np.array([not text for text in time], bool) & (no_speed | (not table.has("speed")))
    causes = {
        "an infinite time": np.array([text in cells.INFINITE for text in time], bool),
        "neither a time nor a capacity": no_time & no_capacity & table.has("free_time"),
    }
    # A column of nothing but zeros was never filled in.
    if not no_lanes.all() and (no_lanes := no_lanes & ~connectors).any():
        name = table.name_of("lanes")
        if lanes_close:
            table.column("lanes")
            causes[f"0 {name} (list {name} in ignore to keep them open)"] = no_lanes
        else:
            table.note(f"links with 0 {name} stay open, since this format has no lanes.")
    for cause, links in causes.items():
        if links.any():
            table.reading.log.notes.append(
                f"{table.where(int(links.argmax()))}: {links.sum():,} links, the first here, are "
                f"closed and left out, for they have {cause}."
            )
    return np.any(list(causes.values()), axis=0)
