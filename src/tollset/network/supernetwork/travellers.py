"""Who travels, and how they choose: the options of a study beyond one class with fixed demand."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import ndtr, ndtri

from tollset.errors import InputError, listing
from tollset.labels import Key, Labels
from tollset.network.demand import Account, Demand
from tollset.network.network import Network, by_pairs
from tollset.network.paths.routes import Routes
from tollset.network.units import Units
from tollset.typed import Amount, Finite, Lowered, Positive, require, typed

MODES = "private", "public"
# Under a cap, a trip pays either the tolls on its way or the cap.
TARIFFS = "metered", "capped"
# Each class is a copy of the graph.
MOST_CLASSES = 200
# With the bins of their spreads, they may come to so many.
MOST_LAYERS = 2000
# Beyond this, the mean of a value of time lies far out in its tail.
MOST_SPREAD = 2
# So is each period. These are the quarters of an hour in a day.
MOST_PERIODS = 96
# What stands for the period of travellers who choose their time.
ALL_DAY = "all day"

Name = Annotated[str, Field(min_length=1)]


@typed
@dataclass(frozen=True, eq=False)
class UserClass:
    """A class of vehicles (Remark 3.2). On link a it perceives t_a(f) + p_a / v.

    Attributes:
        name: as results and goals call it.
        share: its part of the network's demand. The shares of all classes add up to 1.
        demand: or else trips of its own, in any form that `read_network` takes. In a study with
            periods they are those of an hour, unless they are given by period. A class with neither
            takes the trips that each period has for it.
        value_of_time: v, in money for one unit of cost; by default that of the `Units`, or 1.
        pce: its size in cars.
        links: the only links that it may use.
        exempt: whether it pays no tolls, as with `pays=0`.
        existing_tolls: what a vehicle pays already, in money: the name of a column of
            `network.links`, or a mapping by link. They count as a cost, not as revenue.
        per_hour: v in money an hour, for a study with `Units`.
        pays: its multiple of each posted toll, such as 0.5 for a discount.
        spread: the standard deviation of ln v, if v is lognormal around the class's own as its
            mean.

    >>> tollset.UserClass("lorry", demand={(1, 4): 2}, value_of_time=0.8, pce=2.5).pce
    2.5
    """

    name: Name
    share: Amount | None = None
    demand: Any = None
    value_of_time: Positive | None = None
    pce: Positive = 1.0
    links: Sequence[Any] | None = None
    exempt: bool = False
    existing_tolls: Any = None
    per_hour: Positive | None = None
    pays: Amount = 1.0
    spread: Annotated[Amount, Field(le=MOST_SPREAD)] = 0.0

    def __post_init__(self) -> None:
        if self.exempt and self.pays not in (0, 1):
            raise InputError(f"class {self.name} is exempt, so it cannot pay {self.pays:g} times")
        if self.exempt or not self.pays:
            object.__setattr__(self, "exempt", True)
            object.__setattr__(self, "pays", 0.0)
        if self.share is not None and self.demand is not None:
            raise InputError(f"class {self.name} needs either a share or a demand, and not both")
        if self.per_hour and self.value_of_time:
            raise InputError(f"class {self.name} has both value_of_time and per_hour")

    def lognormal(
        self, sigma: Amount, count: Annotated[int, Field(ge=1, le=MOST_CLASSES)] = 3
    ) -> list["UserClass"]:
        """Split the class into equal parts, whose values of time are lognormal around its own.

        Part k takes the mean of v between the quantiles (k - 1)/n and k/n, so the overall mean
        stays. The parts are named from `name_1`, with the lowest value, and the class's own name
        stands for them all. `spread` gives the distribution itself.

        Args:
            sigma: the standard deviation of ln v.
            count: the number of parts, n.

        >>> [round(c.per_hour, 2) for c in tollset.UserClass("car", 1, per_hour=12).lognormal(0.6)]
        [5.45, 10.13, 20.42]
        """
        if self.share is None or not (self.per_hour or self.value_of_time):
            raise InputError("a lognormal split needs a class with a share and a value of time")
        if self.spread:
            raise InputError(f"class {self.name} has a spread already")
        return [
            Part.of(self, sigma, k, count, name=f"{self.name}_{k + 1}", share=self.share / count)
            for k in range(count)
        ]


@typed
@dataclass(frozen=True, eq=False)
class Part(UserClass):
    """Those of the class `parent` whose value of time lies in one of `count` equal quantiles.

    Attributes:
        number: which, from 0.
        sigma: the standard deviation of ln v in the whole class.
        pairs: for a bin of a `spread`, the OD pairs that have it, each as origin << 32 |
            destination.
            The bin of the whole class has all the pairs but these.
    """

    parent: str = ""
    sigma: Amount = 0.0
    number: Annotated[int, Field(ge=0)] = 0
    count: Annotated[int, Field(ge=1)] = 1
    pairs: Any = None

    @classmethod
    def of(cls, whole: UserClass, sigma: float, number: int, count: int, **changes: Any) -> "Part":
        key = "per_hour" if whole.per_hour else "value_of_time"
        low, high = ndtr(ndtri(np.array([number, number + 1]) / count) - sigma)
        own = {field.name: getattr(whole, field.name) for field in fields(UserClass)}
        own |= {key: float((own[key] or 1) * count * (high - low)), "spread": 0.0, **changes}
        return cls(**own, parent=whole.name, sigma=sigma, number=number, count=count)

    def trips_among(self, demand: Demand, keys: Any) -> Demand:
        """A bin's part of its class's trips, which have these keys."""
        if self.pairs is None:
            return demand
        place = np.searchsorted(keys, self.pairs[self.pairs <= keys[-1:].max(initial=-1)])
        has = place[keys[place] == self.pairs[: len(place)]]
        if self.count == 1:
            has = np.delete(np.arange(len(keys)), has)
        account = demand.account if self.count == 1 else Account()
        return Demand(
            demand.origin[has], demand.destination[has], demand.volume[has] / self.count, account
        )


def names_of(own: UserClass) -> list[str]:
    """Its name, and that of the class that it is a part of."""
    return [own.name, own.parent] if isinstance(own, Part) else [own.name]


@typed
@dataclass(frozen=True, eq=False)
class Modes:
    """A logit choice between "private" and "public" transport (Example 6.3).

    With π each mode's least cost, the public share is 1 / (1 + exp(θ (π_public - π_private))).

    Attributes:
        theta: θ, per unit of cost.
        constant: what each public trip costs besides its ride, such as waiting.
        links: the links that public transport runs on; by default all.
        time_factor: its cost on a link, over that of a car.
        pce: the cars that one passenger adds to a link's flow.
        value_of_time: money for one unit of cost, in a study without classes.
        public_trips: today's trips by public transport, in any form that a case's `demand` takes.
            The study's own trips are then today's by car, and each pair gets the constant that
            gives today's split.
        costs: its cost for each pair, in place of a ride on the links: a mapping by
            ([period,] origin, destination), or a table with those columns and `cost`. An infinite
            cost means no service, and the key `()` stands for all other pairs.
        fare: the money that each trip pays: a number, or by pair as `costs` is, in a column `fare`.
            In welfare it is a transfer.

    >>> tollset.Modes(theta=0.1, constant=10, time_factor=1.3).pce
    0.0
    """

    theta: Positive
    constant: Finite = 0.0
    links: Sequence[Any] | None = None
    time_factor: Amount = 1.0
    pce: Amount = 0.0
    value_of_time: Positive | None = None
    public_trips: Any = None
    costs: Any = None
    fare: Any = 0.0

    def __post_init__(self) -> None:
        fare = require("fare", by_pairs(self.fare, "fare", "fare"), Amount | Mapping[Any, Amount])
        object.__setattr__(self, "fare", fare)
        if self.costs is not None:
            object.__setattr__(self, "costs", by_pairs(self.costs, "cost", "costs"))
            require("costs", self.costs, Mapping[Any, Annotated[float, Field(ge=0)]])
            if self.links is not None or self.time_factor != 1 or self.pce:
                raise InputError("with costs by pair, links, time_factor and pce have no effect")


@typed
@dataclass(frozen=True, eq=False)
class Elastic:
    """Demand that falls with cost (6.1.1).

    With r a pair's cost over its reference and e the elasticity, its demand is the network's times
    1 - e (r - 1), exp(-e (r - 1)) or r^-e.

    Attributes:
        function: "linear", "exponential" or "constant", in that order.
        elasticity: e. A mapping gives it by class name, by (origin, destination) or by (class,
            origin, destination); the most specific key counts, and 0 keeps that demand fixed.
        reference_cost: the cost at which the network's demand holds, for all pairs, by pair, or
            as the table of `Result.skims`. By default it is today's.

    >>> tollset.Elastic("exponential", {"car": 0.4, "lorry": 0}).function
    'exponential'
    """

    function: Annotated[Literal["linear", "exponential", "constant"], Lowered]
    elasticity: Any
    reference_cost: Any = None

    def __post_init__(self) -> None:
        for name, column, kind in (
            ("elasticity", "elasticity", Positive | Mapping[Any, Amount]),
            ("reference_cost", "cost", Positive | Mapping[Any, float] | None),
        ):
            given = by_pairs(getattr(self, name), column, name)
            object.__setattr__(self, name, require(name, given, kind))


@typed
@dataclass(frozen=True, eq=False)
class RouteChoice:
    """Choice among routes that are listed in advance (6.5.3).

    Route r takes a share of its pair's trips in proportion to exp(-θ c_r).

    Attributes:
        theta: θ, per unit of cost; or None for Wardrop's principle.
        routes: "all" simple routes, or for logit choice a "generated" set.

    >>> tollset.RouteChoice(theta=0.5, routes="generated").routes
    'generated'
    """

    theta: Positive | None = None
    routes: Annotated[Literal["all", "generated"], Lowered] = "all"

    def __post_init__(self) -> None:
        if self.theta is None and self.routes == "generated":
            raise InputError("a Wardrop equilibrium is over all routes, not over a generated set")


@typed
@dataclass(frozen=True, eq=False)
class Period:
    """A part of the day, with congestion and tolls of its own. No queue carries over to the next.

    Attributes:
        name: as goals, tolls and results call it.
        hours: its length. Capacities and preloads count so many times.
        scale: its trips in an hour, over the network's.
        demand: or else all its trips, in any form that `read_network` takes, or a mapping of
            these by class.
        network: an edited copy of the study's network, with the same links.
        closed: the links that nobody may use in it.

    >>> day = [tollset.Period("peak", hours=2), tollset.Period("night", hours=4, scale=0.25)]
    >>> tollset.Study(tollset.example("braess"), periods=day).evaluate({}).periods.trips.tolist()
    [12.0, 6.0]
    """

    name: Name
    hours: Positive = 1.0
    scale: Amount = 1.0
    demand: Any = None
    network: Network | None = None
    closed: Sequence[Any] = ()


@typed
@dataclass(frozen=True, eq=False)
class TimeChoice:
    """A choice among the periods, by incremental logit.

    A period's share of a pair's trips is in proportion to its given share times exp(-θ Δc), where
    Δc is the change in its cost since the equilibrium of the given trips. The choice lies within
    elastic demand, and the choices of mode and route lie within it.

    Attributes:
        theta: θ, per unit of cost, or a mapping of it by class. 0 keeps a class's times fixed.

    >>> tollset.TimeChoice({"car": 0.05, "lorry": 0}).theta["car"]
    0.05
    """

    theta: Amount | Mapping[str, Amount]

    def __post_init__(self) -> None:
        if hasattr(self.theta, "items"):
            object.__setattr__(self, "theta", {name: float(v) for name, v in self.theta.items()})


class Supply(NamedTuple):
    """A study's roads, and the services and tariffs among its options. Their trips do not count."""

    network: Network
    travellers: "Travellers"
    listed: Routes | None


@dataclass(frozen=True, eq=False)
class Travellers:
    """A study's options.

    `areas` give the ids of the links that each area charge covers, and `closed` those of the links
    that nobody may use. `today` holds tolls by period, group of payers and site. All trips but the
    network's are in `trips`, and none in the classes, periods or modes: see `steps.py`.

    A variant's gains count from its `base`. In a case with edited roads, choices are calibrated on
    the `usual` ones.
    """

    classes: tuple[UserClass, ...] = ()
    tolls_by_class: bool = False
    modes: Modes | None = None
    elastic: Elastic | None = None
    route_choice: RouteChoice | None = None
    areas: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    units: Units | None = None
    periods: tuple[Period, ...] = ()
    time_choice: TimeChoice | None = None
    closed: Sequence[Any] = ()
    worth: float = 1.0
    trip_cap: float | None = None
    toll_road: Sequence[Any] = ()
    today: Mapping[tuple[Any, Any, Any], float] = field(default_factory=dict)
    trips: Mapping[Key, Demand] = field(default_factory=dict)
    base: Supply | None = None
    usual: Supply | None = None

    @property
    def labels(self) -> Labels:
        classes = dict.fromkeys(name for own in self.classes for name in names_of(own))
        return Labels({period.name: period.hours for period in self.periods}, list(classes))

    @property
    def trip_modes(self) -> list[str | None]:
        """None for the car, and public transport if its trips are given."""
        return list(dict.fromkeys([None, *(key.mode for key in self.trips)]))

    @property
    def class_names(self) -> list[str]:
        return list(dict.fromkeys(c.name for c in self.classes))

    @property
    def period_names(self) -> list[str]:
        return [period.name for period in self.periods]

    @property
    def has_spread(self) -> bool:
        return any(c.spread or (isinstance(c, Part) and c.pairs is not None) for c in self.classes)

    def by_class(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        """With what is given for a class that was split, given for its parts instead."""
        parts = [c for c in self.classes if isinstance(c, Part) and c.name != c.parent]
        found = {}
        for key, value in given.items():
            labels = key if isinstance(key, tuple) else (key,)
            for c in (c for c in parts if c.parent in labels):
                own = tuple(c.name if label == c.parent else label for label in labels)
                found[own if isinstance(key, tuple) else c.name] = value
        parents = {c.parent for c in parts}
        return found | {key: value for key, value in given.items() if key not in parents}

    @property
    def value_of_time(self) -> float:
        """That of travellers in no class, which a case may change by the factor `worth`."""
        units = self.units
        return self.worth * (units.value_of_time(units.per_hour) if units and units.per_hour else 1)

    @property
    def route_theta(self) -> float | None:
        return self.route_choice.theta if self.route_choice else None

    @property
    def time_thetas(self) -> list[float]:
        """For each class, or for the travellers in no class."""
        theta = self.time_choice.theta if self.time_choice else 0
        if isinstance(theta, Mapping):
            return [self.by_class(theta)[c.name] for c in self.classes]
        return [theta] * max(len(self.classes), 1)

    @property
    def responds(self) -> bool:
        """Whether costs change the number of trips, their mode or their time."""
        return bool(self.elastic or self.modes or any(self.time_thetas))

    @property
    def behaviour(self) -> dict[str, Any]:
        """What two studies must share for their costs to mean the same, whatever their bins."""
        modes, units = self.modes, self.units
        values = {None: (modes and modes.value_of_time) or self.value_of_time}
        stated = {c.name: c for c in self.classes[::-1]}
        names = (own.name for own in self.classes) if self.classes else [None]
        return {
            "classes": stated.keys(),
            "periods": {period.name: period.hours for period in self.periods},
            "units": units and (units.time, units.money),
            "values of time": {
                name: (c.value_of_time or 1, c.sigma if isinstance(c, Part) else c.spread)
                for name, c in stated.items()
            }
            or values,
            "thetas": (
                self.route_theta,
                modes and modes.theta,
                dict(zip(names, self.time_thetas, strict=True)),
            ),
            "demand curves": self.elastic and self.elastic.function,
        }

    @property
    def generates_routes(self) -> bool:
        return self.route_choice is not None and self.route_choice.routes == "generated"

    def __post_init__(self) -> None:
        theta = self.route_theta
        if len(self.class_names) > MOST_CLASSES:
            raise InputError(f"a study takes at most {MOST_CLASSES} classes")
        if self.modes and theta is not None and theta < self.modes.theta:
            raise InputError(
                "routes are nested within modes, so their theta cannot be below that of the modes"
            )
        if self.tolls_by_class and not (self.classes or self.modes):
            raise InputError("tolls by class need classes")
        stated = [
            c
            for c in self.classes
            if not (isinstance(c, Part) and c.pairs is not None and c.count > 1)
        ]
        shares = [c.share for c in stated if c.share is not None]
        if shares and not math.isclose(sum(shares), 1, abs_tol=1e-9):
            raise InputError(f"the classes' shares add up to {sum(shares):.10g}, not to 1")
        if self.classes and all(c.exempt for c in self.classes):
            raise InputError("every class is exempt from tolls")
        self._require_a_day()
        for what, given in {"a trip_cap": self.trip_cap, "a spread": self.has_spread}.items():
            if given and self.route_choice:
                raise InputError(f"{what} cannot be combined with a route_choice")

    def _require_a_day(self) -> None:
        names, classes = self.period_names, self.class_names
        if len(names) > MOST_PERIODS:
            raise InputError(f"a study takes at most {MOST_PERIODS} periods")
        if self.time_choice is None:
            return
        if len(names) < 2:
            raise InputError("a time_choice needs two periods or more")
        if isinstance(self.time_choice.theta, Mapping):
            theta = self.by_class(self.time_choice.theta)
            if strays := [name for name in theta if name not in classes]:
                raise InputError(f"time_choice names {listing(strays)}, but there is no such class")
            if lacking := [name for name in classes or ["anyone"] if name not in theta]:
                raise InputError(f"time_choice has no theta for {listing(lacking)}")
        inner = {"modes": self.modes.theta if self.modes else None, "routes": self.route_theta}
        for what, most in inner.items():
            if most is not None and max(self.time_thetas) > most:
                raise InputError(
                    f"{what} are nested within periods, so the theta of time_choice cannot be "
                    f"above that of the {what}"
                )


def require_distinct_names(travellers: Travellers, cases: Iterable[str]) -> None:
    """Columns and matrices are named from these, and some formats ignore letter case or a slash."""
    modes = MODES if travellers.modes else ()
    parents = dict.fromkeys(c.parent for c in travellers.classes if isinstance(c, Part))
    classes = [*(c.name for c in travellers.classes), *parents]
    layers = [f"{c}_{mode}" for c in classes for mode in modes]
    periods = travellers.period_names
    names: dict[str, Iterable[str]] = {
        "the word for the whole day": [ALL_DAY] if periods else (),
        "a tariff under the trip_cap": TARIFFS if travellers.trip_cap else (),
        "a mode": modes,
        "a class": classes,
        "a class in a mode": layers,
        "a period": periods,
        "a class or mode in a period": (
            f"{c}_{p}" for c in (*modes, *classes, *layers) for p in periods
        ),
        "an area": travellers.areas,
        "a case": cases,
    }
    taken: dict[object, str] = {}
    for kind, name in ((kind, name) for kind, listed in names.items() for name in listed):
        # Areas and cases only name rows.
        in_columns = () if kind in ("an area", "a case") else [name.casefold().replace("/", "_")]
        for key in (name, *((column,) for column in in_columns)):
            if key in taken:
                raise InputError(f"{kind}, '{name}', and {taken[key]}, would share one name")
            taken[key] = f"{kind}, '{name}'"
