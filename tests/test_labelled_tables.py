"""The same trips, tolls and links give one study, in whatever layout they are kept."""

import sqlite3
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tollset
from tollset import Case, InputError, Journey, Period, Study, Units, UserClass

NINE = tollset.example("ninenode")
HOURS, CLASSES = {"AM": 2, "Midday": 5}, ["car", "Truck"]
DAY = [Period(name, hours) for name, hours in HOURS.items()]
PAIRS = list(zip(NINE.trips.origin, NINE.trips.destination, strict=True))
LABELS = list(product(HOURS, CLASSES))
ROADS = "link,from,to,capacity,free_time,b,power\n1,1,2,1000,5,0,1\n2,1,2,1000,6,0,1\n"
SAVERS = {
    "plain": lambda table, name: table.to_csv(name, index=False),
    "german": lambda table, name: table.to_csv(
        name, index=False, sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "unicode": lambda table, name: table.to_csv(name, index=False, sep="\t", encoding="utf-16"),
    "workbook": lambda table, name: Path(_workbook(table)).rename(name),
}


def _workbook(table):
    table.to_excel("saved.xlsx", index=False, startrow=2)
    return "saved.xlsx"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(files):
    for name, text in files.items():
        Path(name).write_text(text)


class Inputs:
    """Random figures, with ways to write them down."""

    def __init__(self, seed, save):
        self.random, self.save = np.random.default_rng(seed), save
        draw = lambda low, high, count: self.random.uniform(low, high, count).round(2)  # noqa: E731
        self.trips = {label: draw(5, 40, len(PAIRS)) for label in LABELS}
        self.tolled = self.random.choice(NINE.link_ids, 3, replace=False).tolist()
        self.tolls = {label: draw(0, 4, 3) for label in LABELS}
        self.links = NINE.links[["from", "to", "capacity", "free_time", "b", "power"]]
        self.fields = {
            period: {
                "capacity": draw(10, 50, 18),
                "free_time": draw(1, 9, 18),
                "toll_truck": draw(0, 2, 18),
            }
            for period in HOURS
        }

    def spelt(self, *words):
        case = [str.lower, str.upper, str][self.random.integers(3)]
        return case("_".join(self.random.permutation(words)))

    def truth(self):
        day = [
            Period(
                name,
                hours,
                demand={c: dict(zip(PAIRS, self.trips[name, c], strict=True)) for c in CLASSES},
                network=NINE.with_links(NINE.links.assign(**self.fields[name])),
            )
            for name, hours in HOURS.items()
        ]
        classes = [UserClass("car"), UserClass("Truck", pce=2, existing_tolls="toll_truck")]
        tolls = {
            label: dict(zip(self.tolled, own, strict=True)) for label, own in self.tolls.items()
        }
        study = Study(NINE, classes=classes, periods=day, tolls_by_class=True)
        return study.evaluate(tolls, gap=1e-11)

    def table(self, keys, values, quantity, layout):
        keys = pd.DataFrame(keys)
        if layout == "wide":
            return keys.assign(
                **{self.spelt(quantity, *label): own for label, own in values.items()}
            )
        if layout == "mixed":
            return pd.concat(
                keys.assign(
                    tod=self.spelt(p), **{f"{quantity} ({c})": values[p, c] for c in CLASSES}
                )
                for p in HOURS
            )
        rows = (
            keys.assign(period=self.spelt(p), vehicle=self.spelt(c), **{quantity: own})
            for (p, c), own in values.items()
        )
        return pd.concat(rows).sample(frac=1, random_state=1)

    def write_trips(self, layout):
        keys = NINE.trips[["origin", "destination"]]
        if layout == "files":
            for label, own in self.trips.items():
                self.save(keys.assign(trips=own), f"demand_{self.spelt(*label)}.csv")
        elif layout == "omx":
            with h5py.File("trips.omx", "w") as file:
                file["lookup/zone"] = [1, 2, 3, 4]
                for (period, name), own in self.trips.items():
                    matrix = np.zeros((4, 4))
                    matrix[keys.origin - 1, keys.destination - 1] = own
                    file[f"data/{name}{period}"] = matrix
        else:
            self.save(self.table(keys, self.trips, "trips", layout), "demand.csv")

    def write_tolls(self, layout):
        keys = {"link": self.tolled}
        if layout == "usual":
            (_, first), *others = self.tolls.items()
            closer = {self.spelt("toll", *label): own for label, own in others}
            self.save(pd.DataFrame(keys | {"toll": first} | closer), "prices.csv")
        else:
            self.save(self.table(keys, self.tolls, "toll", layout), "prices.csv")

    def write_links(self, layout):
        plain = self.links.reset_index()
        each = {period: plain.assign(**own) for period, own in self.fields.items()}
        if layout == "files":
            for period, own in each.items():
                self.save(own, f"links_{self.spelt(period)}.csv")
        elif layout == "long":
            rows = (own.assign(tod=period) for period, own in each.items())
            self.save(pd.concat(rows).drop(columns="link"), "links.csv")
        elif layout == "usual rows":
            self.save(pd.concat([each["AM"], each["Midday"].assign(tod="midday")]), "links.csv")
        else:
            periods = HOURS if layout == "wide" else ["Midday"]
            wide = {self.spelt(f, p): own for p in periods for f, own in self.fields[p].items()}
            self.save((plain if layout == "wide" else each["AM"]).assign(**wide), "links.csv")


SCENARIO = """
periods = [{ name = "AM", hours = 2 }, { name = "Midday", hours = 5 }]
classes = [{ name = "car" }, { name = "Truck", pce = 2, existing_tolls = "toll_truck" }]
network = { path = ".", through_zones = true, capacities = "hourly", ignore = "units" }
tolls = { by_class = true, given = [{ file = "prices.csv" }] }
"""


@pytest.mark.parametrize("seed", range(20))
def test_every_layout_gives_one_study(seed):
    given = Inputs(seed, list(SAVERS.values())[seed // 5])
    given.write_trips(["long", "wide", "mixed", "files", "omx"][seed % 5])
    given.write_tolls(["long", "wide", "mixed", "usual"][seed % 4])
    given.write_links(["long", "wide", "usual", "usual rows", "files"][(seed + seed // 5) % 5])
    written({"scenario.toml": SCENARIO})
    found, expected = tollset.read_study("scenario.toml").solve(gap=1e-11), given.truth()
    columns = [f"{name}_{p}" for name in ("flow", "cost", "toll_car", "toll_Truck") for p in HOURS]
    assert found.links[columns].to_numpy() == approx(expected.links[columns].to_numpy(), abs=1e-4)
    assert found.summary["revenue"] == approx(expected.summary["revenue"], rel=1e-6)
    assert not found.summary["notes"]
    found.save("out")
    stored = tollset.load("out")
    assert stored.verify() and stored.links.equals(found.links)
    found.links.to_csv("prices.csv")
    again = tollset.read_study("scenario.toml").solve(gap=1e-11)
    assert again.summary["revenue"] == approx(expected.summary["revenue"], rel=1e-6)


def two_roads(links=ROADS, **options):
    written({"links.csv": links})
    return tollset.read_network(
        "links.csv", through_zones=True, **{"demand": {(1, 2): 100}} | options
    )


def matrices(**trips):
    with h5py.File("trips.omx", "w") as file:
        file["lookup/zone"] = [1, 2]
        for name, own in trips.items():
            file[f"data/{name}"] = [[0.0, own], [0, 0]]


@pytest.mark.parametrize("matrix", ["car", None])
def test_the_sum_beside_the_periods_is_not_loaded_and_a_further_period_is_noted(matrix):
    matrices(carAM=10, carMidday=8, carPM=5, car=23)
    written({"links.csv": ROADS})
    network, day = tollset.read_periods(".", DAY, matrix=matrix, through_zones=True)
    result = Study(network, periods=day).evaluate({})
    assert result.periods.trips.tolist() == [10, 8]
    assert "the trips of carPM are not loaded" in result.summary["notes"][-1]


def test_the_network_needs_no_trips_where_the_classes_have_theirs():
    matrices(SOV_AM=10, SOV_Midday=8, HOV_AM=2, HOV_Midday=1)
    network = two_roads(demand=None)
    classes = [UserClass(name, demand="trips.omx") for name in ("sov", "hov")]
    result = Study(network, periods=DAY, classes=classes).evaluate({})
    assert result.links.loc[1, ["flow_sov", "flow_hov"]].tolist() == [18, 3]
    assert not result.summary["notes"]
    with pytest.raises(InputError, match="set matrix to one of HOV_AM"):
        Study(network)


def test_the_zones_of_any_classs_trips_may_not_be_crossed():
    links = pd.DataFrame(
        {"from": [1, 2, 1], "to": [2, 3, 3], "free_time": [1, 1, 9], "capacity": 9, "b": 0}
    )
    network = tollset.read_network(links, through_zones=False)
    classes = [UserClass("near", demand={(1, 2): 1}), UserClass("far", demand={(1, 3): 5})]
    assert Study(network, classes=classes).evaluate({}).links.flow.tolist() == [1, 0, 5]


def test_a_class_without_rows_in_a_period_has_no_trips_then():
    written(
        {"t.csv": "o,d,tod,class,trips (veh/h)\n1,2,am,car,9\n1,2,midday,car,4\n1,2,am,Truck,1\n"}
    )
    classes = [UserClass(name, demand="t.csv") for name in CLASSES]
    result = Study(two_roads(demand={}), periods=DAY, classes=classes).evaluate({})
    assert [own.links.flow_Truck[1] for own in result.period.values()] == [2, 0]
    assert result.periods.trips.tolist() == [20, 20]


@pytest.mark.parametrize(
    "text, message",
    [
        ("o,d,class,trips\n1,2,lgv,9\n1,2,hgv,1\n", "for hgv, lgv, but there are none for car"),
        ("o,d,class,trips\n1,2,car,9\n1,2,,1\n", "line 3: the class is missing"),
        (
            "o,d,tod,class,trips\n1,2,,,9\n1,2,am,car,1\n1,2,pm,truck,1\n",
            "line 2: the class is missing",
        ),
        ("o,d,trips,trips_truck\n1,2,9,1\n", "there are none for car"),
        ("o,d,trips,trips_bus\n1,2,9,1\n", "trips_bus is for no period or class .* Remove it$"),
        ("o,d,trips (veh/day)\n1,2,9\n", "unknown unit 'veh/day'"),
        ("o,d,case,trips\n1,2,low,9\n1,2,high,12\n", "no case is set"),
    ],
)
def test_trips_that_cannot_be_explained_are_refused(text, message):
    written({"t.csv": text})
    with pytest.raises(InputError, match=message):
        Study(two_roads(), classes=[UserClass("car", demand="t.csv"), UserClass("truck", 1)])


def test_no_class_takes_a_share_of_all_classes_trips():
    written({"t.csv": "o,d,class,trips\n1,2,car,9\n1,2,truck,1\n"})
    classes = [UserClass("car", 1), UserClass("truck", demand="t.csv")]
    with pytest.raises(InputError, match="give each class that file"):
        Study(two_roads(demand="t.csv"), classes=classes)


def test_a_case_for_one_class_leaves_the_others_their_periods_trips():
    day = [Period("am", demand={(1, 2): 40}), Period("pm", demand={(1, 2): 20})]
    cases = [Case("more", 1, demand={"truck": {(1, 2): 7}})]
    classes = [UserClass("car", 0.75), UserClass("truck", 0.25)]
    result = Study(two_roads(), periods=day, classes=classes, cases=cases).evaluate({})
    assert result.periods.trips.tolist() == [37, 22]


def test_cases_in_the_files_of_a_scenario():
    links = (
        "link,from,to,capacity,free_time,b,power,free_time_works\n1,1,2,9,5,0,1,8\n2,1,2,9,6,0,1,\n"
    )
    cases = "".join(
        f'[[cases]]\nname = "{name}"\nprobability = 0.5\ndemand = "demand.csv"\n'
        'network = "links.csv"\n'
        for name in ("usual", "works")
    )
    scenario = (
        f'[network]\npath = "."\ncase = "usual"\n{cases}[[tolls.given]]\nlinks = [1]\ntoll = 0'
    )
    written(
        {
            "links.csv": links,
            "demand.csv": "o,d,case,trips\n1,2,,10\n1,2,works,4\n",
            "s.toml": scenario,
        }
    )
    result = tollset.read_study("s.toml").solve()
    assert [own.links.flow.tolist() for own in result.case.values()] == [[10, 0], [0, 4]]


@pytest.mark.parametrize("closed", [[], [3]])
def test_a_case_and_a_period_each_change_what_a_class_pays_and_may_use(closed):
    links = "link,from,to,capacity,free_time,b,power,uses,fee\n1,1,2,9,5,0,1,car truck,1\n"
    network = two_roads(links + "2,1,2,9,9,0,1,,0\n3,1,2,9,99,0,1,,0\n")

    def edited(**columns):
        return network.with_links(network.links.drop(closed).assign(**columns))

    dearer = network.with_links(network.links.assign(fee=[2, 0, 0]))
    cases = [
        Case("dear", 0.5, network=edited(fee=lambda t: 3 * t.fee)),
        Case("ban", 0.5, network=edited(uses=lambda t: t.uses.replace("car truck", "car"))),
    ]
    day = [Period("am", network=dearer), Period("pm")]
    classes = [UserClass("truck", 1, existing_tolls="fee")]
    result = Study(network, classes=classes, periods=day, cases=cases).evaluate({})
    # The first road saves 4. It costs 6 and 3 in one case, and is shut to trucks in the other.
    assert [own.links.loc[1, ["flow_am", "flow_pm"]].tolist() for own in result.case.values()] == [
        [0, 100],
        [0, 0],
    ]


@pytest.mark.parametrize(
    "columns, time, capacity",
    [
        ({"speed": 60, "speed_am": 20}, 15, 1000),
        ({"speed (km/h)": 60, "length (km)": 5, "AMSPEED": 30}, 10, 1000),
        ({"length (km)": 5, "speed_am (km/h)": 25}, 12, 1000),
        ({"speed": 60, "speed_am": 20, "free_time_am": 7}, 7, 1000),
        ({"lanes": 2, "lanes_am": 3}, 5, 1500),
        ({"lanes_ab": 2, "AB_LANES_AM": 1}, 5, 500),
    ],
)
def test_times_and_capacities_follow_a_periods_speeds_and_lanes(columns, time, capacity):
    links = pd.DataFrame({"from": [1], "to": 2, "free_time": 5, "capacity": 1000} | columns)
    day = tollset.read_periods(links, [Period("am"), Period("pm")], demand={(1, 2): 1})[1]
    found = [own.network.links.loc[1, ["free_time", "capacity"]].tolist() for own in day]
    assert found == [approx([time, capacity]), [5, 1000]]


@pytest.mark.parametrize("choice", [None, tollset.RouteChoice(0.5)])
@pytest.mark.parametrize("banned, free", [("am", "pm"), ("pm", "am")])
def test_a_turn_that_only_one_period_bans(banned, free, choice):
    turns = pd.DataFrame({"from_link": [1], "to_link": 6, "period": banned, "penalty": np.inf})
    options = {"demand": NINE.trips, "through_zones": True}
    network, day = tollset.read_periods(
        NINE.links, [Period("am"), Period("pm")], turns=turns, **options
    )
    Study(network, periods=day, route_choice=choice).evaluate({}).save("out")
    result = tollset.load("out")
    alone = tollset.read_network(NINE.links, turns=turns.drop(columns="period"), **options)
    for period, roads in (banned, alone), (free, NINE):
        expected = Study(roads, route_choice=choice).evaluate({}).links.flow
        assert result.period[period].links.flow.tolist() == approx(expected.tolist(), abs=0.01)


def priced(text, **options):
    links = "link,from,to,capacity,free_time,b,power,length (km)\n1,1,2,1000,5,0,1,8\n"
    classes = [UserClass("car", 0.9), UserClass("truck", 0.1)]
    day, units = [Period("am"), Period("pm")], Units("min", "km", "USD", per_hour=18)
    study = Study(two_roads(links), classes=classes, periods=day, units=units)
    written({"p.csv": text})
    return study.evaluate(tollset.read_tolls("p.csv", study, **options)).summary["revenue"]


@pytest.mark.parametrize(
    "text, revenue",
    [
        ("link,toll,toll_am\n1,2,6\n", 800),
        ("link,toll,toll_am\n1,2,\n", 400),
        ("link;period;toll\n1;am;2,5\n1;pm;1.250\n", 125_250),
        ('link,period,toll\n1,am,"2,5"\n1,pm,1.250\n', 125_250),
        ("link,toll,TruckToll\n1,2,6\n", 480),
        ("link,AM,PM\n1,$2.50,-\n", 250),
        ("link;toll\n1;2,50 $\n", 500),
        ("link,period,toll\n1,,2\n1,am,6\n1,am,6\n", 800),
        ("link,toll,toll_am,toll_truck,toll_truck_am\n1,1,2,3,4\n", 90 * 3 + 10 * 7),
        ("link,toll (USD/km)\n1,0.25\n", 400),
        ("link,toll_cents_per_mile\n1,160.9344\n", 1600),
        ("link,toll (cents),toll_id,toll_plaza\n1,150,7,North\n", 300),
    ],
)
def test_tolls_as_tariffs_state_them(text, revenue):
    assert priced(text) == approx(revenue)


@pytest.mark.parametrize(
    "text, message",
    [
        ("link,toll,toll_bus\n1,2,6\n", "toll_bus is for no period or class"),
        ("link,toll_am,toll_truck\n1,2,6\n", "period am and for class truck"),
        ("link,toll (EUR)\n1,2\n", "eur is no price in USD"),
        ("link,toll\n1,€2\n", "another currency"),
        ("link,toll (AM),toll (MD)\n1,2,1\n", "md is no price"),
        ("link,axles,toll\n1,2,2\n1,3,5\n", "line 3: .* already on line 2.* differ in axles"),
        ("link,period,toll\n1,night,2\n", "line 2: the study has no period night"),
    ],
)
def test_tolls_that_cannot_be_explained_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        priced(text)


def test_the_advice_to_ignore_a_column_works():
    assert priced("link,toll,toll_bus\n1,2,6\n", ignore="toll_bus") == approx(400)


def motorway(links):
    rows = [(1, 2), (2, 3), (2, 1), (3, 2)][:links]
    table = pd.DataFrame(rows, columns=["from", "to"]).assign(free_time=1, capacity=9, length=2)
    network = tollset.read_network(table, demand={(1, 3): 1}, length_unit="km")
    return Study(network, toll_road=network.link_ids)


@pytest.mark.parametrize("links", [2, 4])
@pytest.mark.parametrize(
    "text",
    [
        "entry,1,2,3\n1,,,\n2,1.5,,\n3,4.5,2.5,\n",
        ",2,3\n1,£1.50,£4.50\n2,–,£2.50\n",
        "from/to,1,2\n2,1.5,0\n3,4.5,2.5\n",
        "price (cents),3,2,1\n3,-,250,450\n2,,-,150\n1,,,-\n",
    ],
)
def test_half_of_a_price_matrix_holds_in_both_directions(text, links):
    written({"p.csv": text})
    prices = {(1, 2): 1.5, (1, 3): 4.5, (2, 3): 2.5}
    prices |= {ends[::-1]: toll for ends, toll in prices.items()} if links == 4 else {}
    expected = {Journey(*ends): toll for ends, toll in prices.items()}
    assert tollset.read_tolls("p.csv", motorway(links)) == approx(expected)


def test_dashes_on_journeys_that_exist_are_refused_and_a_list_of_links_is_no_matrix():
    written({"p.csv": "entry,1,2\n1,-,-\n2,1.5,-\n", "l.csv": "link,toll\n4,3\n1,2\n"})
    with pytest.raises(InputError, match="the toll road has the journey 1 to 2"):
        tollset.read_tolls("p.csv", motorway(4))
    assert tollset.read_tolls("l.csv", motorway(4)) == {4: 3, 1: 2}


@pytest.mark.parametrize(
    "limits",
    ["link,limit (veh/h),limit_am (veh/h)\n1,10,20\n", "link,tod,limit\n1,am,40\n1,midday,50\n"],
)
def test_limits_by_period(limits):
    scenario = (
        SCENARIO.splitlines()[1]
        + '\n[network]\npath = "."\n[[goals]]\ntype = "capacity"\nfile = "l.csv"'
    )
    links = ROADS.replace(",0,1", ",1,1")
    written(
        {
            "links.csv": links,
            "demand.csv": "o,d,trips\n1,2,100\n",
            "l.csv": limits,
            "s.toml": scenario,
        }
    )
    result = tollset.read_study("s.toml").solve()
    assert result.links.loc[1, ["flow_AM", "flow_Midday"]].tolist() == approx([40, 50], rel=1e-5)


@pytest.mark.parametrize(
    "about, option, ring", [("0", None, 10), ("1", None, 0), ("1", False, 10), ("0", True, 0)]
)
def test_aequilibraes_modes_and_u_turns(about, option, ring):
    with sqlite3.connect("project_database.sqlite") as database:
        database.executescript(f"""
        CREATE TABLE links (link_id, a_node, b_node, direction, modes, free_flow_time,
            capacity_ab, capacity_ba);
        INSERT INTO links VALUES (1, 1, 3, 1, 'cT', 1, 9e9, 9e9), (2, 3, 2, 1, 'cT', 1, 9e9, 9e9),
            (3, 3, 4, 0, 'cT', 1, 9e9, 9e9), (4, 1, 2, 1, 'cT', 10, 9e9, 9e9),
            (5, 1, 2, 1, 'c', 1, 9e9, 9e9);
        CREATE TABLE turn_restrictions (restriction_id, from_node, via_node, to_node, penalty,
            modes);
        INSERT INTO turn_restrictions VALUES (1, 1, 3, 2, NULL, 'T');
        CREATE TABLE modes (mode_name, mode_id);
        INSERT INTO modes VALUES ('car', 'c'), ('trucks', 'T');
        CREATE TABLE about (infoname, infovalue);
        INSERT INTO about VALUES ('allow_uturns', '{about}');
        """)
    network = tollset.read_network(".", demand={(1, 2): 50}, u_turns=option, through_zones=True)
    classes = [UserClass("car", 0.8), UserClass("truck", 0.2)]
    links = Study(network, classes=classes).evaluate({}).links
    assert links.flow_car[5] == 40 and links.flow_truck[[4, "3:back"]].tolist() == [ring, 10 - ring]
    assert "restriction_id" not in " ".join(network.notes)


def test_a_road_of_a_period_that_the_study_lacks_is_left_out_with_a_note():
    written(
        {"links.csv": "from,to,capacity,free_time,b,power,tod\n1,2,9,5,0,1,\n1,2,9,1,0,1,night\n"}
    )
    network, day = tollset.read_periods("links.csv", DAY, demand={(1, 2): 10})
    result = Study(network, periods=day).evaluate({})
    assert result.links.cost.tolist() == [5]
    assert "the rows of period night are not loaded" in result.summary["notes"][-1]


@pytest.mark.parametrize(
    "classes, periods",
    [
        ('demand = "."', ["", ""]),
        ("", ['demand = "am.csv"', 'demand = "midday.csv"']),
        ('demand = { am = "am.csv", midday = "midday.csv" }', ["", ""]),
    ],
)
def test_a_file_for_each_period_with_a_column_for_each_class(classes, periods):
    scenario = '[network]\npath = "links.csv"\nthrough_zones = true\n'
    scenario += "[[tolls.given]]\nlinks = [1]\ntoll = 0\n"
    scenario += "".join(f'[[classes]]\nname = "{name}"\n{classes}\n' for name in CLASSES)
    for name, demand in zip(HOURS, periods, strict=True):
        scenario += f'[[periods]]\nname = "{name}"\n{demand}\n'
    prefix = "trips_" if classes == 'demand = "."' else ""
    trips = {
        f"{prefix}am.csv": "o,d,CAR,TRUCK\n1,2,9,1\n",
        f"{prefix}midday.csv": "o,d,car,truck\n1,2,4,2\n",
    }
    written({"links.csv": ROADS, "s.toml": scenario, **trips})
    result = tollset.read_study("s.toml").solve()
    flows = [
        own.links.loc[1, ["flow_car", "flow_Truck"]].tolist() for own in result.period.values()
    ]
    assert flows == [[9, 1], [4, 2]] and not result.summary["notes"]


def test_elasticities_by_class_in_any_letter_case():
    scenario = '[network]\npath = "."\n[elastic]\nfunction = "linear"\nfile = "e.csv"\n'
    scenario += '[[classes]]\nname = "car"\nshare = 1\n[[tolls.given]]\nlinks = [1, 2]\ntoll = 1'
    elasticities = "origin,destination,class,elasticity\n1,2,CAR,0.5\n"
    written(
        {
            "links.csv": ROADS,
            "demand.csv": "o,d,trips\n1,2,100\n",
            "e.csv": elasticities,
            "s.toml": scenario,
        }
    )
    assert tollset.read_study("s.toml").solve().summary["trips"] == approx(100 * (1 - 0.5 / 5))


def test_periods_whose_files_give_no_trips_are_not_left_empty():
    written({"links.csv": ROADS, **{f"trips_{p}.csv": "o,d,car,van\n1,2,9,1\n" for p in HOURS}})
    network, day = tollset.read_periods(".", DAY)
    with pytest.raises(InputError, match="trips_AM.csv: no column holds 'volume'"):
        Study(network, periods=day)


def test_a_results_table_gives_targets_and_a_limit_for_a_class_needs_that_class():
    scenario = (
        '[network]\npath = "."\n[[classes]]\nname = "car"\nshare = 1\n[[goals]]\nfile = "g.csv"\n'
    )
    written({"links.csv": ROADS.replace(",0,1", ",1,1"), "demand.csv": "o,d,trips\n1,2,100\n"})
    study = Study(tollset.read_network("."), classes=[UserClass("car", 1)])
    (links := study.evaluate({1: 1}).links).to_csv("g.csv")
    written({"s.toml": scenario + 'type = "target"'})
    assert tollset.read_study("s.toml").solve().links.flow[1] == approx(links.flow[1])
    written({"s.toml": scenario + 'type = "capacity"', "g.csv": "link,limit,limit_car\n1,90,20\n"})
    with pytest.raises(InputError, match="values for class car, but is read for all alike"):
        tollset.read_study("s.toml")
    written({"s.toml": scenario + 'type = "capacity"\nof = "car"'})
    assert tollset.read_study("s.toml").solve().links.flow[1] == approx(20)


def test_a_column_that_the_network_ignores_still_serves_its_class():
    scenario = (
        '[network]\npath = "."\nignore = "trips_truck"\n[[tolls.given]]\nlinks = [1]\ntoll = 0\n'
    )
    scenario += (
        '[[classes]]\nname = "car"\nshare = 1\n[[classes]]\nname = "truck"\ndemand = "od.csv"'
    )
    written({"links.csv": ROADS, "od.csv": "o,d,trips,trips_truck\n1,2,9,1\n", "s.toml": scenario})
    links = tollset.read_study("s.toml").solve().links
    assert links.loc[1, ["flow_car", "flow_truck"]].tolist() == [9, 1]


def test_one_periods_rows_show_the_decimal_mark_of_the_others():
    written({"t.csv": 'o,d,tod,trips\n1,2,am,"2,5"\n1,2,midday,1.250\n'})
    study = Study(two_roads(demand={}), periods=DAY, classes=[UserClass("car", demand="t.csv")])
    assert study.evaluate({}).periods.trips.tolist() == [2.5, 1250]
