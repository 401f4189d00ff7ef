"""Possible futures. Each is a study's network and travellers with some changes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from tollset.errors import InputError, listing
from tollset.network.arrays import Floats, Ints, place_among
from tollset.network.delays import combined
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.supernetwork.layers import demands_of
from tollset.network.supernetwork.steps import all_trips, build
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Name, Travellers, require_distinct_names
from tollset.typed import Amount, Positive, require, typed

MOST_CASES = 100_000
FACTORS = "scale", "value_of_time", "elasticity"
BY_LINK = "fixed_cost", "capacity", "length"
# Probabilities that were rounded to six decimals still add up.
ROUNDED = 1e-5


@typed
@dataclass(frozen=True, eq=False)
class Case:
    """One possible future. The same tolls must meet the goals in all of a study's cases.

    Attributes:
        name: as results call it.
        probability: its weight in expectations. Those of all cases add up to 1.
        scale: a factor on all trips.
        demand: trips in place of the network's, in any form that `read_network` takes; or a
            mapping of these by period or by class.
        network: an edited copy of the study's network. A link that it lacks is closed.
        value_of_time: a factor on every value of time.
        elasticity: a factor on every elasticity of demand.

    >>> cases = [tollset.Case("low", 0.5, scale=0.5), tollset.Case("high", 0.5, scale=1.5)]
    >>> tollset.Study(tollset.example("braess"), cases=cases).evaluate({}).cases.trips.tolist()
    [3.0, 9.0]
    """

    name: Name
    probability: Amount
    scale: Positive = 1.0
    demand: Any = None
    network: Network | None = None
    value_of_time: Positive = 1.0
    elasticity: Amount = 1.0

    @classmethod
    @typed
    def draw(
        cls,
        count: Annotated[int, Field(ge=1, le=MOST_CASES)],
        seed: Annotated[int, Field(ge=0)],
        **distributions: Any,
    ) -> list[Self]:
        """Equally likely cases, named from `draw_1`. Their factors are drawn independently.

        Args:
            count: how many.
            seed: the same seed gives the same cases.
            **distributions: for any of `scale`, `value_of_time` and `elasticity`, a SciPy
                distribution or a number.

        >>> import scipy.stats
        >>> cases = tollset.Case.draw(4, seed=1, scale=scipy.stats.uniform(0.8, 0.4))
        >>> cases[0].name, cases[0].probability
        ('draw_1', 0.25)
        """
        if strays := [name for name in distributions if name not in FACTORS]:
            raise InputError(f"{listing(strays)} cannot be drawn: choose among {listing(FACTORS)}")
        # Each factor has a stream of its own, so that adding one leaves the others' draws.
        streams = dict(zip(FACTORS, np.random.default_rng(seed).spawn(len(FACTORS)), strict=True))
        drawn = {k: _drawn(k, given, count, streams[k]) for k, given in distributions.items()}
        factors: list[dict[str, Any]] = [{k: v[n] for k, v in drawn.items()} for n in range(count)]
        return [cls(f"draw_{n}", 1 / count, **own) for n, own in enumerate(factors, 1)]

    @property
    def has_only_factors(self) -> bool:
        return self.demand is None and self.network is None


def _drawn(name: str, given: Any, count: int, random: np.random.Generator) -> list[float]:
    try:
        if hasattr(given, "rvs"):
            values = given.rvs(size=count, random_state=random)
        else:
            values = given.sample(count, rng=random) if hasattr(given, "cdf") else [given] * count
    except (TypeError, ValueError) as error:
        raise InputError(f"the distribution of {name} cannot be drawn from: {error}") from error
    kind = Amount if name == "elasticity" else Positive
    return [require(f"each draw of {name}", value, kind) for value in values]


def require_cases(cases: Sequence[Case], travellers: Travellers) -> None:
    if len(cases) > MOST_CASES:
        raise InputError(f"a study takes at most {MOST_CASES:,} cases")
    require_distinct_names(travellers, (case.name for case in cases))
    for case in cases:
        if case.elasticity != 1 and not travellers.elastic:
            raise InputError(f"case {case.name} changes the elasticity, but demand is not elastic")
    if cases and abs((total := sum(case.probability for case in cases)) - 1) > ROUNDED:
        raise InputError(f"the cases' probabilities add up to {total:.10g}, not to 1")


def in_case(base: Supernetwork, case: Case) -> Supernetwork:
    """A case holds its demand as a `Demand` by period and class, with None for "no particular"."""
    if case.has_only_factors and all(getattr(case, name) == 1 for name in FACTORS):
        return base
    network, travellers = base.network, base.travellers
    if case.network is not None:
        network, travellers = _with_roads(network, travellers, case.network)
    network, travellers = scaled(*_with_demand(network, travellers, case.demand or {}), case.scale)
    if (elastic := travellers.elastic) and case.elasticity != 1:
        e = elastic.elasticity
        e = (
            {k: case.elasticity * v for k, v in e.items()}
            if isinstance(e, dict)
            else case.elasticity * e
        )
        travellers = replace(travellers, elastic=replace(elastic, elasticity=e))
    if (worth := case.value_of_time) != 1:
        classes = [
            replace(c, value_of_time=worth * (c.value_of_time or 1)) for c in travellers.classes
        ]
        modes = travellers.modes
        if modes and not classes:
            modes = replace(modes, value_of_time=worth * (modes.value_of_time or 1))
        travellers = replace(travellers, classes=tuple(classes), modes=modes, worth=worth)
    if base.listed is not None and not case.has_only_factors:
        _require_same_routes(base, all_trips(network, travellers), travellers, case)
    try:
        return build(network, travellers, base.listed, base.added)
    except InputError as error:
        raise InputError(f"case {case.name}: {error}") from None


def _require_same_routes(base: Supernetwork, trips: Network, own: Travellers, case: Case) -> None:
    if not trips.demand.has_pairs_of(all_trips(base.network, base.travellers).demand):
        raise InputError(f"case {case.name}: with listed routes, all cases need the same OD pairs")
    if own.closed:
        raise InputError(
            f"case {case.name}: with listed routes, all cases need the same links. Give a closed "
            "one a very long free_time instead"
        )


def scaled(network: Network, travellers: Travellers, factor: float) -> tuple[Network, Travellers]:
    """With a factor on all trips."""
    if (modes := travellers.modes) and modes.public_trips is not None:
        public = {key: own.scaled(factor) for key, own in modes.public_trips.items()}
        travellers = replace(travellers, modes=replace(modes, public_trips=public))
    return with_each_demand(network, travellers, lambda own: own.scaled(factor))


def with_each_demand(
    network: Network, travellers: Travellers, change: Callable[[Demand], Demand]
) -> tuple[Network, Travellers]:
    """That of the network, and those that classes and periods have of their own."""
    classes = (
        c if c.demand is None else replace(c, demand=change(c.demand)) for c in travellers.classes
    )
    periods = (
        replace(p, demand=p.demand and {k: change(own) for k, own in p.demand.items()})
        for p in travellers.periods
    )
    travellers = replace(travellers, classes=tuple(classes), periods=tuple(periods))
    return replace(network, demand=change(network.demand)), travellers


def _with_demand(
    network: Network, travellers: Travellers, given: Mapping[tuple[Any, Any], Any]
) -> tuple[Network, Travellers]:
    def of(period: str | None) -> dict[str | None, Any]:
        return {who: demand for (when, who), demand in given.items() if when == period}

    network = replace(network, demand=of(None).get(None, network.demand))
    classes = travellers.classes
    if of(None).keys() - {None}:
        usual = dict(zip((c.name for c in classes), demands_of(network, classes), strict=True))
        classes = tuple(replace(c, share=None, demand=(usual | of(None))[c.name]) for c in classes)
    periods = (replace(p, demand=(p.demand or {}) | of(p.name)) for p in travellers.periods)
    return network, replace(travellers, classes=classes, periods=tuple(periods))


def _with_roads(base: Network, travellers: Travellers, own: Network) -> tuple[Network, Travellers]:
    """The study's links at a case's costs. Its edits and a period's multiply."""
    at = np.array([base.position(a) for a in own.link_ids], int)
    closed = [base.link_ids[a] for a in np.setdiff1d(np.arange(len(base.link_ids)), at)]
    whole = on_links_of(base, own, at)
    periods = (
        p if p.network is None else replace(p, network=_both(base, whole, p.network))
        for p in travellers.periods
    )
    return whole, replace(travellers, closed=closed, periods=tuple(periods))


def on_links_of(base: Network, own: Network, at: Ints) -> Network:
    """`own` with all the links of `base`, in their order. Its own stand `at` these positions."""

    def placed(usual: Floats, given: Floats) -> Floats:
        found = usual.copy()
        found[..., at] = given
        return found

    if np.array_equal(at, np.arange(len(base.link_ids))):
        return replace(own, demand=base.demand)
    arrays: dict[str, Any] = {
        name: placed(getattr(base, name), getattr(own, name)) for name in BY_LINK
    }
    return replace(base, delay=combined(placed, base.delay, own.delay), **arrays)


def _both(base: Network, case: Network, period: Network) -> Network:
    def product(usual: Floats, one: Floats, other: Floats) -> Floats:
        both = np.divide(one * other, usual, out=1.0 * (one + other), where=usual != 0)
        return np.where(one == usual, other, np.where(other == usual, one, both))

    networks = base, case, period
    arrays: dict[str, Any] = {
        name: product(*(getattr(own, name) for own in networks)) for name in BY_LINK
    }
    return replace(period, delay=combined(product, *(own.delay for own in networks)), **arrays)


def require_like(base: Network, own: Network, may_close: bool) -> None:
    """An edited copy may differ in its costs, and not in where its links lead."""
    ours, theirs = (dict.fromkeys(zip(n.link_ids, *n.ends(), strict=True)) for n in (base, own))
    if new := [a for a, *ends in theirs if (a, *ends) not in ours]:
        raise InputError(
            f"its network has other links than the study's: link {listing(new)} is new"
        )
    if not may_close and (lost := [a for a, *ends in ours if (a, *ends) not in theirs]):
        raise InputError(
            f"its network has other links than the study's: link {listing(lost)} is missing. To "
            "shut a link in a period, list it as closed"
        )
    same = zip(base.layout()[2:], own.layout()[2:], strict=True)
    if (base.node_ids, base.zones.ids) != (own.node_ids, own.zones.ids) or not all(
        np.array_equal(*pair) for pair in same
    ):
        raise InputError("its network has other nodes or zones than the study's")
    at, turns = np.array([base.position(a) for a in own.link_ids]), base.listed_turns
    kept = turns.moved(place_among(at, np.arange(len(ours))))
    in_order = np.array_equal(at, np.arange(len(ours)))
    # Penalties may differ, but not the turns that have a toll and a flow.
    one, other = (t.permitted if in_order else t for t in (kept, own.listed_turns))
    if len(kept) != len(own.listed_turns) or not all(
        np.array_equal(getattr(one, name), getattr(other, name))
        for name in ("from_link", "to_link", "penalty")[: 3 - in_order]
    ):
        raise InputError("its network has other turns than the study's")
