"""The one aggregation against pandas, and tables that must agree since they rest on it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from truth import linear

import tollset
from tollset import Modes, Period, Study, TimeChoice, Turn, UserClass
from tollset.network.sums import Label, Sums

SQUARE = [(1, 2, 1, 1), (1, 2, 1, 1), (2, 3, 1, 1), (2, 3, 1, 1)]


@pytest.mark.parametrize("zones", [3, 5000])
def test_sums_and_means_are_those_of_pandas(zones):
    random, tables, frames = np.random.default_rng(zones), [], []
    for names in ["am", "pm"], ["night", "am"]:
        period, zone = random.integers(2, size=60), random.integers(3, size=60)
        trips, time = random.uniform(0, 5, (2, 60))
        labels = {"period": Label(period, names), "zone": Label(zone, range(zones))}
        tables.append(Sums(labels, {"trips": trips, "time": time}, {"time": trips}))
        frames.append(pd.DataFrame(tables[-1].columns()).assign(spent=trips * time))
    found = (
        tables[0].times(0.25).plus(tables[1].times(0.75)).aggregate("period", "zone", period="am")
    )
    am = [own[own.period == "am"].groupby("zone")[["trips", "spent"]].sum() for own in frames]
    right = 0.25 * am[0] + 0.75 * am[1]
    assert list(found.columns()) == ["zone", "trips", "time"]
    assert found["trips"] == approx(right.trips) and found["time"] == approx(
        right.spent / right.trips
    )


def test_sites_beyond_the_links_carry_the_likeliest_flows():
    network = linear(
        SQUARE, {(1, 3): 10}, turns=pd.DataFrame({"from_link": [1], "to_link": [3], "penalty": [0]})
    )
    result = Study(network, areas={"centre": [1, 3]}).evaluate({})
    assert result.areas.flow.tolist() == approx([7.5])
    assert result.turns.flow.tolist() == approx([2.5])
    assert result.against_counts({Turn(1, 3): 1, Turn(2, 3): 1}).links.flow.tolist() == approx(
        [2.5] * 2
    )


def test_modes_that_tie_share_the_roads_alike_in_every_table():
    table = linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 20}).links.assign(length=[1, 9])
    result = Study(
        tollset.read_network(table, demand={(1, 2): 20}), modes=Modes(0.1, pce=0.1)
    ).evaluate({})
    links, skims = result.links, result.skims()
    # The greatest entropy gives a passenger a tenth of the car's weight on each link.
    odds = links.filter(like="flow_").loc[1] / links.filter(like="flow_").loc[2]
    assert odds.flow_public == approx(odds.flow_private**0.1, rel=1e-4)
    assert skims.trips @ skims.distance == approx(result.summary["total_distance"])


def test_those_who_choose_their_time_count_in_the_period_that_they_travel_in():
    study = Study(
        linear(SQUARE, {(1, 3): 10}),
        classes=[UserClass("car", 0.9, spread=0.5), UserClass("lorry", 0.1)],
        periods=[Period("peak"), Period("night", scale=0.5)],
        time_choice=TimeChoice({"car": 0.05, "lorry": 0}),
    )
    base, result = study.evaluate({}), study.evaluate({"peak": {1: 2, 2: 2}})
    by_period = result.who_pays().pairs.groupby("period", sort=False).sum()
    assert by_period.tolls_paid.tolist() == approx(result.periods.revenue.tolist())
    assert by_period.trips.tolist() == approx(result.periods.trips.tolist())
    parts = [part.who_pays().pairs.gain.sum() for part in result.period.values()]
    compared = tollset.compare({"base": base, "toll": result}).pairs.groupby("period", sort=False)
    assert parts == approx(by_period.gain.tolist())
    # The base that is compared with has other bins.
    assert parts == approx(compared.gain.sum().tolist(), abs=2e-3 * abs(sum(parts)))


def test_a_real_change_is_never_printed_as_nothing():
    roads = linear(
        [(1, 2, 10, 0.01), (1, 2, 20, 0.01), (3, 4, 30, 1e-6)], {(1, 2): 2000, (3, 4): 1e6}
    )
    study = Study(roads, units=tollset.Units("min", "km", "USD", per_hour=60), today={3: 1})
    assert "Revenue change  1,450 USD" in str(study.evaluate({1: 1}, gap=1e-4))
    assert "Revenue change  too small to tell" in str(study.evaluate({1: 1e-6}))


def test_a_sweep_holds_each_goals_value_and_each_class_gain(tmp_path):
    classes = [UserClass("poor", 0.3), UserClass("rich", 0.7)]
    study = Study(linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10}), classes=classes)
    study.model.goals.centre = tollset.goals.total(study.model, [1], 8)
    found = tollset.sweep(study, {"toll[1]": [1, 2]}, out=tmp_path, executor=ThreadPoolExecutor(1))
    names = ["value_centre", "consumer_surplus_change", "welfare_change", "gain_poor", "gain_rich"]
    right = np.array([[6.5, -5, 1.5, -1.5, -3.5], [6, -10, 2, -3, -7]])
    for sweep in found, tollset.load(tmp_path):
        assert sweep.table[names].to_numpy() == approx(right)
