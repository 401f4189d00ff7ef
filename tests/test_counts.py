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
    SolverError,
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
        "1,,,,,AM,,,1,x\n,2,3,,,pm,lorry,,1,\n3,,,,,,,,,\n,4,5,,,,,no,1,\n,,,1,3,am,car,,1,\n"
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
    missed = [f"link {a}" for a in fitted.after.links.query("geh >= 5").index]
    assert after < before / 2 and missed == fitted.set_aside and len(missed) <= 1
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
    fitted = Study(crossing()).fit_demand({1: 900, 5: 900, 2: 250, 6: 250}, max_change=0.25)
    assert fitted.study.network.trips.volume.tolist() == approx([750, 300], rel=0.03)
    assert (fitted.trips.trips / fitted.trips.trips_before).between(0.75, 1.25).all()


def test_counts_that_contradict_each_other_are_named():
    study = Study(crossing(through_zones=False))
    assert study.fit_demand({1: 600, 2: 400, 5: 620, 6: 390}).contradictions == []
    fitted = study.fit_demand({1: 600, 2: 400, 5: 1600, 6: 400})
    assert fitted.contradictions == [
        ["link 1", "link 2", "link 5", "link 6"]
    ] and "by 1,000 vehicles" in str(fitted)
    twice = pd.DataFrame({"link": [1, 1, 2], "station": list("abc"), "count": [600, 1200, 400]})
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


def streets(**options):
    """A two-way street, and a divided road. 1,000 vehicles go east on each, and 600 west."""
    links = pd.DataFrame({"from": [1, 3, 5], "to": [2, 4, 6], "direction": [0, 1, 1]})
    links = links.assign(free_time=1, capacity=5000, two_way_count=[1600, 1000, 600])
    links = links.assign(adt=[1600, 1000, 600], ab_seen=[1000, 1000, 600], ba_seen=600, trucks=9)
    nodes = pd.DataFrame({"node": range(1, 7), "x": [0, 9, 0, 9, 9, 0], "y": [0, 0, 5, 5, 6, 6]})
    trips = {(1, 2): 1000, (2, 1): 600, (3, 4): 1000, (5, 6): 600}
    return tollset.read_network(links, nodes=nodes, demand=trips, through_zones=True, **options)


def against(text, folder, network=None, periods=(), **options):
    (folder / "seen.csv").write_text(text.replace("|", "\n"))
    result = Study(network or streets(), periods=list(periods)).evaluate({})
    return result.against_counts(folder / "seen.csv", **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("link,direction,count|1,AB,1000|1,B-A,600|1,both,1600", [1000, 600, 1600]),
        ("link,dir,count|1,WB,600|1,Eastbound,1000|3,W,600", [600, 1000, 600]),
        ("link,AB_count,BA_count|1,1000,600|2,1000,", [1000, 1000, 600]),
        ("link,two_way_count|1,1600", [1600]),
        ("link,station,count,both_ways|2,S,1600,yes|3,S,1600,yes|1,T,1600,yes", [1600, 1600]),
        ("link,lane,count|2,1,400|2,2,600|2,2,600|3,1,100|3,total,600", [1000, 600]),
        ("link,start_time,end_time,count|2,23:30,23:59,400|2,23:00,23:30,600", [1000]),
        ("link,interval,lane,count|2,0800-0830,1,1|2,0830-0900,1,9|2,0800-0900,2,990", [1000]),
        ("link,time,flow (veh/h)|2,12:30 PM,900|2,1:00 PM,1100", [1000]),
        ("link,timestamp,count|2,2026-03-03 08:00,900|2,2026-03-04 08:00,1100", [1000]),
        ("link,date,count,county|2,Mon,900,17|2,Tue,1100,17|2,Tue,1100,17", [1000]),
    ],
)
def test_counts_as_they_are_published(text, expected, tmp_path):
    found = against(text, tmp_path)
    assert found.links["count"].tolist() == approx(expected) and not len(found.unmatched)
    assert found.links.flow.tolist() == approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("link,year,count|2,2024,900|2,2025,1000", "line 3: .* counted twice.* differ in year"),
        ("link,count,count_truck|2,1000,90", "count_truck is for no period or class"),
        ("link,vehicle_type,count|2,truck,90", "no class truck"),
        ("link,direction,count|1,inbound,1000", "two-way, and the direction 'inbound'"),
        ("link,direction,count|1,N,1000", "two-way, and the direction 'n'"),
        ("link,count,both_ways|2,1600,true", "way back"),
        ("link,station,count|2,S,1600|3,S,1600", "station S has this count on"),
        ("link,start,end,count|2,08:00,08:15,250", "cover 0.25 h"),
        ("link,start,end,count|2,08:00,08:30,250|2,08:15,08:45,250", "overlap"),
        ("link,count (veh/day)|2,9000", "veh/day"),
        ("link,count (axles)|2,9000", "axles"),
    ],
)
def test_counts_that_could_mean_something_else_are_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        against(text, tmp_path)


def test_the_span_of_a_count_is_the_results(tmp_path):
    rates = against("link,tod,flow_vph|2,AM,1000|2,pm,500", tmp_path, periods=DAY).links
    assert rates["count"].tolist() == rates.flow.round().tolist() == [2000, 2000]
    text = "link,count,count_am,count_pm|2,1800,1000,800"
    assert against(text, tmp_path, streets(period="AM")).links["count"].tolist() == [1000]
    morning = Study(streets(), periods=DAY).evaluate({}).period["am"]
    assert morning.against_counts(tmp_path / "seen.csv").links["count"].tolist() == [1000]
    options = {"columns": {"count": "AAWT"}, "ignore": "count_bus"}
    assert not against("link,AAWT,count_bus|2,1000,3", tmp_path, **options).notes


def test_a_column_of_two_way_links():
    result = Study(streets()).evaluate({})
    total = result.against_counts("adt", columns={"both_ways": "adt"})
    for found in result.against_counts("two_way_count"), result.against_counts("seen"), total:
        assert found.links.geh.max() < 1e-6 and not len(found.unmatched)
    for name, message in {"adt": "two directions", "trucks": "no period or class"}.items():
        with pytest.raises(InputError, match=message):
            result.against_counts(name)
    assert len(result.against_counts("adt", columns={"count": "adt"}).links) == 4


def town_counts(seed):
    truth = Study(TOWN).evaluate({}).links.flow
    return truth[truth > 200].sample(frac=1, random_state=seed)


@pytest.mark.parametrize("block", [1000, 40])
def test_miscoded_counts_are_named_and_do_no_harm(block, monkeypatch):
    monkeypatch.setattr("tollset.solvers.counts.fit.MOST_IN_BLOCK", block)
    truth, study = town_counts(0), Study(spoiled(TOWN, 0))
    counts, others = truth[:100].copy(), truth[100:]
    counts.iloc[:8] *= [3, 0.3] * 4
    fitted = study.fit_demand(counts)
    assert sorted(fitted.set_aside) == sorted(f"link {a}" for a in counts.index[:8])
    before, after = (
        own.evaluate({}).against_counts(others).summary["rmse_percent"]
        for own in (study, fitted.study)
    )
    assert after < before / 2 and str(fitted).splitlines()[2].startswith("Held-out RMSE")
    sound = fitted.held_out.links.difference[8:].std(), fitted.after.links.difference[8:].std()
    assert 1.5 * sound[1] < sound[0] < 2 * after / 100 * others.mean()


def test_one_count_cannot_buy_a_jam():
    links = pd.DataFrame({"from": 1, "to": 2, "free_time": [10, 11], "capacity": [1000, 300]})
    fitted = Study(tollset.read_network(links, demand={(1, 2): 1300})).fit_demand({2: 900})
    assert fitted.set_aside == ["link 2"] and fitted.trips.trips[0] == approx(1300, rel=0.1)
    assert fitted.held_out.links.flow[2] == approx(fitted.before.links.flow[2])


def test_a_base_that_matches_is_left_alone():
    study = Study(NINE, elastic=Elastic("linear", 0.5), today={6: 2})
    fitted = study.fit_demand(study.evaluate({}).links.flow)
    assert fitted.trips.trips.tolist() == approx(NINE.trips.volume.tolist(), rel=1e-5)


def test_exact_counts_are_met():
    counts = town_counts(1)[:30].rename("count").rename_axis("link").reset_index()
    fitted = Study(spoiled(TOWN, 1)).fit_demand(counts.assign(error=1e-6))
    assert fitted.after.links.flow.tolist() == approx(counts["count"].tolist(), rel=3e-3)


def test_an_unfinished_fit_is_no_base(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted = Study(crossing()).fit_demand({1: 700}, time_limit=1e-9)
    assert not fitted.is_finished and "unfinished" in str(fitted) and "Held" not in str(fitted)
    crossing().links.to_csv("links.csv", index=False)
    crossing().trips.to_csv("trips.csv", index=False)
    before = (tmp_path / "trips.csv").read_text()
    (tmp_path / "s.toml").write_text(
        '[network]\npath = "links.csv"\ndemand = "trips.csv"\n'
        '[counts]\ncolumn = "seen"\n[solver]\ntime_limit = 1e-9\n'
    )
    assert CliRunner().invoke(app, ["fit", "s.toml", "--out", "trips.csv"]).exit_code == 4
    for use in (
        lambda: fitted.study,
        lambda: fitted.save("trips.csv"),
        lambda: tollset.read_study("s.toml"),
    ):
        with pytest.raises(SolverError, match="unfinished"):
            use()
    assert (tmp_path / "trips.csv").read_text() == before
