"""Supernetworks that follow from a study's: its cases, its variants, and its trips as given.

In the last, all trips are made in the number, the period and the mode that were given. It has the
same arcs and loads as the one in which travellers choose these, so the two share their costs and
their routes. Its equilibrium is the base that those choices are anchored to.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from tollset.errors import InputError, listing
from tollset.network.arrays import Flags, Floats, Ints, offsets, owners, place_among
from tollset.network.delays import combined
from tollset.network.network import Network
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.roads import Uses
from tollset.network.supernetwork.steps import all_trips, build, with_blocks, with_each_block
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Name, Supply, Travellers, require_distinct_names
from tollset.network.turns import Turns
from tollset.typed import Amount, Positive, require, typed

MOST_CASES = 100_000
FACTORS = "scale", "value_of_time", "elasticity"
BY_LINK = "fixed_cost", "capacity", "length"
# What a variant may change in a class: where it may drive, and what it pays.
TERMS = "links", "exempt", "pays", "existing_tolls"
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
    """A case's `demand` holds the blocks that it replaces in the table of trips."""
    if case.has_only_factors and all(getattr(case, name) == 1 for name in FACTORS):
        return base
    network, travellers = base.network, base.travellers
    if case.network is not None:
        network, travellers = _with_edits(base.supply, case.network)
    network, travellers = scaled(*with_blocks(network, travellers, case.demand or {}), case.scale)
    if (elastic := travellers.elastic) and (factor := case.elasticity) != 1:
        e = elastic.elasticity
        e = {key: factor * own for key, own in e.items()} if isinstance(e, dict) else factor * e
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
    return with_each_block(network, travellers, lambda _, own: own.scaled(factor))


def _with_edits(study: Supply, edited: Network) -> tuple[Network, Travellers]:
    """A case's network is a copy of the base's, and a variant takes the same edits."""
    usual, base = study.travellers.base or study, None
    closed = set(usual.network.link_ids) - set(edited.link_ids)
    whole = on_links_of(usual.network, edited)
    if usual is not study:
        base = _with_roads(usual, whole, closed)
        whole = carried_over(whole, usual.network, study.network)
    network, travellers, _ = _with_roads(study, whole, closed)
    return network, replace(travellers, base=base, usual=usual)


def _with_roads(study: Supply, whole: Network, closed: set[Any]) -> Supply:
    """The study's links at a case's costs. Its edits and a period's multiply."""
    periods = tuple(
        p if p.network is None else replace(p, network=_both(study.network, whole, p.network))
        for p in study.travellers.periods
    )
    shut = [a for a in study.network.link_ids if a in closed]
    return Supply(whole, replace(study.travellers, closed=shut, periods=periods), study.listed)


def carried_over(edited: Network, old: Network, new: Network) -> Network:
    """The `new` network, with the edits that were made to all the links of the `old`."""
    return _both(on_links_of(new, old), on_links_of(new, edited), new)


def on_supply(s: Supernetwork, supply: Supply) -> Supernetwork:
    """The travellers of `s`, with their trips and their bins, on other roads and tariffs."""
    ours, theirs = s.travellers, supply.travellers
    terms = {c.name: {name: getattr(c, name) for name in TERMS} for c in theirs.classes}
    travellers = replace(
        theirs,
        classes=tuple(replace(c, **terms[c.name]) for c in ours.classes),
        modes=theirs.modes
        and ours.modes
        and replace(theirs.modes, value_of_time=ours.modes.value_of_time),
        elastic=ours.elastic,
        worth=ours.worth,
        trips=ours.trips,
    )
    routes = (s.listed, s.added) if ours.generates_routes else (supply.listed, None)
    return build(replace(supply.network, demand=s.network.demand), travellers, *routes)


def _places(base: Network, own: Network) -> Ints:
    """Where each of its links stands in `base`, or -1."""
    ours, theirs = (zip(n.link_ids, *n.ends(), strict=True) for n in (base, own))
    place = {link: a for a, link in enumerate(ours)}
    return np.array([place.get(link, -1) for link in theirs], int)


def _turns_on(every: Turns, own: Network, at: Ints) -> Turns:
    """The penalties of a network whose links stand `at` these places. Elsewhere, as they are."""
    has_links = np.isin(every.from_link, at) & np.isin(every.to_link, at)
    return own.listed_turns.moved(at).among(every, np.where(has_links, 0, every.penalty))


def with_all_of(base: Network, variants: Sequence[Network]) -> Network:
    """With the turns and the uses that only its periods or cases list."""
    if not variants:
        return base
    places = {own: _places(base, own) for own in (base, *variants)}
    lists = [own.listed_turns.moved(at) for own, at in places.items()]
    keys = np.concatenate([own.from_link << 32 | own.to_link for own in lists])
    keys = keys[np.sort(np.unique(keys, return_index=True)[1])]
    every = base.listed_turns.among(Turns(keys >> 32, keys & 0xFFFFFFFF, np.zeros(len(keys))))
    banned = np.isinf([_turns_on(every, own, at).penalty for own, at in places.items()])
    every = replace(every, at_times=(banned != banned[0]).sum(axis=0) > 0)
    texts = {t for n in places if n.uses for t in (*n.details.texts("uses"), *n.uses.elsewhere)}
    uses = replace(base.uses or Uses(), elsewhere=sorted(texts)) if texts else base.uses
    return replace(base, listed_turns=every, uses=uses)


def on_links_of(base: Network, own: Network) -> Network:
    """`own` with all the links and turns of `base`, in their order."""
    at = _places(base, own)

    def placed(usual: Any, given: Any) -> Any:
        found = usual.copy()
        found[..., at[at >= 0]] = given[..., at >= 0]
        return found

    turns = _turns_on(base.listed_turns, own, at)
    uses = own.uses and replace(own.uses, elsewhere=(base.uses or own.uses).elsewhere)
    if not np.array_equal(at, np.arange(len(base.link_ids))):
        arrays = {name: placed(getattr(base, name), getattr(own, name)) for name in BY_LINK}
        blank = np.full(len(base.link_ids), None)
        columns = {
            name: placed(blank, np.fromiter(cells, object)).tolist()
            for name, cells in own.details.link_columns.items()
        }
        details = replace(base.details, link_columns=columns, roles=own.details.roles)
        delay = combined(placed, base.delay, own.delay)
        own = replace(base, delay=delay, details=details, **arrays)
    return replace(own, demand=base.demand, through=base.through, listed_turns=turns, uses=uses)


def _both(base: Network, case: Network, period: Network) -> Network:
    def product(usual: Floats, one: Floats, other: Floats) -> Floats:
        both = np.divide(one * other, usual, out=1.0 * (one + other), where=usual != 0)
        return np.where(one == usual, other, np.where(other == usual, one, both))

    def either(usual: Any, one: Any, other: Any) -> Any:
        are_numbers = all(isinstance(own, int | float) for own in (usual, one, other))
        if are_numbers and usual not in (one, other):
            return one * other / usual if usual else one + other
        return other if one == usual else one

    networks, blank = (base, case, period), [None] * len(base.link_ids)
    columns = {
        name: list(map(either, *(own.details.link_columns.get(name, blank) for own in networks)))
        for name in {**period.details.link_columns, **case.details.link_columns}
    }
    usual, one, other = (own.listed_turns.penalty for own in networks)
    penalty = np.where(one == usual, other, np.where(other == usual, one, np.maximum(one, other)))
    period = replace(
        period,
        details=replace(period.details, link_columns=columns),
        listed_turns=replace(base.listed_turns, penalty=penalty),
        uses=either(*(own.uses for own in networks)),
    )
    arrays: dict[str, Any] = {
        name: product(*(getattr(own, name) for own in networks)) for name in BY_LINK
    }
    return replace(period, delay=combined(product, *(own.delay for own in networks)), **arrays)


def require_like(base: Network, own: Network, may_close: bool) -> None:
    """An edited copy may differ in its costs, and not in where its links lead."""
    if new := list(compress(own.link_ids, _places(base, own) < 0)):
        raise InputError(
            f"its network has other links than the study's: link {listing(new)} is new"
        )
    if not may_close and (lost := list(compress(base.link_ids, _places(own, base) < 0))):
        raise InputError(
            f"its network has other links than the study's: link {listing(lost)} is missing. To "
            "shut a link in a period, list it as closed"
        )
    # Which zones routes may cross is the study's to say, if only trips show them.
    first = 2 + base.details.bars_trip_ends
    same = zip(base.layout()[first:], own.layout()[first:], strict=True)
    if (base.node_ids, base.zones.ids) != (own.node_ids, own.zones.ids) or not all(
        np.array_equal(*pair) for pair in same
    ):
        raise InputError("its network has other nodes or zones than the study's")
    # Links that were read apart from their turns would lift every ban.
    if len(own.listed_turns):
        return
    turns = _turns_on(base.listed_turns, own, _places(base, own))
    if (turns.penalty != base.listed_turns.penalty).any():
        raise InputError("its network lacks the study's turns")


# A mode that nobody takes today keeps this share, so that it has a route and a cost.
LEAST_SHARE = 1e-13
# At the start, no mode has less than e to minus this power of the other's trips.
WIDEST = 5


@dataclass(frozen=True, eq=False)
class GivenTrips:
    """Each pair of `supernetwork` is a `leg` of the `whole`, or one `mode` of it."""

    whole: Supernetwork
    supernetwork: Supernetwork
    leg: Ints
    mode: Ints

    @classmethod
    def of(cls, whole: Supernetwork, by_mode: bool = False) -> "GivenTrips":
        """A mode that has no route on a leg is left out."""
        s, index = whole.fixed_demand or whole, whole.index
        ways = 2 if by_mode and s.travellers.modes else 1
        if s.by_period is None and ways == 1:
            return cls(whole, s, s.leg_pair, 0 * s.leg_pair)
        old, order = s.graph, np.argsort(s.leg_pair, kind="stable")
        share = np.full((len(order), ways), 1 / ways)
        if ways == 2 and s.public_share is not None:
            share = np.maximum(np.column_stack([1 - s.public_share, s.public_share]), LEAST_SHARE)
        public = ~index.of_layers("drives") * (ways - 1)
        period, layer = s.copy_of(old.exit_node)
        exit_leg = s.leg_of(owners(old.exit_start), period)
        served = np.zeros(share.shape, bool)
        served[exit_leg, public[layer]] = True
        if ways == 2 and s.travellers.modes and s.travellers.modes.links is not None:
            served[:, 1] &= _rides(s)
        row, mode = np.nonzero(served[order])
        leg, number = order[row], np.full(share.shape, -1)
        number[leg, mode] = np.arange(len(leg))
        legs = replace(s.legs[leg], trips=s.legs.trips[leg] * share[leg, mode])
        # A pair's exits are in the order of their periods and modes already.
        of_exit = number[exit_leg, public[layer]]
        graph = replace(
            old,
            pair_start=offsets(
                np.bincount(old.origin[s.leg_pair[leg]], minlength=old.origin_count)
            ),
            exit_start=offsets(np.bincount(of_exit[of_exit >= 0])),
            exit_node=old.exit_node[of_exit >= 0],
            exit_arc=None if old.exit_arc is None else old.exit_arc[of_exit >= 0],
            demand=legs.loads,
        )
        first, choice_pair = number[:, 0], np.zeros(len(index), int)
        by_mode_load = np.column_stack([first, number.max(axis=1)]).ravel()
        choice_pair[index.modes] = by_mode_load[: len(np.r_[index.modes])]
        choice_pair[index.times] = first[: len(np.r_[index.times])]
        choice_pair[index.trips] = np.searchsorted(
            s.leg_pair[leg], np.r_[index.trips] - index.trips.start
        )
        if (routes := s.routes) is not None:
            own = number[s.leg_of(routes.pair, s.period_of(routes)), public[s.class_of(routes)]]
            choice_pair[index.routes], routes = own, routes.regrouped(graph, own)
        held = replace(
            s,
            graph=graph,
            routes=routes,
            pairs=legs,
            index=replace(s.index, choice_pair=choice_pair[index.choices]),
            by_period=s.by_period and (s.legs, first),
            travellers=replace(s.travellers, time_choice=None),
        )
        return cls(whole, held, leg, mode)

    @classmethod
    def today(cls, whole: Supernetwork) -> "GivenTrips":
        """With all that is observed held as it is."""
        return cls.of(whole, by_mode=whole.public_share is not None)

    def pair_of(self, routes: Routes) -> Ints:
        """The pair here of each of the whole's routes."""
        s = self.whole
        public = ~s.index.of_layers("drives")[s.class_of(routes)] * self.mode.max(initial=0)
        leg = s.leg_of(routes.pair, s.period_of(routes))
        return place_among(2 * self.leg + self.mode, 2 * leg + public)

    def released(self, routes: Routes) -> Routes:
        """These routes as those of the whole, joined by everyone who makes no trip."""
        s = self.whole
        if self.supernetwork is not (s.fixed_demand or s):
            routes = routes.regrouped(
                (s.fixed_demand or s).graph, s.leg_pair[self.leg[routes.pair]]
            )
        return s.with_stay_at_home(routes) if s.fixed_demand else routes


def in_both_modes(s: Supernetwork, cost: Floats) -> Routes | None:
    """A start at the logit shares of these costs. From no share at all, Newton's steps are tiny."""
    modes = s.travellers.modes
    if modes is None or s.has_offsets or s.fixed_demand or s.index.auxiliary:
        return None
    given = GivenTrips.of(s, by_mode=True)
    cheapest = given.supernetwork.finder.search(cost)
    by_mode = np.full((len(s.legs), 2), np.inf)
    by_mode[given.leg, given.mode] = cheapest.least
    weight = np.exp(
        -np.minimum(modes.theta * (cheapest.least - by_mode.min(axis=1)[given.leg]), WIDEST)
    )
    return given.released(cheapest.trace(np.arange(len(weight))).carrying(weight))


def _rides(s: Supernetwork) -> Flags:
    """The legs that public transport has a route for."""
    found = []
    for part in s.parts or (s,):
        by_car = part.index.vector(np.r_[part.index.modes][::2], 1)
        found.append(RouteFinder(part.graph).search(by_car).least == 0)
    return np.concatenate(found)
