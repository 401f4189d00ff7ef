"""The arguments that blocks share: lists of links, and values by link."""

from collections.abc import Hashable, Iterable, Mapping
from math import isfinite
from typing import Any, cast

from tollset.errors import InputError
from tollset.models.base import Model
from tollset.network.network import LinkRef

Links = Iterable[LinkRef] | None
PerLink = float | Mapping[LinkRef, float]


def link_ids(model: Model, links: Links) -> list[Hashable]:
    """Ids for links given by id or by (from, to); every link for None."""
    if links is None:
        return list(model.network.link_ids)
    if isinstance(links, str) or not isinstance(links, Iterable):
        raise InputError(f"links must be a list, such as [{links!r}]")
    found: dict[Hashable, None] = {}
    for reference in links:
        if (link := model.network.link(reference)) in found:
            raise InputError(f"link {link} is listed twice")
        found[link] = None
    if not found:
        raise InputError("the list of links is empty")
    return list(found)


def per_link(model: Model, values: PerLink, links: Links = None) -> dict[Hashable, Any]:
    """A value by link id, from one value for all `links` or from a mapping or Series."""
    if not is_by_link(values):
        return dict.fromkeys(link_ids(model, links), checked(values))
    if links is not None:
        raise InputError("give the links either as a list or as the keys of the values, not both")
    given = list(cast(Mapping[LinkRef, float], values).items())
    ids = link_ids(model, [link for link, _ in given]) if given else []
    return {a: checked(value) for a, (_, value) in zip(ids, given, strict=True)}


def weights_by_link(model: Model, links: Any) -> dict[Hashable, Any]:
    """From a list of links, each of weight 1, or from a mapping or Series of weights."""
    if not is_by_link(links):
        return per_link(model, 1, links)
    # A Series may be a column of ids. Only one of floats or with repeats is surely not.
    if hasattr(links, "dtype") and links.dtype.kind not in "fb" and links.is_unique:
        if links.name in ("link", "link_id") or links.dtype.kind not in "iu":
            return per_link(model, 1, links.tolist())
        named = links.name is not None or links.tolist() == links.index.tolist()
        if named and links.isin(model.network.link_ids).all():
            raise InputError(
                "this Series could hold link ids or weights by link: pass series.tolist() for "
                "ids, or series.to_dict() for weights"
            )
    return per_link(model, links)


def is_by_link(values: Any) -> bool:
    """Pyomo's scalar parameters have items too."""
    return hasattr(values, "items") and not hasattr(values, "is_potentially_variable")


def checked(number: Any) -> Any:
    """A finite number, or a Pyomo parameter that can be changed later."""
    if hasattr(number, "is_potentially_variable"):
        return number
    try:
        if not isinstance(number, str) and isfinite(number):
            return float(number)
    except TypeError:
        pass
    raise InputError(f"{number!r} is not a finite number")
