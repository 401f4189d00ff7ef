"""Every public call refuses a wrong type by name, and takes tollset's own tables."""

import inspect

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from truth import linear

import tollset
from tollset import Elastic, Modes, RouteChoice, Study, UserClass, goals, leader, policies

NETWORK = tollset.example("braess")
WRONG = object(), pd.DataFrame({"a": [1, 2]}), {1j: object()}, [object()], 1j
OPTIONS = {
    UserClass: "classes",
    Modes: "modes",
    Elastic: "elastic",
    tollset.Period: "periods",
    tollset.Case: "cases",
}


def calls():
    """Each public callable, with arguments that are right."""
    study = Study(NETWORK)
    m, result = study.model, study.evaluate({4: 1})
    both = tollset.compare({"a": result, "b": result})
    return [
        (Study, [NETWORK]),
        (UserClass, ["car", 1]),
        (UserClass("car", 1, value_of_time=2).lognormal, [0.5]),
        (Modes, [0.1]),
        (Elastic, ["linear", 0.3]),
        (RouteChoice, []),
        (tollset.Period, ["am"]),
        (tollset.Case, ["only", 1]),
        (tollset.Case.draw, [2, 1]),
        (tollset.TimeChoice, [0.1]),
        (tollset.appraise, [{2030: result}, 10, 0.03]),
        (tollset.read_tolls, ["none.csv", study]),
        (study.fit_demand, [{1: 4}]),
        (study.sensitivity, [result, [4]]),
        (result.against_counts, [{1: 4}]),
        (result.who_pays().by, [{1: "west"}]),
        (tollset.Units, ["min", "km", "EUR"]),
        (tollset.example, ["braess"]),
        (tollset.read_network, [NETWORK.links]),
        (tollset.read_study, ["none.toml"]),
        (tollset.load, ["none"]),
        (tollset.compare, [{}]),
        (tollset.to_networkx, [NETWORK]),
        (tollset.sweep, [study, {}]),
        (tollset.site_curve, [study, []]),
        (NETWORK.link, [1]),
        (NETWORK.links_into, [[3]]),
        (NETWORK.links_at, [[3]]),
        (NETWORK.nodes_within, [[(0, 0), (1, 0), (1, 1)]]),
        (NETWORK.with_links, [NETWORK.links]),
        (NETWORK.with_demand, [2]),
        (study.change_demand, [1]),
        (study.evaluate, []),
        (study.solve, []),
        (study.tolls, [result]),
        (study.toll_problem, []),
        (study.toll_ranges, []),
        (study.write, ["model.lp"]),
        (result.skims, []),
        (result.select_link, [[1]]),
        (result.save, ["folder"]),
        (result.plot, []),
        (result.report, ["report.html"]),
        (both.plot, []),
        (goals.capacity, [m, 1]),
        (goals.volume_capacity, [m, 1]),
        (goals.floor, [m, 1]),
        (goals.total, [m, [1], 1]),
        (goals.target, [m, 1]),
        (goals.system_optimum, [m]),
        (goals.emissions, [m, 1, 1]),
        (goals.travel_time, [m, [1], 1]),
        (policies.bounds, [m, 0]),
        (policies.tollable, [m, [1]]),
        (policies.equal, [m, [1, 2]]),
        (policies.given, [m, {1: 1}]),
        (policies.revenue, [m, 0]),
        (policies.cost_increase, [m]),
        (policies.at_most, [m, 1]),
        (policies.steps, [m, [0, 1]]),
        (policies.per_length, [m]),
        (leader.investment, [m, 1]),
        (leader.candidates, [m, {4: 1}]),
        (leader.signal, [m, [[3], [5]]]),
        (leader.minimise, [m.flow[1]]),
        (tollset.objectives.nearest, [1]),
        (tollset.objectives.booth_cost, [1]),
    ]


def unrefused(call, name, value, right):
    arguments = inspect.signature(call).bind(*right).arguments | {name: value}
    try:
        found = call(**arguments)
        if key := OPTIONS.get(type(found)):
            Study(NETWORK, **{key: found if key in ("modes", "elastic") else [found]}).evaluate({})
    except tollset.TollsetError:
        return None
    except Exception as error:
        return f"{call.__qualname__}({name}={type(value).__name__}): {error!r:.70}"
    return f"{call.__qualname__}({name}={type(value).__name__}) is accepted"


def test_no_argument_of_a_wrong_type_is_accepted_or_crashes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faults = [
        unrefused(call, name, value, right)
        for call, right in calls()
        for name, parameter in inspect.signature(call).parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD
        for value in WRONG
    ]
    assert not (faults := "\n".join(filter(None, faults))), faults


@pytest.mark.parametrize("value", WRONG, ids=lambda value: type(value).__name__)
def test_no_option_of_a_wrong_type_is_accepted_or_crashes(value):
    from tollset.solvers.settings import Settings
    from tollset.tables.options import Reading

    for name in Settings.__annotations__.keys() - {"objective"}:
        with pytest.raises(tollset.TollsetError, match=f"{name}|solver"):
            Study(NETWORK).solve(**{name: value})
    for name in inspect.signature(Reading).parameters:
        with pytest.raises(tollset.InputError):
            tollset.read_network(NETWORK.links, **{"demand": NETWORK.trips, name: value})


def test_the_error_names_the_argument_and_what_it_takes():
    with pytest.raises(
        tollset.InputError, match="limit must be a number or a Pyomo expression, not '5'"
    ):
        goals.total(Study(NETWORK).model, [1], "5")
    with pytest.raises(tollset.InputError, match="classes must be a list, not UserClass"):
        Study(NETWORK, classes=UserClass("car", 1))


def test_the_table_of_links_gives_each_class_its_own_tolls():
    classes = [UserClass("a", 0.5), UserClass("b", 0.5, value_of_time=3)]
    study = Study(NETWORK, classes=classes, tolls_by_class=True)
    result = study.evaluate({"a": {4: 2}, "b": {1: 5}})
    again = study.evaluate(result.links).links
    assert (again.toll_a[4], again.toll_b[4], again.toll_b[1]) == approx((2, 0, 5))
    shared = Study(NETWORK, classes=classes).evaluate(result.links)
    assert shared.summary["revenue"] == approx(result.summary["revenue"])


def test_the_table_of_trips_replaces_the_demand_and_a_series_changes_some_of_it():
    network = tollset.example("ninenode")
    trips = network.trips.assign(volume=[1, 2, 3, 4])
    assert network.with_demand(trips).trips.volume.tolist() == [1, 2, 3, 4]
    assert network.with_demand(trips[:2]).trips.volume.tolist() == [1, 2]
    study = Study(network)
    study.change_demand(trips.set_index(["origin", "destination"]).volume[:2])
    assert study.network.trips.volume.tolist() == [1, 2, 30, 40]
    with pytest.raises(tollset.InputError, match="twice"):
        network.with_demand(pd.concat([trips, trips]))


@pytest.mark.parametrize("classes", [[], [UserClass("a", 0.5), UserClass("b", 0.5)]])
def test_skims_serve_as_reference_costs(classes):
    network = linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10})
    skims = Study(network, classes=classes).evaluate({}).skims()
    by_default = Study(network, classes=classes, elastic=Elastic("linear", 0.3)).evaluate({1: 1})
    for cost in skims, skims.groupby(["origin", "destination"]).cost.mean():
        found = Study(network, classes=classes, elastic=Elastic("linear", 0.3, cost))
        assert found.evaluate({1: 1}).summary["trips"] == approx(by_default.summary["trips"])


def test_numpys_numbers_stand_for_pythons(tmp_path):
    classes = [UserClass("car", np.float32(1), value_of_time=np.int64(2))]
    result = Study(NETWORK, classes=classes).evaluate({np.int64(4): np.int64(13)})
    result.save(tmp_path)
    assert tollset.load(tmp_path).summary["revenue"] == approx(13)


@pytest.mark.parametrize(
    "options",
    [
        {"periods": [tollset.Period("a/b"), tollset.Period("a_b")]},
        {"periods": [tollset.Period("AM"), tollset.Period("am")]},
        {"periods": [tollset.Period("capped"), tollset.Period("pm")], "trip_cap": 1},
        {"classes": [tollset.UserClass("centre", 1)], "areas": {"centre": [5]}},
        {
            "classes": [tollset.UserClass("car", 0.5), tollset.UserClass("car_am", 0.5)],
            "periods": [tollset.Period("am"), tollset.Period("pm")],
        },
    ],
)
def test_names_that_would_head_one_column_are_refused(options):
    with pytest.raises(tollset.InputError, match="would share one name"):
        tollset.Study(tollset.example("ninenode"), **options)


def test_a_study_that_cannot_fit_is_refused_before_it_is_built():
    with pytest.raises(tollset.InputError, match=r"× 96 periods × 200 classes .* at most"):
        tollset.Study(
            tollset.example("town"),
            periods=[tollset.Period(f"p{k}") for k in range(96)],
            classes=[tollset.UserClass(f"c{k}", 1 / 200) for k in range(200)],
            areas={"a": [49], "b": [61], "c": [73]},
        )
