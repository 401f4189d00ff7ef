"""One set of tolls for several futures."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats
from mixes import Mix
from pytest import approx
from scipy.optimize import minimize_scalar
from truth import linear

import tollset
from tollset import Case, Elastic, InputError, Period, Study, TimeChoice, goals, policies

LOW_AND_HIGH = [Case("low", 0.5, scale=0.8), Case("high", 0.5, scale=1.2)]


def roads():
    """With d trips and a toll p, the first has (d + 4 - p) / 2."""
    return linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10})


def capped(cases=LOW_AND_HIGH, **options):
    study = Study(roads(), cases=cases, **options)
    study.model.goals.road = goals.capacity(study.model, {1: 6})
    return study, study.model


def test_the_result_names_the_case_that_binds(tmp_path):
    result = capped()[0].solve()
    assert result.goals.case.tolist() == ["high"] and result.cases.binds.tolist() == [False, True]
    assert "Binding case  high" in str(result) and result.summary["objective_values"] == approx(
        [4 * 5]
    )
    assert result.links.flow.tolist() == approx([5, 5]) and result.links.cost.tolist() == approx(
        [6, 10]
    )
    assert result.who_pays().pairs.gain.tolist() == approx([-2 * 10])
    assert result.skims().cost.tolist() == approx([(8 * 9 + 12 * 11) / 20])
    result.save(tmp_path / "out")
    stored = tollset.load(tmp_path / "out")
    assert (
        stored.verify() and stored.cases.equals(result.cases) and stored.links.equals(result.links)
    )
    result.report(tmp_path / "cases.html")
    assert "Over the cases" in (tmp_path / "cases.html").read_text()


def test_goals_that_bind_in_different_cases():
    links = [(1, 2, 1, 1), (1, 2, 5, 1), (3, 4, 1, 1), (3, 4, 5, 1)]
    network = linear(links, {(1, 2): 10, (3, 4): 10})
    cases = [
        Case("west", 0.5, demand={(1, 2): 14, (3, 4): 10}),
        Case("east", 0.5, demand={(3, 4): 12}),
    ]
    study = Study(network, cases=cases)
    study.model.goals.roads = goals.capacity(study.model, 6, [1, 3])
    result = study.solve()
    assert result.status == "solved" and result.links.toll.tolist() == approx(
        [6, 0, 4, 0], abs=1e-4
    )
    assert result.goals.case.tolist() == ["west", "east"]
    assert study.solve(search=False).status == "tolls_insufficient"


def test_a_rule_holds_in_every_case():
    study, m = capped()
    # The low case raises p (12 - p) / 2.
    m.policy.fund = policies.revenue(m, lower=17.5)
    assert study.solve().links.toll[1] == approx(5, abs=1e-4)
    m.policy.top = policies.bounds(m, upper=3.9)
    m.policy.fund.deactivate()
    result = study.solve()
    assert result.status == "tolls_insufficient" and next(
        line.split() for line in str(result).splitlines() if "Missed" in line
    ) == ["Missed", "road[1]", "in", "high"]


def test_a_goal_that_one_case_cannot_meet_is_adjusted_in_that_case():
    study, m = capped()
    m.goals.other = goals.capacity(m, {2: 5})
    result = study.solve()
    assert result.cases.status.tolist() == ["solved", "goals_adjusted"]
    assert result.goals.adjustment.tolist() == approx([0.5, 0.5], abs=1e-5)


def test_a_narrower_road_and_a_closed_one():
    links = roads().links
    links.loc[1, "capacity"] = 0.5
    cases = [
        Case("usual", 0.9),
        Case("works", 0.1, network=roads().with_links(links)),
        Case("shut", 0, network=roads().with_links(links.drop(1))),
    ]
    study = Study(roads(), cases=cases)
    m = study.model
    # In the works it costs 1 + 2 f, and has (14 - p) / 3.
    m.goals.quick = goals.travel_time(m, [1], 7)
    result = study.solve()
    assert result.links.toll[1] == approx(5) and result.goals.case.tolist() == ["works"]
    assert result.case["shut"].links.flow.tolist() == [0, 10] and result.verify()
    m.goals.quick.deactivate()
    m.goals.ratio = goals.volume_capacity(m, 5, [1])
    assert study.solve().links.toll[1] == approx(6.5)
    m.cost[1] = 2 + m.flow[1]
    with pytest.raises(tollset.ModelError, match="written by hand"):
        study.solve()


@pytest.mark.parametrize(
    "objective, figure", [("max_welfare", "welfare_change"), ("max_operator_revenue", "revenue")]
)
@pytest.mark.slow
def test_the_leader_takes_the_expectation(objective, figure):
    nine = tollset.example("ninenode")
    cases = [Case("a", 0.3, scale=0.8, value_of_time=2), Case("b", 0.7, scale=1.1, elasticity=2)]
    study = Study(nine, cases=cases, elastic=Elastic("exponential", 0.3))
    study.model.policy.site = policies.tollable(study.model, [6])
    result = study.solve(objective)
    apart = [
        Study(
            nine.with_demand(case.scale),
            classes=[tollset.UserClass("all", 1, value_of_time=case.value_of_time)],
            elastic=Elastic("exponential", 0.3 * case.elasticity),
        )
        for case in cases
    ]

    def loss(toll):
        return -np.dot([0.3, 0.7], [own.evaluate({6: toll}).summary[figure] for own in apart])

    toll = result.links.toll[6]
    assert (
        result.summary[figure]
        == approx(-loss(toll), rel=1e-5)
        == result.summary["objective_values"][0]
    )
    assert loss(toll) <= minimize_scalar(loss, bounds=(0, 25), options={"xatol": 1e-2}).fun * (
        1 - 1e-5
    )


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 12))]
)
@pytest.mark.slow
def test_planted_tolls_are_found_again(seed):
    mix, cases = (
        Mix(seed),
        [Case("a", 0.4, scale=1.1, value_of_time=0.8), Case("b", 0.6, value_of_time=1.3)],
    )
    study = Study(mix.network(), cases=cases, **mix.travellers())
    m, under = study.model, study.evaluate(mix.planted())
    flow = np.maximum(*(own.links.flow for own in under.case.values()))
    relieved = (study.evaluate({}).links.flow - under.links.flow).nlargest(2).index
    m.goals.caps = goals.capacity(m, 1.001 * flow[relieved] + 1e-3)
    mix.add_policy(m, under.case[under.cases.revenue.idxmin()])
    result = study.solve()
    assert result.status == "solved" and result.verify()
    assert study.evaluate(result.links).status == "solved"


@pytest.mark.slow
def test_many_draws_over_a_day_keep_no_routes(tmp_path):
    draws = Case.draw(
        12, 3, scale=scipy.stats.uniform(0.8, 0.4), value_of_time=scipy.stats.lognorm(0.2)
    )
    day = {"periods": [Period("am"), Period("pm", scale=0.7)], "time_choice": TimeChoice(0.2)}
    study = Study(roads(), cases=draws, **day)
    study.evaluate({"am": {1: 2}}).save(tmp_path / "out")
    result = tollset.load(tmp_path / "out")
    assert not result._answer.cases.kept and result.verify()
    for case in draws[:3]:
        who = [tollset.UserClass("all", 1, value_of_time=case.value_of_time)]
        alone = Study(roads().with_demand(case.scale), classes=who, **day).evaluate({"am": {1: 2}})
        flow = alone.period["pm"].links.flow.tolist()
        assert result.case[case.name].period["pm"].links.flow.tolist() == approx(flow)
        assert result.period["pm"].case[case.name].links.flow.tolist() == approx(flow)
        assert result.cases.revenue[case.name] == approx(alone.summary["revenue"])
    assert result.periods.revenue.sum() == approx(result.cases.revenue.mean())
    assert result.summary["revenue_p50"] == result.cases.revenue.sort_values().iloc[5]
    gain = tollset.compare({"now": study.evaluate({}), "toll": result}).table.surplus_change["toll"]
    assert gain == approx(result.who_pays().pairs.gain.sum(), rel=1e-5)


def check_on(executor):
    study, m = capped(elastic=Elastic("linear", 0.2))
    m.policy.fund = policies.revenue(m, lower=15)
    here, there = (study.solve(executor=own, warm_start=False) for own in (None, executor))
    assert there.status == "solved" and there.links.toll.tolist() == approx(
        here.links.toll.tolist(), abs=1e-4
    )
    again = study.evaluate(here.links, executor=executor)
    assert again.cases.welfare_change.tolist() == approx(
        here.cases.welfare_change.tolist(), rel=1e-5
    )


def test_cases_on_threads():
    with ThreadPoolExecutor(2) as pool:
        check_on(pool)


@pytest.mark.slow
def test_cases_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster) as client:
        check_on(client.get_executor())


def test_a_sweep_over_a_study_with_cases(tmp_path):
    table = tollset.sweep(
        capped()[0], {"goals.road": [6, 7]}, executor=ThreadPoolExecutor(1), out=tmp_path
    ).table
    assert table.max_toll.tolist() == approx([4, 2], abs=1e-5)
    other = capped([LOW_AND_HIGH[0], Case("high", 0.5, scale=1.3)])[0]
    with pytest.raises(InputError, match="another study"):
        tollset.sweep(other, {"goals.road": [6, 7]}, executor=ThreadPoolExecutor(1), out=tmp_path)


@pytest.mark.parametrize(
    "cases, options, message",
    [
        ([Case("a", 0.5), Case("b", 0.4)], {}, "add up to 0.9"),
        ([Case("a", 0.5), Case("a", 0.5)], {}, "a case, 'a', and a case"),
        ([Case("a", 1)], {"areas": {"a": [1]}}, "a case, 'a', and an area"),
        ([Case("a", 1, elasticity=2)], {}, "demand is not elastic"),
        (
            [Case("a", 1, demand={(1, 2): 3})],
            {"periods": [Period("am", demand={(1, 2): 1})]},
            "nobody would",
        ),
        (
            [Case("a", 1, network=tollset.example("braess"))],
            {},
            "case a: its network has other links",
        ),
    ],
)
def test_cases_that_make_no_sense_are_refused(cases, options, message):
    with pytest.raises(InputError, match=message):
        Study(roads(), cases=cases, **options)


def test_draws_repeat_and_are_checked():
    first, again = (
        Case.draw(5, 1, scale=scipy.stats.norm(1, 0.1), **more) for more in ({}, {"elasticity": 2})
    )
    assert [case.scale for case in first] == [case.scale for case in again]
    with pytest.raises(InputError, match="each draw of scale must be greater than 0"):
        Case.draw(50, 1, scale=scipy.stats.norm(1, 2))
    with pytest.raises(InputError, match="hours cannot be drawn"):
        Case.draw(5, 1, hours=2)
