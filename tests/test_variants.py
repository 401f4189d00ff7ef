"""Variants pivot on their base: against closed forms, and against the same change as a subsidy."""

from math import exp, log

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import lognorm
from truth import linear

import tollset
from tollset import (
    Case,
    Elastic,
    InputError,
    Modes,
    Period,
    RouteChoice,
    Study,
    TimeChoice,
    UserClass,
    appraise,
    compare,
    goals,
    leader,
    policies,
)

LINEAR = Elastic("linear", 1)


def road(slope=1.0):
    """With `LINEAR`, demand is 20 - c / 2 and the usual road has 10 trips at a cost of 20."""
    return linear([(1, 2, 10, slope)], {(1, 2): 10})


def every_gain(base, scheme):
    return [
        scheme.summary["consumer_surplus_change"],
        scheme.who_pays().pairs.gain.sum(),
        compare({"base": base, "scheme": scheme}).table.surplus_change["scheme"],
        appraise({2030: (base, scheme)}, 1, 0).summary["surplus_change"],
        appraise({2030: scheme}, 1, 0).summary["surplus_change"],
    ]


def random_mix(seed):
    """The links, their trips, and the options of a study."""
    random = np.random.default_rng(seed)
    ends = [(1, 2), (1, 2), (2, 3), (1, 3), (3, 4), (2, 4), (3, 4)]
    links = [(i, j, random.uniform(3, 6) * (j - i), random.uniform(0.1, 0.5)) for i, j in ends]
    trips = {pair: random.uniform(6, 14) for pair in [(1, 4), (1, 3), (2, 4)]}
    values, options = random.uniform(0.5, 2, 2), {}
    options["classes"] = [
        UserClass("car", 0.7, value_of_time=values[0]),
        UserClass("van", 0.3, value_of_time=values[1], pce=2, pays=2),
    ]
    if random.random() < 0.7:
        function = random.choice(["linear", "exponential", "constant"])
        options["elastic"] = Elastic(str(function), random.uniform(0.2, 1.5))
    if random.random() < 0.5:
        riders = {pair: random.uniform(1, 5) for pair in trips} if random.random() < 0.6 else None
        options["modes"] = Modes(
            random.uniform(0.05, 0.2), public_trips=riders, costs={(): 20}, fare=2
        )
    if random.random() < 0.6:
        options["periods"] = [Period("am", 2), Period("pm", 3, 0.7, closed=[2])]
        options["time_choice"] = TimeChoice({"car": random.uniform(0, 0.05), "van": 0})
    if random.random() < 0.3:
        options["route_choice"] = RouteChoice(0.5)
    if random.random() < 0.4:
        options["today"] = {5: 1.5}
    if random.random() < 0.4:
        works = linear([*links[:4], (3, 4, links[4][2], 1.0), *links[5:]], trips)
        options["cases"] = [Case("more", 0.6, 1.2), Case("works", 0.4, network=works)]
    return links, trips, options


@pytest.mark.parametrize("seed", range(16))
def test_a_quicker_road_is_the_same_saving_as_a_subsidy(seed, tmp_path):
    links, trips, options = random_mix(seed)
    study = Study(linear(links, trips), **options)
    links[2] = (2, 3, links[2][2] - 2, links[2][3])
    quicker = study.variant(linear(links, trips)).evaluate({})
    paid = study.evaluate({c.name: {3: -2 * c.value_of_time / c.pays} for c in options["classes"]})
    quicker.save(tmp_path)
    gain = paid.who_pays().pairs.gain
    for result in quicker, tollset.load(tmp_path):
        assert result.links.flow.tolist() == approx(paid.links.flow.tolist(), abs=1e-3)
        assert result.who_pays().pairs.gain.tolist() == approx(gain.tolist(), abs=1e-3)
        assert every_gain(study.evaluate({}), result) == approx([gain.sum()] * 5, rel=1e-4)
    assert gain.sum() > 1 and quicker.verify()


def test_a_new_road_through_a_new_node(tmp_path):
    study = Study(road(), elastic=LINEAR, cases=[Case("a", 0.5), Case("b", 0.5, network=road(3))])
    links = study.network.links
    more = pd.DataFrame({"from": [1, 0], "to": [0, 2], "free_time": [4, 6], "b": [0.25, 0]}, [7, 8])
    variant = study.variant(
        study.network.with_links(pd.concat([links, more.assign(capacity=1, power=1)]))
    )
    variant.model.goals.old_road = goals.capacity(variant.model, {1: 7})
    result = variant.evaluate({})
    # The two roads cost 10 + f / 2 together, and 10 + 3 f / 4 during the works, against 10 + 3 f.
    assert result.cases.trips.tolist() == approx([12, 120 / 11])
    gains = [44, (120 / 11) ** 2 - 36]
    assert result.cases.consumer_surplus_change.tolist() == approx(gains)
    assert every_gain(study.evaluate({}), result) == approx([np.mean(gains)] * 5)
    result.report(tmp_path / "report.html")
    assert "It is 6, which meets it" in (tmp_path / "report.html").read_text("utf-8")


def test_draws_of_a_variant_are_solved_again_on_its_base(tmp_path):
    scales = np.linspace(0.5, 1.5, 12)
    study = Study(road(), elastic=LINEAR, cases=[Case(f"{k:.2f}", 1 / 12, k) for k in scales])
    study.variant(road(0.5)).evaluate({}).save(tmp_path)
    trips, cost = 10 * scales, 10 + 10 * scales
    made = (2 * cost - 10) / (cost / trips + 0.5)
    gain = (made**2 - trips**2) * cost / trips / 2
    assert tollset.load(tmp_path).who_pays().pairs.gain.sum() == approx(gain.mean())


def test_a_spread_gains_what_its_distribution_does():
    """Each value of time v has its own demand curve, through its cost under a toll of 4."""
    classes, values = [UserClass("car", 1, spread=0.6)], lognorm(0.6, scale=exp(-0.18))
    study = Study(road(), classes=classes, elastic=Elastic("exponential", 0.5), today={1: 4})

    def mean(of, flow):
        def each(v):
            before = 20 + 4 / v
            return of(v, before, exp(-0.5 * (flow / 2 - 10) / before)) * values.pdf(v)

        return 10 * quad(each, 0, np.inf)[0]

    flow = brentq(lambda f: mean(lambda v, cost, share: share, f) - f, 5, 20)
    gain = mean(lambda v, cost, share: v * cost * (share - 1) / 0.5, flow)
    scheme = study.variant(road(0.5)).evaluate({})
    assert scheme.summary["trips"] == approx(flow, rel=2e-3)
    assert every_gain(study.evaluate({}), scheme) == approx([gain] * 5, rel=2e-3)


def test_a_fare_is_felt_by_each_value_of_time_and_is_a_transfer(tmp_path):
    def bus(fare):
        return Modes(theta=0.2, costs={(): 15}, fare=fare)

    def logsum(v, fare):
        return -5 * log(exp(-0.2 * 20) + exp(-0.2 * (15 + fare / v)))

    flat, values = linear([(1, 2, 20, 0)], {(1, 2): 100}), lognorm(0.6, scale=exp(-0.18))
    study = Study(flat, classes=[UserClass("all", 1, spread=0.6)], modes=bus({(1, 2): 6}))
    study.variant(modes=bus(3)).evaluate({}).save(tmp_path)
    riders = {
        fare: 100 * values.expect(lambda v, f=fare: 1 - exp(0.2 * (logsum(v, f) - 20)))
        for fare in (3, 6)
    }
    gain = 100 * values.expect(lambda v: v * (logsum(v, 6) - logsum(v, 3)))
    result = tollset.load(tmp_path)
    found = [
        result.summary[key] for key in ("public_trips", "fare_revenue", "consumer_surplus_change")
    ]
    assert found == approx([riders[3], 3 * riders[3], gain], rel=5e-3)
    assert result.summary["welfare_change"] == approx(gain + 3 * riders[3] - 6 * riders[6], abs=1)
    skims = result.skims()
    assert [skims.trips @ skims.fare, skims.toll.sum()] == approx([found[1], 0])


def test_the_best_toll_makes_up_for_a_fare():
    """A fare is no cost to society, so the best toll exceeds the external cost by the fare."""
    study = Study(road(), modes=Modes(theta=0.2, costs={(): 20}, fare=3))
    best = study.solve("max_welfare")
    assert best.links.toll_private[1] == approx(best.links.flow[1] + 3, rel=1e-3)
    assert best.summary["first_best_share"] == approx(1, abs=1e-4)
    study.model.goals.optimum = goals.system_optimum(study.model)
    optimum = study.solve()
    assert optimum.status == "solved"
    assert optimum.links.toll_private[1] == approx(best.links.toll_private[1], rel=1e-3)


def test_a_subsidy_that_reaches_nobody_is_refused():
    two = linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10})
    with pytest.raises(InputError, match="fare"):
        Study(two, modes=Modes(0.1, costs={(): 9})).evaluate({1: 1, "public": {1: -2}})
    buses = Study(two, modes=Modes(0.1, links=[2]))
    with pytest.raises(InputError, match="reach nobody"):
        buses.evaluate({"public": {1: -2}})
    assert buses.evaluate({"public": {1: -2, 2: -2}}).summary["revenue"] < 0
    with pytest.raises(InputError, match="reach nobody"):
        Study(two, periods=[Period("am", closed=[1]), Period("pm")]).evaluate({"am": {1: -1}})


def test_a_service_that_is_withdrawn_loses_its_logsum():
    study = Study(
        linear([(1, 2, 20, 0)], {(1, 2): 10}),
        modes=Modes(0.1, public_trips={(1, 2): 5}, costs={(): 30}),
    )
    found = study.variant(modes=Modes(0.1, costs={(): np.inf})).evaluate({}).summary
    assert [found["trips"], found["consumer_surplus_change"]] == approx([15, 150 * log(2 / 3)])


@pytest.mark.parametrize("theta", [1e-4, 0.02, 0.2])
def test_no_choice_within_the_demand_responds_less_than_the_demand(theta):
    """The demand's own θ is 1 / 20. With that for the time too, the periods are independent."""
    flat = linear([(1, 2, 20, 0)], {(1, 2): 10})
    day = {"periods": [Period("am"), Period("pm")], "time_choice": TimeChoice(theta)}
    trips = (
        Study(flat, elastic=Elastic("exponential", 1), **day).evaluate({"am": {1: 4}}).periods.trips
    )
    weight = exp(-4 * (theta := max(theta, 1 / 20)))
    total = 20 * ((1 + weight) / 2) ** (1 / 20 / theta)
    assert trips.tolist() == approx([total * weight / (1 + weight), total / (1 + weight)])


def test_a_variant_keeps_costs_by_hand_actions_and_queues_as_they_were():
    def roads(first):
        return linear([(1, 2, first, 1), (1, 2, 5, 1), (1, 2, 1, 0)], {(1, 2): 10})

    study = Study(roads(3))
    m = study.model
    m.delay = pyo.Param(initialize=2, mutable=True)
    m.cost[2] = m.cost[2].expr + m.delay
    m.actions.build = leader.candidates(m, {3: 1}, budget=1)
    m.queues.gate = goals.capacity(m, {1: 6})
    m.goals.calm = goals.capacity(m, {2: 1})
    variant = study.variant(roads(1))
    m.cost[2], m.delay = 99, 7
    result = variant.evaluate({})
    # The queue takes up all that the first road has gained.
    assert result.links.flow.tolist() == approx([6, 4, 0], abs=1e-4) and result.goals.empty
    assert result.summary["consumer_surplus_change"] == approx(0, abs=1e-3)
    built = variant.solve("max_welfare")
    assert [built.summary["welfare_change"], *built.summary["objective_values"]] == approx(
        [100] * 2, rel=1e-4
    )
    other = linear([(1, 2, 3, 1), (1, 2, 5, 2), (1, 2, 1, 0)], {(1, 2): 10})
    with pytest.raises(tollset.ModelError, match="written by hand"):
        study.variant(other)


def test_the_base_has_no_action_even_if_one_is_fixed(tmp_path):
    study = Study(linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10}), elastic=Elastic("linear", 1))
    study.model.actions.build = leader.candidates(study.model, {2: 10}, budget=10)
    base = study.evaluate({})
    study.model.actions.build.built[2].fix(1)
    study.evaluate({}).save(tmp_path)
    trips = 19 / 1.6
    assert every_gain(base, tollset.load(tmp_path)) == approx([0.55 * (trips**2 - 100)] * 5)
    assert study.model.actions.build.built[2].fixed


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"network": road().with_demand(2)}, "trips"),
        ({"classes": [UserClass("a", 0.4), UserClass("b", 0.6)]}, "shares"),
        ({"classes": [UserClass("a"), UserClass("b", value_of_time=2)]}, "values of time"),
        ({"classes": [UserClass("a", 0.5), UserClass("c", 0.5)]}, "classes"),
        ({"modes": Modes(0.2, costs={(): 9})}, "thetas"),
        ({"modes": Modes(0.1, costs={(): 9}, public_trips={(1, 2): 4})}, "trips"),
        ({"periods": [Period("am", 2)]}, "periods"),
        ({"periods": [Period("am", scale=2)]}, "trips"),
    ],
)
def test_other_travellers_are_no_variant(change, named):
    study = Study(
        road(),
        classes=[UserClass("a", 0.5), UserClass("b", 0.5)],
        modes=Modes(0.1, costs={(): 9}, public_trips={(1, 2): 3}),
        periods=[Period("am")],
    )
    with pytest.raises(InputError, match=f"must keep the {named}"):
        study.variant(**change)


def test_results_are_comparable_if_they_were_calibrated_alike():
    base = Study(road(), elastic=LINEAR).evaluate({})
    wide = Study(road(0.5), elastic=Elastic("linear", 1, reference_cost=base.skims())).evaluate({})
    again = Study(road(), elastic=LINEAR).evaluate({1: 3}, gap=1e-3)
    other = Study(road(0.999), elastic=LINEAR).evaluate({})
    found = compare({"base": base, "wide": wide, "again": again, "other": other})
    assert found.table.surplus_change.tolist() == approx([0, 44, -19, np.nan], 1e-3, nan_ok=True)
    assert "cannot be ranked" in str(found) and "variant" in found.notes[0]
    with pytest.raises(InputError, match="variant"):
        appraise({2030: (base, other)}, 1, 0)


def test_a_variant_of_a_variant_and_a_sweep_count_from_the_first_base():
    study = Study(road(), elastic=LINEAR, classes=[UserClass("low", 1)], today={1: 10})
    both = study.variant(road(0.5)).variant(trip_cap=4)
    # Demand is 20 - c / 3, and the cost 14 + f / 2.
    trips = 46 / 3.5
    assert both.evaluate({}).summary["consumer_surplus_change"] == approx(1.5 * (trips**2 - 100))
    assert both.variant(trip_cap=None).evaluate({}).summary["trips"] == approx(40 / 3.5)
    both.change_demand(2)
    assert both.variant(road().with_demand(2), trip_cap=None).evaluate({}).summary[
        "trips"
    ] == approx(20)


@pytest.mark.parametrize("objective", ["max_revenue", "max_operator_revenue"])
def test_a_group_loses_no_more_than_its_limit_on_average(objective):
    """Each pair has a tolled road beside a free one, and loses p / 2 under a toll of p."""
    links = [(1, 2, 1, 1), (1, 2, 5, 1), (3, 4, 1, 1), (3, 4, 5, 1)]
    study = Study(
        linear(links, {(1, 2): 10, (3, 4): 20}),
        classes=[UserClass("poor", 0.3), UserClass("rich", 0.7)],
    )
    m = study.model
    m.policy.fair = policies.mean_loss(m, 0.5, of="poor")
    m.policy.west = policies.mean_loss(m, 0.25, zones=[1])
    if objective == "max_revenue":
        m.goals.limit = goals.capacity(m, {1: 6, 3: 11})
        m.policy.range = policies.bounds(m, -3, 5)
    else:
        m.policy.only = policies.tollable(m, [1, 3])
    result = study.solve(objective, free_tolls=objective == "max_revenue")
    pairs = result.who_pays().pairs
    poor, west = pairs[pairs["class"] == "poor"], pairs[pairs.origin == 1]
    assert result.status == "solved" and poor.gain.sum() / 9 == approx(-0.5, abs=1e-4)
    assert west.gain.sum() / 10 >= -0.25 - 1e-4


def test_a_limit_on_the_mean_loss_counts_those_who_stay_at_home():
    """A toll of p leaves q = 10 - p / 3 trips, whose surplus is q²."""
    study = Study(road(), elastic=LINEAR)
    study.model.policy.fair = policies.mean_loss(study.model, 1.9)
    assert study.solve("max_operator_revenue").links.toll[1] == approx(3, rel=1e-4)
    for wrong, said in (
        ({"of": "poor"}, "no class"),
        ({"zones": [9]}, "no zone"),
        ({"zones": [2]}, "no trips"),
    ):
        with pytest.raises(InputError, match=said):
            policies.mean_loss(study.model, 1, **wrong)


def test_a_cap_on_every_pair_names_those_that_bind():
    study = Study(linear([(1, 2, 1, 1), (2, 3, 30, 1)], {(1, 2): 1, (1, 3): 9}))
    m = study.model
    m.policy.only, m.policy.fair = policies.tollable(m, [1]), policies.cost_increase(m, 0.1)
    result = study.solve("max_operator_revenue")
    (said,) = (n for n in result.summary["coded_notes"] if n["code"] == "cap_binds")
    assert result.links.toll[1] == approx(1.1, rel=1e-4) and said["pairs"] == ["(1, 2)"]


def test_a_scenario_names_its_base(tmp_path):
    (today := tmp_path / "today").mkdir()
    links = "link,from,to,free_time,capacity,b,power\n1,1,2,10,{},1,1\n"
    (today / "links.csv").write_text(links.format(1000))
    (today / "demand.csv").write_text("origin,destination,volume\n1,2,1000\n")
    (today / "ride.csv").write_text("origin,destination,cost\n1,2,30\n")
    modes = "[modes]\ntheta = 0.1\ncosts = '{}ride.csv'\nfare = {}\n"
    (today / "scenario.toml").write_text(
        "[network]\npath = '.'\n[elastic]\nfunction = 'linear'\nelasticity = 0.5\n"
        + modes.format("", 12)
    )
    (tmp_path / "wide.csv").write_text(links.format(2000))
    (tmp_path / "fares.csv").write_text("origin,destination,fare\n1,2,2\n")
    (file := tmp_path / "scheme.toml").write_text(
        "base = 'today'\n[network]\npath = 'wide.csv'\n"
        + modes.format("today/", "'fares.csv'")
        + "[tolls]\nobjective = 'max_operator_revenue'\n[[tolls.mean_loss]]\namount = 0\n"
    )
    base = tollset.read_study(today / "scenario.toml")
    roads = base.network.with_links(base.network.links.assign(capacity=2000))
    same = base.variant(roads, modes=Modes(0.1, costs={(): 30}, fare=2))
    found, keys = tollset.read_study(file), ["trips", "fare_revenue", "welfare_change"]
    ours, theirs = (own.evaluate({}).summary for own in (found, same))
    assert [ours[key] for key in keys] == approx([theirs[key] for key in keys])
    assert found.solve().summary["consumer_surplus_change"] == approx(0, abs=0.1)
    file.write_text("base = 'today'\n\n[elastic]\nfunction = 'linear'\nelasticity = 1\n")
    with pytest.raises(InputError, match="line 3: a variant has the elastic of its base"):
        tollset.read_study(file)
    file.write_text("base = 'scheme.toml'\n")
    with pytest.raises(InputError, match="is a variant too"):
        tollset.read_study(file)
