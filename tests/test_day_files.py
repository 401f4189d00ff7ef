"""Periods and cases in agencies' files, and in scenarios."""

import h5py
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tollset
from tollset import InputError, Period, Study, UserClass

DAY = [Period("AM", 2), Period("PM", 3)]
LINKS = "from,to,capacity,free_time,b,power\n1,2,1,1,1,1\n1,2,1,5,0.2,1\n"
BY_COLUMN = "origin,destination,tod,trips\n1,2,am,20\n1,2,pm,36\n"
GMNS = {
    "node.csv": "node_id,zone_id\n1,1\n2,2\n",
    "config.csv": "long_length,speed\nkm,kph\n",
    "link.csv": "link_id,from_node_id,to_node_id,length,free_speed,lanes,capacity\n"
    "a,1,2,1,60,2,900\nb,1,2,2,60,1,900\n",
    "demand.csv": "o_zone_id,d_zone_id,volume\n1,2,1000\n",
    "time_set_definitions.csv": "timeday_id,monday,tuesday,wednesday,thursday,friday,saturday,"
    "sunday,holiday,start_time,end_time\nAM,1,1,1,1,1,0,0,0,07:00,09:00\nPM,1,1,1,1,1,0,0,0,16:00,19:00\n",
}


@pytest.fixture
def folder(tmp_path):
    def written(files):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        return tmp_path

    return written


def day_of(path, **options):
    network, day = tollset.read_periods(path, DAY, **options)
    return Study(network, periods=day).evaluate({})


@pytest.mark.parametrize(
    "files",
    [
        {"demand.csv": BY_COLUMN},
        {"demand.csv": "origin,destination,AM,PM\n1,2,20,36\n"},
        {"demand.csv": "origin,destination,trips_am,trips_pm,trips\n1,2,20,36,56\n"},
        {
            "demand_am.csv": "origin,destination,trips\n1,2,20\n",
            "PM_trips.csv": ",1,2\n1,0,36\n2,0,0\n",
        },
    ],
)
def test_trips_by_period(folder, files):
    result = day_of(folder({"links.csv": LINKS, **files}), ignore="units")
    assert result.periods.trips.tolist() == [20, 36] and not result.summary["notes"]
    assert result.links.flow_PM.tolist() == approx([24, 12])


def test_matrices_by_period_and_class(folder):
    path = folder({"links.csv": LINKS}) / "all.omx"
    with h5py.File(path, "w") as file:
        file["lookup/zone"] = [1, 2]
        for name, trips in {"car_AM": 20, "car_PM": 36, "AM_lorry": 2, "PM_lorry": 3}.items():
            file[f"data/{name}"] = np.array([[0.0, trips], [0, 0]])
    assert day_of(path.parent, matrix="lorry").periods.trips.tolist() == [2, 3]


def test_a_period_that_is_missing_or_left_out_is_said(folder):
    path = folder({"links.csv": LINKS, "demand.csv": BY_COLUMN + "1,2,night,5\n"})
    assert "trips of period night are not loaded" in day_of(path).summary["notes"][-1]
    with pytest.raises(InputError, match="for AM, night, pm, but there are none for EV"):
        tollset.read_periods(path, [Period("AM"), Period("EV")])
    network = tollset.read_network(path, period="pm")
    assert network.trips.volume.tolist() == [36]
    study = Study(network, periods=DAY, classes=[UserClass("van", demand=path / "demand.csv")])
    assert study.evaluate({}).periods.trips.tolist() == [20, 36]


@pytest.mark.parametrize("heading", ["AM_CAP,PM_CAP", "CAPAM,CAPPM", "capacity_am,capacity_pm"])
def test_capacities_by_period(folder, heading):
    links = f"from,to,free_time,b,power,{heading}\n1,2,1,1,1,2,6\n1,2,5,0.2,1,2,3\n"
    path = folder({"links.csv": links, "demand.csv": BY_COLUMN})
    assert day_of(path, capacities="period").period["PM"].links.capacity.tolist() == approx([6, 3])
    hourly = day_of(path)
    assert hourly.period["PM"].links.capacity.tolist() == [18, 9]
    assert hourly.summary["notes"] == [
        "The capacities by period are taken as hourly. Set capacities to hourly or to period."
    ]


def test_gmns_links_by_time_of_day(folder):
    rows = "link_tod_id,link_id,time_day,timeday_id,lanes\n1,a,11111111_0600_1000,,3\n2,b,,PM,0\n"
    rows += "3,a,10000010_1600_1900,,1\n"
    result = day_of(folder(GMNS | {"link_tod.csv": rows}))
    assert [part.links.capacity["a"] for part in result.period.values()] == [2 * 2700, 3 * 1800]
    assert result.links.flow_PM.tolist() == [3000, 0]
    with pytest.raises(InputError, match="link_tod.csv, line 2: its times cover only a part of AM"):
        day_of(folder({"link_tod.csv": rows.replace("0600", "0800")}))


SCENARIO = """
[network]
path = "links.csv"
demand = "demand.csv"

[[periods]]
name = "am"
hours = 2

[[periods]]
name = "pm"
hours = 3
"""


def test_a_day_and_its_cases_from_the_command(folder, cli):
    more = """
[[cases]]
name = "usual"
probability = 0.8

[[cases]]
name = "boom"
probability = 0.2
scale = 1.5

[[goals]]
type = "capacity"
period = ["am", "pm"]
links = [1]
volume_capacity_ratio = 6

[tolls]
flat = true
"""
    path = folder({"links.csv": LINKS, "demand.csv": BY_COLUMN, "day.toml": SCENARIO + more})
    assert cli("solve", "day.toml", "--out", "out").exit_code == 0
    assert pd.read_csv(path / "out/links.csv").loc[0, ["toll_am", "toll_pm"]].tolist() == approx(
        [10, 10], abs=1e-4
    )
    assert pd.read_csv(path / "out/cases.csv").binds.tolist() == [False, True]
    assert pd.read_csv(path / "out/periods.csv").trips.tolist() == approx([22, 39.6])
    assert cli("verify", "out").exit_code == 0 and cli("report", "out").exit_code == 0


@pytest.mark.parametrize(
    "tolls", ["link,period,toll\n1,AM,2\n1,pm,4\n", "link,toll_am,toll_pm\n1,2,4\n"]
)
def test_given_tolls_by_period_under_draws(folder, tolls):
    more = "[draws]\ncount = 3\nseed = 1\nscale = { uniform = [1, 1.000001] }\n"
    more += '[[tolls.given]]\nfile = "tolls.csv"'
    path = folder(
        {
            "links.csv": LINKS,
            "demand.csv": BY_COLUMN,
            "day.toml": SCENARIO + more,
            "tolls.csv": tolls,
        }
    )
    result = tollset.read_study(path / "day.toml").solve()
    assert (
        result.periods.revenue.tolist() == approx([2 * 12, 4 * 18], rel=1e-5)
        and len(result.cases) == 3
    )
