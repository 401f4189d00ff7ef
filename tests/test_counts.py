"""Results against counts, and trips fitted to them."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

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
    Turn,
    UserClass,
    goals,
)
from tollset.cli import app

TOWN, NINE = tollset.example("town"), tollset.example("ninenode")
DAY = [Period("am", 2), Period("pm", 4, 0.5)]
TWO = [UserClass("car", 0.8), UserClass("lorry", 0.2, pce=2.5)]


def crossing(**options):
    """Trips from 1 and 2 meet at 3, share 3-4 or its twin, and part for 5 and 6."""
    ends = [(1, 3), (2, 3), (3, 4), (3, 4), (4, 5), (4, 6), (4, 3)]
    links = pd.DataFrame(ends, columns=["from", "to"]).assign(
        free_time=1, capacity=500, seen=[650, None, 500, None, None, None, None]
    )
    return tollset.read_network(links, demand={(1, 5): 600, (2, 6): 400}, **options)


def test_the_statistics_by_hand():
    found = (
        Study(crossing())
        .evaluate({})
        .against_counts({1: 700, (2, 3): 300, 5: 600, 6: None, 99: 5}, {"in": [1, 2, 6]})
    )
    assert found.links.geh.tolist() == approx([100 / 650**0.5, 100 / 350**0.5, 0])
    count, flow = np.array([700, 300, 600]), np.array([600, 400, 600])
    assert found.summary == approx(
        {
            "counts": 3,
            "unmatched": 1,
            "geh_below_5": 2 / 3,
            "rmse_percent": 100 * (2e4 / 3) ** 0.5 / count.mean(),
            "slope": count @ flow / (count @ count),
            "r_squared": np.corrcoef(count, flow)[0, 1] ** 2,
        }
    )
    assert found.bands.counts.to_dict() == {"250 to 500": 1, "500 to 1,000": 2}
    assert found.screenlines.loc["in", ["count", "flow", "links"]].tolist() == approx(
        [1000, 1000, 2]
    )
    assert "leaves out link 6" in str(found) and "99" in found.unmatched.reason[0]
    assert found.plot().axes and found.plot("map").axes


def test_geh_is_of_hourly_flows():
    hourly = Study(crossing()).evaluate({}).against_counts({1: 700}).links.geh[1]
    day = Study(crossing(), periods=DAY).evaluate({})
    assert day.against_counts({"am": {1: 1400}}).links.geh[1] == approx(hourly)
    assert day.period["am"].against_counts({1: 1400}).links.geh[1] == approx(hourly)
    assert day.against_counts({1: 2400}).links.loc[1, ["hours", "geh"]].tolist() == approx(
        [6, 0], abs=1e-6
    )
    three = Study(crossing(hours=3).with_demand(3)).evaluate({})
    assert three.against_counts({1: 2100}).links.geh[1] == approx(hourly)


def test_every_way_to_name_a_count(tmp_path):
    result = Study(crossing(), periods=DAY, classes=TWO).evaluate({})
    (tmp_path / "c.csv").write_text(
        "link_id,from,to,from_link,to_link,period,class,two_way,count,survey\n"
        "1,,,,,AM,,,1,x\n,2,3,,,pm,lorry,,1,\n3,,,,,,,,,\n,4,5,,,,,yes,1,\n,,,1,3,am,car,,1,\n"
        "1,2,3,,,,,,1,\n5,,,,,night,,,1,\n,3,4,,,,,,1,\n"
    )
    found = result.against_counts(tmp_path / "c.csv")
    assert found.links.flow.tolist() == approx([1200, 160, 2400, 480])
    assert found.unmatched["where"].str[-6:].tolist() == ["line 7", "line 8", "line 9"]
    assert "not used: survey" in str(found)
    wide = pd.DataFrame({"link": [1, 2], "count_am": [1, None], "lorry_count": [1, 1]})
    assert result.against_counts(wide).links.flow.tolist() == approx([1200, 480, 320])
    assert result.against_counts("seen").links["count"].to_dict() == {1: 650, 3: 500}
    assert result.against_counts({("pm", "car", 2): 1, (2, 3, 4): 1}).links.flow.tolist() == approx(
        [640]
    )


def test_both_directions_and_turns_agree_with_the_tables():
    result = Study(TOWN).evaluate({})
    a, b = TOWN.links.loc[207, ["from", "to"]]
    both = result.against_counts(
        pd.DataFrame({"from": [a], "to": b, "count": 1, "both_ways": True})
    )
    assert both.links.flow.iloc[0] == approx(result.links.flow[[207, TOWN.link((b, a))]].sum())
    onward = TOWN.links.index[TOWN.links["from"] == b]
    turning = result.against_counts({Turn(207, link): 1 for link in onward}).links.flow
    ending = result.select_link([207]).pairs.query("destination == @b").flow.sum()
    assert turning.sum() + ending == approx(result.links.flow[207], rel=1e-5)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({1: -3}, "the count for .* must be"),
        ({1: "many"}, "the count for .* must be"),
        ({77: 3}, "no count matches"),
        ({}, "no count is given"),
        ("sen", "seen"),
        ([1, 2], "must be a mapping"),
        ({"bus": {1: 2}}, "no such period or class"),
        (pd.DataFrame({"link": [1], "count": [-1]}), "row 0: count '-1' is negative"),
    ],
)
def test_bad_counts_are_refused(counts, message):
    with pytest.raises(InputError, match=message):
        Study(crossing()).evaluate({}).against_counts(counts)


def spoiled(network, seed):
    random, trips = np.random.default_rng(seed), network.trips
    zones = sorted({*trips.origin, *trips.destination})
    out, into = (pd.Series(random.lognormal(0, 0.25, len(zones)), zones) for _ in range(2))
    volume = trips.volume * out[trips.origin].to_numpy() * into[trips.destination].to_numpy()
    return network.with_demand(
        dict(zip(zip(trips.origin, trips.destination, strict=True), volume, strict=True))
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_a_fit_predicts_the_links_that_were_not_counted(seed):
    today = {207: 0.3}
    truth = Study(TOWN, today=today).evaluate({}).links.flow
    busy = np.random.default_rng(seed).permutation(truth.index[truth > 100])
    study = Study(spoiled(TOWN, seed), today=today)
    study.model.goals.cap = goals.capacity(study.model, {207: 1e5})
    fitted = study.fit_demand(truth[busy[::3]])
    others = truth[np.setdiff1d(busy, busy[::3])]
    before, after = (
        own.evaluate({}).against_counts(others).summary["rmse_percent"]
        for own in (study, fitted.study)
    )
    assert after < before / 2 and fitted.after.summary["geh_below_5"] == 1
    assert (
        fitted.study.model.goals.cap is not study.model.goals.cap
        and len(fitted.study.solve().goals) == 1
    )
    assert fitted.trips.trips.tolist() == approx(fitted.study.network.trips.volume.tolist())
    for total in fitted.zones.starting, fitted.zones.ending, fitted.lengths.trips:
        assert total.sum() == approx(fitted.trips.trips.sum())
    assert "fitted to" in fitted.study.network.notes[-1] and len(fitted.plot().axes) == 4


KINDS = {
    "classes": {"classes": TWO},
    "day": {"periods": DAY, "time_choice": TimeChoice(0.1), "elastic": Elastic("linear", 0.3)},
    "modes": {"modes": Modes(0.1, 5, time_factor=1.2)},
    "public trips": {"modes": Modes(0.1, public_trips={(1, 3): 500}, costs={(): 40})},
    "logit": {"route_choice": RouteChoice(0.5)},
    "spread": {"classes": [UserClass("car", 1, spread=0.5)], "today": {6: 2}},
    "cap": {"trip_cap": 2, "today": {6: 2, 11: 1}},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_fit_with_each_kind_of_traveller(kind):
    city = NINE.with_links(NINE.links.assign(capacity=100 * NINE.links.capacity)).with_demand(100)
    truth = Study(spoiled(city, 3), **KINDS[kind]).evaluate({})
    counts = truth.against_counts(
        {**dict.fromkeys(range(1, 12), 0), Turn(1, 6): 0}
    ).links.flow.tolist()
    fitted = Study(city, **KINDS[kind]).fit_demand(
        dict(zip([*range(1, 12), Turn(1, 6)], counts, strict=True))
    )
    assert fitted.after.summary["rmse_percent"] < 0.15 * fitted.before.summary["rmse_percent"]
    again = fitted.study.evaluate({}).against_counts(dict.fromkeys(range(1, 12), 0)).links.flow
    assert again.tolist() == approx(fitted.after.links.flow.tolist()[:11], rel=5e-3, abs=1)


def test_counts_by_period_and_class_move_those_alone(tmp_path):
    cases = [Case("same", 0.5), Case("other", 0.5, demand={(1, 5): 100})]
    study = Study(crossing(), periods=DAY, classes=TWO, cases=cases)
    counts = {
        ("am", "car", 1): 1300,
        ("am", "lorry", 1): 240,
        ("pm", "car", 1): 960,
        ("pm", "lorry", 1): 120,
    }
    fitted = study.fit_demand(counts)
    assert fitted.after.links.geh.max() < 1 < fitted.before.links.geh.max()
    assert fitted.study.evaluate({}).cases.trips.tolist() == approx([fitted.trips.trips.sum(), 400])
    for name in "trips.csv", "trips.omx":
        fitted.save(tmp_path / name)
    written = tollset.read_network(
        crossing().links, demand=tmp_path / "trips.omx", matrix="trips_lorry_pm"
    )
    assert written.trips.volume[0] == approx(fitted.after.links.flow.iloc[3])
    assert pd.read_csv(tmp_path / "trips.csv").trips.tolist() == approx(fitted.trips.trips.tolist())


def test_the_limit_on_change_holds_and_empty_cells_stay_empty():
    fitted = Study(crossing()).fit_demand({1: 1500, 2: 100, 6: 100}, max_change=0.25)
    assert fitted.study.network.trips.volume.tolist() == approx([750, 300], rel=0.03)
    assert (fitted.trips.trips / fitted.trips.trips_before).between(0.75, 1.25).all()


def test_counts_that_contradict_each_other_are_named():
    study = Study(crossing(through_zones=False))
    assert study.fit_demand({1: 600, 2: 400, 5: 620, 6: 390}).contradictions == []
    fitted = study.fit_demand({1: 600, 2: 400, 5: 1600, 6: 400})
    assert fitted.contradictions == [
        ["link 1", "link 2", "link 5", "link 6"]
    ] and "by 1,000 vehicles" in str(fitted)
    twice = pd.DataFrame({"link": [1, 1, 2], "count": [600, 1200, 400]})
    assert study.fit_demand(twice).contradictions == [["link 1", "link 1"]]


def test_a_scenario_and_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    crossing().links.to_csv("links.csv", index=False)
    crossing().trips.to_csv("trips.csv", index=False)
    (tmp_path / "counts.csv").write_text("link,count\n1,900\n2,400\n")
    (tmp_path / "s.toml").write_text(
        '[network]\npath = "links.csv"\ndemand = "trips.csv"\n'
        '[counts]\nfile = "counts.csv"\nmax_change = 0.2\nscreenlines = { west = [1, [2, 3]] }\n'
    )
    assert (
        "Screenline west  1,000 against 1,300"
        in CliRunner().invoke(app, ["counts", "s.toml"]).output
    )
    assert CliRunner().invoke(app, ["fit", "s.toml", "--out", "new.csv"]).exit_code == 0
    written = pd.read_csv("new.csv").trips
    assert 700 < written[0] <= 720
    assert tollset.read_study("s.toml").network.trips.volume.tolist() == approx(written.tolist())
