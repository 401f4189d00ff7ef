"""The arguments that blocks share: lists of links, and values by link."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cache, partial
from itertools import product
from math import isclose, isfinite
from typing import Any, TypeAlias, cast

from pyomo.core.expr.numvalue import NumericValue

from tollset.errors import InputError
from tollset.labels import Key, is_mapping
from tollset.models.base import Expression, Model
from tollset.network.network import LinkRef
from tollset.network.supernetwork.index import BEYOND_LINKS, SAME, Area, Site
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import Journey, Turn
from tollset.tables.tolls import frame_tolls

Links = Iterable[LinkRef] | None
# A Pyomo parameter can be changed later.
Value: TypeAlias = float | NumericValue
PerLink: TypeAlias = Value | Mapping[LinkRef, Value]
# A period, a class or mode, and a site.
TollKey: TypeAlias = tuple[str | None, str | None, Site]


def site_key(model: Model, reference: Any) -> Site:
    """A link's id, a listed turn, a journey or an area's name."""
    s = model.supernetwork
    if isinstance(reference, Turn):
        turn = Turn(model.network.link(reference.from_link), model.network.link(reference.to_link))
        if turn not in s.index.site_position:
            raise InputError(f"the {turn} is banned or not listed: list it in the network's turns")
        return turn
    if isinstance(reference, Journey):
        if not s.index.journeys:
            raise InputError(f"the {reference} needs a study with a toll_road")
        if reference not in s.index.site_position:
            raise InputError(
                f"there is no {reference}: study.journeys lists those of the toll road"
            )
        return reference
    if isinstance(reference, str) and reference in s.index.areas:
        return Area(reference)
    return model.network.link(reference)


def link_ids(model: Model, links: Links, sites: bool = False) -> list[Hashable]:
    """Ids for links given by id or by (from, to), and perhaps other `sites`; all links for None."""
    if links is None:
        return list(model.network.link_ids)
    if isinstance(links, str) or not isinstance(links, Iterable):
        raise InputError(f"links must be a list, such as [{links!r}]")
    found: dict[Hashable, None] = {}
    for reference in links:
        if (link := site_key(model, reference)) in found:
            raise InputError(f"link {link} is listed twice")
        if not sites and isinstance(link, BEYOND_LINKS):
            raise InputError(f"{link} is no link, and only links can stand here")
        found[link] = None
    if not found:
        raise InputError("the list of links is empty")
    return list(found)


def per_link(
    model: Model, values: PerLink, links: Links = None, sites: bool = False
) -> dict[Site, Expression]:
    """A value by link id, from one value for all `links` or from a mapping or Series."""
    if not is_mapping(values):
        return dict.fromkeys(link_ids(model, links, sites), checked(values))
    if links is not None:
        raise InputError("give the links either as a list or as the keys of the values, not both")
    given = list(cast(Mapping[LinkRef, float], values).items())
    ids = link_ids(model, [link for link, _ in given], sites) if given else []
    return {a: checked(value) for a, (_, value) in zip(ids, given, strict=True)}


def per_site(model: Model, values: PerLink, links: Links = None) -> dict[Site, Expression]:
    """The same, where turns and areas may stand among the links."""
    return per_link(model, values, links, sites=True)


def toll_values(model: Model, tolls: Any) -> dict[TollKey, Expression]:
    """Given tolls by (period, group of payers, site). See `Study.evaluate` for their forms."""
    if not is_mapping(tolls):
        raise InputError("tolls must be a mapping or a Series, such as {link: toll}")
    s, stated = model.supernetwork, dict[Site, dict[Key, Expression]]()
    for key, place, toll in s.labels.flattened(tolls, partial(frame_tolls, s=s)):
        if key in (own := stated.setdefault(site := _site_of(model, place), {})):
            raise InputError(f"the toll on {site} is given twice")
        own[key] = checked(toll)
    found, applying = dict[TollKey, Expression](), cache(partial(_applying, s))
    for site, own in stated.items():
        for (period, group), payers in applying(tuple(own)).items():
            paid = {label: own[keys[0]] for label, keys in payers.items() if keys}
            for label, key in ((name, key) for name in paid for key in payers[name][1:]):
                if not _is_same(own[key], paid[label]):
                    both = f"{payers[label][0]} and for {key}"
                    raise InputError(f"the toll on {site} is given for {both}: give one for both")
            first, *others = paid.values()
            if len(paid) == len(payers) and all(_is_same(first, other) for other in others):
                found[period, group, site] = first
            else:
                # A class that shares its toll with others is named by its layers.
                found |= {(period, label, site): toll for label, toll in paid.items()}
    return found


def _is_same(one: Expression, other: Expression) -> bool:
    are_numbers = isinstance(one, float) and isinstance(other, float)
    return one is other or (are_numbers and isclose(one, other, rel_tol=SAME))


def _applying(s: Supernetwork, keys: tuple[Key, ...]) -> dict[Any, dict[str, list[Key]]]:
    """By period and group of payers, and then for each of those: the most specific of the keys."""
    index, found = s.index, {}
    when = {key: [key.period] if key.period else index.periods for key in keys}
    reach = {key: set(product(when[key], _payers(s, key.user_class))) for key in keys}

    def is_closer(one: Key, other: Key) -> bool:
        return reach[one] < reach[other] or (one != other and other.covers(one))

    for period in index.periods:
        for group, layers in zip(index.toll_groups or [None], index.payers, strict=True):
            fitting = {
                index.layers[k].label: [n for n in keys if (period, k) in reach[n]] for k in layers
            }
            if any(fitting.values()):
                found[period, group] = {
                    label: [key for key in own if not any(is_closer(other, key) for other in own)]
                    for label, own in fitting.items()
                }
    return found


def _payers(s: Supernetwork, name: str | None) -> set[int]:
    """The layers that a class or mode stands for. Without a name, drivers pay."""
    driving = {k for k, layer in enumerate(s.index.layers) if layer.drives}
    layers = driving if name is None else set(s.index.layers_named(name))
    if not (paying := {k for k in layers & driving or layers if not s.index.layers[k].exempt}):
        raise InputError(f"the class {name} is exempt from tolls")
    return paying


def _site_of(model: Model, reference: Any) -> Site:
    is_turn = isinstance(reference, tuple) and len(reference) == 2
    if is_turn and Turn(*reference) in model.supernetwork.index.site_position:
        if reference in zip(*model.network.ends(), strict=True):
            raise InputError(f"{reference} could be a turn or a link: give a Turn or a link's id")
        reference = Turn(*reference)
    return site_key(model, reference)


def weights_by_link(model: Model, links: Any) -> dict[Site, Expression]:
    """From a list of links, each of weight 1, or from a mapping or Series of weights."""
    if not is_mapping(links) or not len(links):
        return per_site(model, 1, links)
    # A Series may be a column of ids. Only one of floats or with repeats is surely not.
    if hasattr(links, "dtype") and links.dtype.kind not in "fb" and links.is_unique:
        if links.name in ("link", "link_id") or links.dtype.kind not in "iu":
            return per_site(model, 1, links.tolist())
        named = links.name is not None or links.tolist() == links.index.tolist()
        if named and links.isin(model.network.link_ids).all():
            raise InputError(
                "this Series could hold link ids or weights by link: pass series.tolist() for "
                "ids, or series.to_dict() for weights"
            )
    return per_site(model, links)


def checked(number: Any) -> Expression:
    """A finite number, or a Pyomo parameter that can be changed later."""
    if hasattr(number, "is_potentially_variable"):
        return number
    try:
        if not isinstance(number, str) and isfinite(number):
            return float(number)
    except TypeError:
        pass
    raise InputError(f"{number!r} is not a finite number")


def constant(number: Any) -> Expression:
    """The same, where a variable cannot stand."""
    if hasattr(number, "is_potentially_variable") and number.is_potentially_variable():
        raise InputError(f"{number} is a variable, and only a number or a parameter can stand here")
    return checked(number)


def limits_of(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Either may be None."""
    lower, upper = (None if side is None else checked(side) for side in (lower, upper))
    if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
        raise InputError(f"lower is {lower:g}, which is above upper, {upper:g}")
    return lower, upper
