"""Two names that format 1 gave a meaning. They keep it, with a note that names the typed way."""

from typing import Any

import pyomo.core as pyo

from tollset.models.base import Model, active
from tollset.models.declarations import Expense


def listed_links(block: Model, notes: list[str]) -> Any:
    """The set `links` beside an objective over flows, if there is one."""
    links = getattr(block, "links", None)
    if getattr(links, "ctype", pyo.Set) not in (pyo.Set, pyo.RangeSet, pyo.SetOf) or links is None:
        return None
    notes.append(
        f"{block}.links is taken as the links on which its objective sets targets. Say so with "
        "goals.Optimum(links), or rename it."
    )
    return links


def expenses(actions: Model, notes: list[str]) -> list[Any]:
    """The plain expressions that are called `expense`."""
    named = (e for e in active(actions, pyo.Expression) if e.local_name == "expense")
    found = [e for e in named if not isinstance(e, Expense)]
    notes += [
        f"{e} is added to the objective. Say so with leader.Expense, or rename it." for e in found
    ]
    return found
