"""Two names that format 1 gave a meaning. They keep it, with a note that names the typed way."""

from typing import Any

import pyomo.core as pyo

from tollset.models.base import Model, active
from tollset.models.declarations import Expense
from tollset.notes import Note, note


def listed_links(block: Model, notes: list[Note]) -> Any:
    """The set `links` beside an objective over flows, if there is one."""
    links = getattr(block, "links", None)
    if getattr(links, "ctype", pyo.Set) not in (pyo.Set, pyo.RangeSet, pyo.SetOf) or links is None:
        return None
    notes.append(note("links_by_name", block=block))
    return links


def expenses(actions: Model, notes: list[Note]) -> list[Any]:
    """The plain expressions that are called `expense`."""
    named = (e for e in active(actions, pyo.Expression) if e.local_name == "expense")
    found = [e for e in named if not isinstance(e, Expense)]
    notes += [note("expense_by_name", expression=e) for e in found]
    return found
