"""The arguments that blocks share: lists of links, and values by link."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import product
from math import isfinite
from typing import Any, TypeAlias, cast

from pyomo.core.expr.numvalue import NumericValue

from tollset.errors import InputError, listing
from tollset.models.base import Model
from tollset.models.sites import Expression
from tollset.network.network import LinkRef
from tollset.network.supernetwork.index import BEYOND_LINKS, Area, Site
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.toll_points import SAME
from tollset.network.turns import Journey, Turn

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
    if not is_by_link(values):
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
    """Given tolls by (period, class or mode, site). See `Study.evaluate` for their forms."""
    if not is_by_link(tolls):
        raise InputError("tolls must be a mapping or a Series, such as {link: toll}")
    s, found = model.supernetwork, dict[TollKey, Expression]()
    periods = s.index.periods if s.parts else ()

    def is_label(name: object) -> bool:
        return isinstance(name, str) and (name in periods or bool(s.index.layers_named(name)))

    def add(keys: list[Any], toll: Any) -> None:
        if hasattr(toll, "columns") and not all(map(is_label, toll)):
            toll = _toll_columns(s, toll)
        if is_by_link(toll):
            for key, own in toll.items():
                add([*keys, *_labels_apart(key, is_label)], own)
            return
        labels, places = ([k for k in keys if is_label(k) is wanted] for wanted in (True, False))
        when, who = ([k for k in labels if (k in periods) is wanted] for wanted in (True, False))
        if len(places) > 1:
            what = "a class or a period" if periods else "a class"
            raise InputError(f"neither {places[0]!r} nor {places[1]!r} is {what} of the study")
        if not places or len(when) > 1 or len(who) > 1:
            raise InputError(f"the toll for {listing(keys)} needs one site, period and class")
        site, payers = _site_of(model, places[0]), _payers(s, who[0] if who else None)
        for key in product(when or s.index.periods, payers, [site]):
            if key in found:
                raise InputError(f"the toll on {site} is given twice")
            found[key] = checked(toll)

    add([], tolls)
    return found


def _labels_apart(key: Any, is_label: Callable[[object], bool]) -> list[Any]:
    """The names of a period and a class at the start of a tuple, and then the rest of it."""
    if not (isinstance(key, tuple) and len(key) > 1 and is_label(key[0])):
        return [key]
    return [key[0], *_labels_apart(key[1] if len(key) == 2 else key[1:], is_label)]


def _site_of(model: Model, reference: Any) -> Site:
    is_turn = isinstance(reference, tuple) and len(reference) == 2
    if is_turn and Turn(*reference) in model.supernetwork.index.site_position:
        if reference in zip(*model.network.ends(), strict=True):
            raise InputError(f"{reference} could be a turn or a link: give a Turn or a link's id")
        reference = Turn(*reference)
    return site_key(model, reference)


def _toll_columns(s: Supernetwork, table: Any, suffix: str = "") -> Any:
    """From a result's `links`. Where tolls differ by period or class, `toll` is only a mean."""
    index, toll = s.index, f"toll{suffix}"
    if "entry" in table and "exit" in table:
        table = table.set_axis(list(map(Journey, table["entry"], table["exit"])))
    if (labels := [name for name in ("period", "class") if name in table]) and "toll" in table:
        return _rows_of_tolls(table, labels)
    if s.parts and not suffix and all(f"toll_{name}" in table for name in index.periods):
        return {name: _toll_columns(s, table, f"_{name}") for name in index.periods}
    names = {
        g: f"toll_{index.layers[own[0]].label}{suffix}" for g, own in index.toll_groups.items()
    }
    if names and all(name in table for name in names.values()):
        pay = {group: index.layers[own[0]].pays for group, own in index.toll_groups.items()}
        return {group: table[name] / pay[group] for group, name in names.items()}
    if toll not in table:
        raise InputError("the table that is given as tolls lacks the column toll")
    paid = [table[name] for c in index.labels if (name := f"toll_{c}{suffix}") in table]
    pays = [
        index.layers[own[0]].pays for c, own in index.labels.items() if f"toll_{c}{suffix}" in table
    ]
    paid = [
        own / multiple for own, multiple in zip(paid, pays, strict=True) if own.any() and multiple
    ]
    if any(((own - table[toll]).abs() > SAME * own.abs()).any() for own in paid):
        raise InputError("this table has tolls by class: give the study tolls_by_class=True")
    return table[toll]


def _rows_of_tolls(table: Any, labels: list[str]) -> dict[Any, Any]:
    """From a row for each toll. One without a period or a class is for all."""
    sites, found = table.get("link", table.index), {}
    for *names, site, toll in zip(
        *(table[name] for name in labels), sites, table["toll"], strict=True
    ):
        key = (*(name for name in names if isinstance(name, str) and name), site)
        if key in found:
            raise InputError(f"the toll on {site} is given twice")
        found[key] = toll
    return {key if len(key) > 1 else key[0]: toll for key, toll in found.items()}


def _payers(s: Supernetwork, name: str | None) -> list[str | None]:
    """The groups of tolls that a class or mode stands for. Without a name, drivers pay."""
    driving = {k for k, layer in enumerate(s.index.classes) if layer.drives}
    layers = driving if name is None else set(s.index.layers_named(name))
    layers = {k for k in layers & driving or layers if not s.index.classes[k].exempt}
    if name is not None and not layers:
        raise InputError(f"the class {name} is exempt from tolls")
    groups: list[str | None] = [g for g, own in s.index.toll_groups.items() if layers >= set(own)]
    if name is None or groups:
        return groups or [None]
    # A class that shares its toll with others is named by its layers.
    return list(dict.fromkeys(s.index.classes[k].label for k in sorted(layers)))


def weights_by_link(model: Model, links: Any) -> dict[Site, Expression]:
    """From a list of links, each of weight 1, or from a mapping or Series of weights."""
    if not is_by_link(links) or not len(links):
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


def is_by_link(values: Any) -> bool:
    """Pyomo's scalar parameters have items too."""
    return hasattr(values, "items") and not hasattr(values, "is_potentially_variable")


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
