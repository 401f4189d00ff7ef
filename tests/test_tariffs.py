"""Discounts, caps, journeys and a spread, against listed routes with their true payments."""

import re
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import ndtr, ndtri
from truth import codes, incidence, linear, random_network, simple_routes

import tollset
from tollset import (
    Case,
    Elastic,
    InputError,
    Journey,
    Modes,
    Period,
    RouteChoice,
    Study,
    TimeChoice,
    UserClass,
    goals,
    policies,
)
from tollset.network.supernetwork import bins
from tollset.network.supernetwork.steps import build
from tollset.network.supernetwork.travellers import Travellers


def roads(trips=10):
    return linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): trips})


def motorway():
    """A toll road 1-2-3-4 beside free roads, with trips of one, two and three of its links."""
    tolled = [(1, 2, 1, 0.01), (2, 3, 1, 0.01), (3, 4, 1, 0.01)]
    free = [(1, 2, 2, 0.5), (1, 3, 4, 0.5), (1, 4, 6, 0.5)]
    network = linear(tolled + free, {(1, 2): 10, (1, 3): 10, (1, 4): 10})
    return replace(network, length=np.array([1.0, 3, 6, 1, 4, 10]))


def posted(network, route, tolls, toll_road, area):
    """What a route's links, runs and area come to."""
    ids = [network.link_ids[a] for a in route]
    total = sum(tolls.get(a, 0) for a in ids) + tolls.get("centre", 0) * bool(set(ids) & set(area))
    for on, run in groupby(route, lambda a: network.link_ids[a] in toll_road):
        run = list(run)
        ends = network.node_ids[network.tail[run[0]]], network.node_ids[network.head[run[-1]]]
        total += tolls.get(Journey(*ends), 0) * on
    return total


@pytest.mark.parametrize("seed", range(8))
def test_nobody_can_do_better_at_the_true_payments(seed, tmp_path):
    network, random = random_network(seed, 5), np.random.default_rng(seed)
    cap, toll_road, area = [None, 4][seed % 2], [1, 2, 3, 7] * (seed % 4 < 3), [4, 9]
    classes = [
        UserClass("car", 0.6, value_of_time=0.7),
        UserClass("resident", 0.2, pays=0.5),
        UserClass("lorry", 0.2, value_of_time=2, pce=2, pays=2),
    ]
    study = Study(
        network, classes=classes, trip_cap=cap, toll_road=toll_road or None, areas={"centre": area}
    )
    tolls = {a: random.uniform(0, 3) for a in (3, 5, 6, 11, "centre")}
    tolls |= {journey: 1 + random.uniform(0, 0.9) for journey in study.journeys.index}
    study.evaluate(tolls).save(tmp_path / "out")
    result = tollset.load(tmp_path / "out")
    cost, skims, revenue = result.links.cost.to_numpy(), result.skims().groupby("class"), 0
    for own in classes:

        def paid(route, own=own):
            return min(own.pays * posted(network, route, tolls, toll_road, area), cap or np.inf)

        every = simple_routes(network)
        least = [
            min(cost[r].sum() + paid(r) / (own.value_of_time or 1) for r in rs) for rs in every
        ]
        assert skims.get_group(own.name).cost.tolist() == approx(least, rel=1e-5)
        used = result.routes[result.routes["class"] == own.name]
        true = [paid([a - 1 for a in links]) for links in used.links]
        assert used.toll.tolist() == approx(true, abs=1e-5)
        revenue += used.flow @ true
    found = result.who_pays()
    at_sites = sum(table.revenue.sum() for table in (result.links, result.journeys, result.areas))
    sums = (
        result.summary["revenue"],
        at_sites,
        found.payments.revenue.sum(),
        found.pairs.tolls_paid.sum(),
    )
    assert sums == approx([revenue] * 4, rel=1e-4) and result.verify()
    assert result.skims(all_pairs=True).toll.max() <= (cap or np.inf) + 1e-9


def test_tolls_for_a_goal_under_a_cap():
    network = linear([(1, 2, 0.5, 0.5), (2, 3, 0.5, 0.5), (1, 3, 5, 1)], {(1, 3): 10})
    study = Study(network, trip_cap=3)
    m = study.model
    m.goals.road = goals.capacity(m, {1: 6})
    assert study.solve().summary["revenue"] == approx(12)
    m.goals.road[1].set_value(m.flow[1] <= 5)
    result = study.solve()
    assert result.status == "tolls_insufficient" and result.links.flow[1] == approx(5.5, abs=1e-4)
    del m.goals.road
    m.policy.sites = policies.tollable(m, [1, 2])
    assert study.solve("max_operator_revenue").summary["revenue"] == approx(3 * 5.5, rel=1e-5)


@pytest.mark.slow
def test_a_cap_binds_for_some_and_counts_in_the_revenue():
    classes = [UserClass("car", 0.5), UserClass("lorry", 0.5, pays=3)]
    study = Study(roads(), classes=classes, trip_cap=5, modes=Modes(0.1, 30))
    under = study.evaluate({1: 6, 2: 2})
    assert under.links.flow_capped.sum() > 1
    m = study.model
    m.policy.fixed = policies.bounds(m, lower=0, upper=6)
    m.goals.road = goals.capacity(m, {1: 1.001 * under.links.flow[1]})
    m.policy.fund = policies.revenue(m, lower=0.999 * under.summary["revenue"])
    result = study.solve(free_tolls=True)
    assert (
        result.status == "solved" and result.summary["revenue"] >= 0.9989 * under.summary["revenue"]
    )


@pytest.mark.slow
def test_a_rate_by_length_with_a_least_and_a_greatest_charge():
    study = Study(motorway(), toll_road=[1, 2, 3])
    m, from_one = study.model, [Journey(1, node) for node in (2, 3, 4)]
    assert study.journeys.length[from_one].tolist() == [1, 4, 10]
    m.policy.only = policies.tollable(m, from_one)
    m.policy.rate = policies.per_length(m, from_one, least=2, most=6)

    def revenue(rate):
        prices = np.clip(rate * np.array([1, 4, 10]), 2, 6)
        return study.evaluate(dict(zip(from_one, prices, strict=True))).summary["revenue"]

    result = study.solve("max_operator_revenue")
    rate = result.summary["variables"]["policy.rate.rate"]
    assert result.summary["revenue"] == approx(revenue(rate), rel=1e-6)
    assert result.summary["revenue"] >= max(map(revenue, np.linspace(0, 6, 25))) - 1e-6
    m.goals.middle = goals.capacity(m, {Journey(1, 3): 4})
    assert study.solve().status == "solved"


def test_journeys_under_logit_choice():
    network, tolls = random_network(3, 4), {Journey(0, 1): 1, Journey(0, 2): 0.5, Journey(1, 3): 2}
    result = Study(network, toll_road=[1, 2, 3], route_choice=RouteChoice(0.4)).evaluate(tolls)
    true = [
        posted(network, [a - 1 for a in links], tolls, [1, 2, 3], [])
        for links in result.routes.links
    ]
    assert result.routes.toll.tolist() == approx(true) and len(true) == sum(
        map(len, simple_routes(network))
    )


@pytest.mark.parametrize(
    "text", ["from/to,2,3,4\n1,1,2,3\n2,,,0.5\n", "entry,exit,toll\n1,2,1\n1,3,2\n1,4,3\n2,4,0.5\n"]
)
def test_a_price_matrix_in_a_scenario(text, tmp_path):
    motorway().links.to_csv(tmp_path / "links.csv", index=False)
    motorway().trips.to_csv(tmp_path / "trips.csv", index=False)
    (tmp_path / "prices.csv").write_text(text)
    scenario = (
        '[network]\npath = "."\n[tolls]\nroad = [1, 2, 3]\n[[tolls.given]]\nfile = "prices.csv"'
    )
    (tmp_path / "s.toml").write_text(scenario)
    study = tollset.read_study(tmp_path / "s.toml")
    result = study.solve()
    assert result.journeys.toll.tolist() == [1, 2, 3, 0, 0.5, 0]
    assert study.evaluate(result.journeys).summary["revenue"] == approx(result.summary["revenue"])
    result.report(tmp_path / "report.html")
    (tmp_path / "prices.csv").write_text("entry,exit,toll\n4,1,2\n")
    with pytest.raises(InputError, match="prices.csv, line 2: the toll road has no journey 4 to 1"):
        tollset.read_tolls(tmp_path / "prices.csv", study)
    (tmp_path / "prices.csv").write_text("entry,exit,toll\n")
    with pytest.raises(InputError, match="prices.csv: there are no journeys"):
        tollset.read_tolls(tmp_path / "prices.csv", study)


def test_a_goal_on_a_class_with_a_spread_counts_all_its_bins():
    # The toll road saves 8, so the 30% who value time most pay 8 times their least value.
    classes = [UserClass("car", 1, value_of_time=1, spread=0.5)]
    study = Study(linear([(1, 2, 1, 0), (1, 2, 9, 0)], {(1, 2): 10}), classes=classes)
    study.model.goals.few = goals.capacity(study.model, {1: 3}, of="car")
    result = study.solve()
    assert result.status == "solved" and result.links.flow[1] == approx(3, rel=2e-3)
    assert result.links.toll[1] == approx(8 * np.exp(0.5 * ndtri(0.7) - 0.125), rel=2e-3)


def continuous(network, toll, mean, sigma):
    """Leurent's program: a pair's dearer routes go to those who value time more."""
    delta, gamma = incidence(network)
    price, demand, centre = delta @ toll, network.demand.volume, np.log(mean) - sigma**2 / 2
    levels = [np.unique(price[own > 0]) for own in gamma.T]
    # For each pair and each step up in price, the routes that pay it.
    rows = np.array([gamma[:, w] * (price >= p) for w, own in enumerate(levels) for p in own[1:]])
    steps = np.concatenate([np.diff(own) for own in levels])
    trips = np.concatenate([[demand[w]] * (len(own) - 1) for w, own in enumerate(levels)])

    def objective(h):
        z = ndtri(np.clip(1 - rows @ h / trips, 1e-12, 1 - 1e-12))
        spent = np.exp(sigma**2 / 2 - centre) * (1 - ndtr(z + sigma))
        value = network.delay.integral(h @ delta).sum() + steps * trips @ spent
        return value / 50, (
            delta @ network.cost(h @ delta) + steps * np.exp(-centre - sigma * z) @ rows
        ) / 50

    held = {"type": "eq", "fun": lambda h: h @ gamma - demand, "jac": lambda _: gamma.T}
    start, options = gamma @ (demand / gamma.sum(axis=0)), {"ftol": 1e-14, "maxiter": 3000}
    found = minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(start),
        constraints=held,
        options=options,
    )
    assert found.success
    return found.x @ delta


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 12])
def test_a_spread_against_the_continuous_program(seed, monkeypatch):
    monkeypatch.setattr("tollset.network.supernetwork.bins.FIRST_DIVISIONS", seed % 2 * 2)
    network, toll = random_network(seed, 4), np.zeros(12)
    busy = np.argsort(Study(network).evaluate({}).links.flow.to_numpy())[-3:]
    toll[busy] = 1, 2.5, 4
    study = Study(network, classes=[UserClass("car", 1, value_of_time=0.8, spread=0.7)])
    result = study.evaluate(dict(zip(network.link_ids, toll, strict=True)))
    exact = continuous(network, toll, 0.8, 0.7)
    assert result.links.flow.tolist() == approx(exact.tolist(), rel=2e-3, abs=2e-3 * exact.mean())
    assert result.summary["revenue"] == approx(exact @ toll, rel=2e-3) and result.verify()
    assert result.links.flow_car.tolist() == approx(result.links.flow.tolist())
    assert len(result.skims()) == len(result.who_pays().pairs) == len(network.demand)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_spread_gives_the_toll_where_traffic_hardly_responds(seed, monkeypatch):
    """Most who cross the bridge have no other way. Each other origin has a detour of its own."""
    monkeypatch.setattr("tollset.network.supernetwork.bins.FIRST_DIVISIONS", 0)
    draw, sigma = np.random.default_rng(seed), 0.7
    detour, trips = draw.lognormal(1, 1, 40), draw.lognormal(0, 1.5, 40)
    links = [(1, 2, 1, 0)]
    for origin, extra in enumerate(detour, 3):
        links += [(origin, 1, 1, 0), (origin, 2, 2 + extra, 0)]
    captive = 10 * trips.sum()
    demand = {(1, 2): captive} | {(origin, 2): own for origin, own in enumerate(trips, 3)}
    study = Study(linear(links, demand), classes=[UserClass("car", 1, spread=sigma)])
    crossing = captive + trips @ ndtr((np.log(detour / 2) - sigma**2 / 2) / sigma)
    study.model.goals.bridge = goals.capacity(study.model, {1: crossing})
    study.model.policy.site = policies.tollable(study.model, [1])
    result = study.solve()
    assert result.status == "solved" and result.verify()
    assert result.links.toll[1] == approx(2, rel=2e-3)


@pytest.mark.parametrize("seed", [2, 5])
def test_goals_give_back_the_tolls_of_the_continuous_program(seed):
    network, toll = random_network(seed, 4), np.zeros(12)
    busy = np.argsort(Study(network).evaluate({}).links.flow.to_numpy())[-2:]
    toll[busy] = 1, 2.5
    study = Study(network, classes=[UserClass("car", 1, value_of_time=0.8, spread=0.7)])
    exact, links = continuous(network, toll, 0.8, 0.7), [network.link_ids[a] for a in busy]
    study.model.goals.busy = goals.capacity(study.model, dict(zip(links, exact[busy], strict=True)))
    study.model.policy.sites = policies.tollable(study.model, links)
    assert study.solve().links.toll.tolist() == approx(toll.tolist(), rel=2e-3, abs=3.5e-3)


@pytest.mark.parametrize(("sigma", "scales"), [(0.5, [1]), (0.8, [0.8, 1.2])])
def test_a_spread_gives_the_price_of_greatest_revenue(sigma, scales):
    """The last of x who take the toll road values the time that it saves at the price."""
    cases = [Case(str(scale), 1 / len(scales), scale=scale) for scale in scales]
    road = linear([(1, 2, 1, 0.3), (1, 2, 6, 0.5)], {(1, 2): 10})
    classes = [UserClass("car", 1, spread=sigma)]
    study = Study(road, classes=classes, cases=cases if len(cases) > 1 else ())
    study.model.policy.site = policies.tollable(study.model, [1])

    def payers(price, trips):
        def worth(x):
            return (5 + 0.5 * trips - 0.8 * x) * np.exp(sigma * ndtri(1 - x / trips) - sigma**2 / 2)

        return brentq(lambda x: worth(x) - price, 1e-9, trips - 1e-9)

    best = minimize_scalar(
        lambda price: -price * np.mean([payers(price, 10 * scale) for scale in scales]),
        bounds=(1, 20),
    )
    result = study.solve("max_operator_revenue")
    assert result.links.toll[1] == approx(best.x, rel=2e-3)
    assert result.summary["revenue"] == approx(-best.fun, rel=2e-3)


def test_a_spread_with_elastic_demand_gives_the_price_of_greatest_revenue():
    """One road of constant cost 10, so each value of time has its own fall in demand."""
    road, sigma = linear([(1, 2, 10, 0)], {(1, 2): 100}), 0.4
    classes = [UserClass("car", 1, spread=sigma)]
    study = Study(road, classes=classes, elastic=Elastic("exponential", 2))
    z, weight = np.polynomial.hermite_e.hermegauss(60)
    value = np.exp(sigma * z - sigma**2 / 2)
    best = minimize_scalar(lambda p: -p * weight @ np.exp(-0.2 * p / value), bounds=(1, 20))
    assert study.solve("max_operator_revenue").links.toll[1] == approx(best.x, rel=2e-3)


def test_a_spread_says_how_far_off_its_toll_is_when_layers_run_out(monkeypatch):
    monkeypatch.setattr(bins, "MOST_LAYERS", 9)
    monkeypatch.setattr("tollset.network.supernetwork.bins.FIRST_DIVISIONS", 0)
    road = linear([(1, 2, 1, 0), (1, 3, 4, 0), (3, 2, 5, 0), (4, 1, 1, 0)], {(1, 2): 10})
    study = Study(road, classes=[UserClass("car", 1, spread=0.5)])
    study.model.goals.few = goals.capacity(study.model, {1: 3})
    result = study.solve()
    off = abs(result.links.toll[1] / (8 * np.exp(0.5 * ndtri(0.7) - 0.125)) - 1)
    (said,) = re.findall(r"may be off by ([\d.]+)%", " ".join(result.summary["notes"]))
    assert off == approx(float(said) / 100, abs=1e-3) and off > 0.01 and not result.verify()


def test_bins_are_divided_by_need_and_catch_up_with_the_layers_that_exist(monkeypatch):
    monkeypatch.setattr(bins, "WAYS", 4)
    monkeypatch.setattr(bins, "FIRST_DIVISIONS", 0)
    classes = (UserClass("car", 1, spread=0.5),)
    s = bins.first_bins(build(tollset.example("ninenode"), Travellers(classes=classes)))
    s = bins.divided(s, bins.Need.of_all(np.array([0])))
    monkeypatch.setattr(bins, "MOST_LAYERS", 13)
    quarters = np.flatnonzero(s.pairs.layer > 0)
    s = bins.divided(s, bins.Need(quarters, np.array([3.0, 5, 4, 2]), np.full(4, np.nan)))
    parts = [(c.count, c.number) for c in s.travellers.classes]
    assert parts == [(1, 0), (4, 0), (4, 3), *((16, k) for k in range(4, 12))]
    assert bins.divided(s, bins.Need.of_all(np.flatnonzero(s.pairs.layer == 1))) is None
    # A great need just below the median reaches the sixteenths of that quarter, and no others.
    s = bins.divided(s, bins.Need(np.arange(2), np.array([10.0, 1]), np.array([0.8, 0.8])))
    counts = np.array([c.count for c in s.travellers.classes])[s.pairs.layer]
    assert np.bincount(counts)[[1, 4, 16]].tolist() == [1, 2 + 3 + 4, 8 + 4]


def test_a_spread_with_elastic_demand():
    """One road of constant cost 10, so each value of time has its own fall in demand."""
    road, sigma = linear([(1, 2, 10, 0)], {(1, 2): 100}), 0.8
    study = Study(
        road, classes=[UserClass("car", 1, spread=sigma)], elastic=Elastic("exponential", 0.5)
    )

    def over_all(figure):
        return quad(lambda z: figure(np.exp(sigma * z - sigma**2 / 2)) * np.exp(-z * z / 2), -9, 9)[
            0
        ] / np.sqrt(2 * np.pi)

    result = study.evaluate({1: 4})
    assert result.summary["trips"] == approx(over_all(lambda v: 100 * np.exp(-0.2 / v)), rel=2e-3)
    lost = over_all(lambda v: 2000 * v * (np.exp(-0.2 / v) - 1))
    assert result.summary["consumer_surplus_change"] == approx(lost, rel=2e-3)
    both = tollset.compare({"now": study.evaluate({}), "toll": result})
    assert both.table.surplus_change["toll"] == approx(lost, rel=2e-3) and not both.notes


@pytest.mark.parametrize("toll", [15, 30])
def test_a_spread_whose_mean_is_priced_out_still_has_trips(toll, monkeypatch):
    """At the mean value of time a toll of 20 ends all trips."""
    monkeypatch.setattr("tollset.network.supernetwork.bins.FIRST_DIVISIONS", 0)
    road, sigma = linear([(1, 2, 10, 0)], {(1, 2): 100}), 0.8
    study = Study(road, classes=[UserClass("car", 1, spread=sigma)], elastic=Elastic("linear", 0.5))
    z = (np.log(toll / 20) + sigma**2 / 2) / sigma
    exact = 100 * (ndtr(-z) - toll / 20 * np.exp(sigma**2) * ndtr(-z - sigma))
    assert study.evaluate({1: toll}).summary["trips"] == approx(exact, rel=2e-3)


@pytest.mark.slow
def test_a_spread_over_a_day_and_its_cases(tmp_path):
    """The first road saves d + 4 - 2 f, and the last of its f users values that at the toll."""
    sigma, cases = 0.6, [Case("low", 0.5, scale=0.9), Case("high", 0.5, value_of_time=1.5)]
    classes, day = [UserClass("car", 1, spread=sigma)], [Period("am"), Period("pm", scale=1.2)]
    study = Study(roads(), classes=classes, periods=day, cases=cases)
    for name, block in study.model.period.items():
        study.model.goals.add_component(name, goals.capacity(block, {1: 5}))
    study.solve().save(tmp_path / "out")
    result = tollset.load(tmp_path / "out")
    exact = [(d - 6) * 1.5 * np.exp(sigma * ndtri(1 - 5 / d) - sigma**2 / 2) for d in (10, 12)]
    assert result.links.loc[1, ["toll_am", "toll_pm"]].tolist() == approx(exact, rel=2e-3)
    assert result.status == study.evaluate(result.links).status == "solved" and result.verify()
    result.report(tmp_path / "report.html")


@pytest.mark.parametrize(
    "options", [{"modes": Modes(0.2, 8)}, {"trip_cap": 3}, {"areas": {"a": [1]}}]
)
def test_a_spread_agrees_with_very_many_parts(options):
    day = {
        "periods": [Period("am"), Period("pm", scale=0.8)],
        "time_choice": TimeChoice({"car": 0.1}),
    }
    whole, tolls = UserClass("car", 1, value_of_time=1), {"am": {1: 4, 2: 1}}
    spread = Study(roads(), classes=[UserClass("car", 1, spread=0.5)], **day, **options).evaluate(
        tolls
    )
    parts = Study(roads(), classes=whole.lognormal(0.5, 150), **day, **options).evaluate(
        tolls, gap=1e-7
    )
    assert spread.links.flow_am.tolist() == approx(parts.links.flow_am.tolist(), rel=3e-3)
    assert spread.summary["revenue"] == approx(parts.summary["revenue"], rel=3e-3)


def test_who_pays_by_value_of_time():
    sigma = 0.7
    result = Study(roads(), classes=[UserClass("car", 1, spread=sigma)]).evaluate({1: 2})
    flow = brentq(
        lambda f: (14 - 2 * f) * np.exp(sigma * ndtri(1 - f / 10) - sigma**2 / 2) - 2, 1, 6.9
    )
    tenths = result.who_pays().quantiles
    assert tenths.trips.tolist() == approx([1] * 10) and tenths.value_of_time.mean() == approx(1)
    assert tenths.tolls_paid.tolist() == approx(
        2 * np.clip(flow - np.arange(9, -1, -1), 0, 1), abs=0.02
    )
    assert tenths.gain.iloc[-1] == approx(tenths.value_of_time.iloc[-1] * (7 - flow) - 2, rel=5e-3)
    assert tenths.gain.sum() == approx(result.who_pays().pairs.gain.sum())


def test_the_name_of_a_split_class_stands_for_its_parts():
    parts = UserClass("car", 0.8, value_of_time=1).lognormal(0.8)
    options = {"classes": [*parts, UserClass("van", 0.2)], "tolls_by_class": True}
    study = Study(roads(), elastic=Elastic("linear", {"car": 0.1, "van": 0}), **options)
    links = study.evaluate({"car": {1: 2}}).links
    assert links.loc[1, ["toll_car_1", "toll_car_3", "toll_van"]].tolist() == [2, 2, 0]
    assert links.flow_car.tolist() == approx((links.flow - links.flow_van).tolist())
    study = Study(roads(), classes=UserClass("car", 1, value_of_time=1).lognormal(0.8))
    study.model.goals.road = goals.capacity(study.model, {1: 3.5}, of="car")
    assert "parts_too_coarse" in codes(study.solve())
    assert "parts_too_coarse" not in codes(study.evaluate({1: 1, 2: 1}))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Study(roads(), trip_cap=-1), "trip_cap must be greater than 0"),
        (
            lambda: Study(roads(), trip_cap=1, route_choice=RouteChoice(1)),
            "trip_cap cannot be combined",
        ),
        (
            lambda: Study(
                roads(), classes=[UserClass("a", 1, spread=1)], route_choice=RouteChoice()
            ),
            "spread cannot",
        ),
        (lambda: UserClass("a", 1, pays=-1), "pays must be"),
        (lambda: UserClass("a", 1, exempt=True, pays=2), "is exempt"),
        (lambda: Study(roads()).evaluate({Journey(1, 2): 1}), "needs a study with a toll_road"),
        (
            lambda: Study(roads(), toll_road=[1]).evaluate({Journey(2, 1): 1}),
            "there is no journey 2 to 1",
        ),
        (lambda: Study(roads(), toll_road=[]), "needs a list of links"),
    ],
)
def test_a_tariff_that_makes_no_sense_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
