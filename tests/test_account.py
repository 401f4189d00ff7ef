"""Nothing that a file says is dropped or guessed without a word."""

import sqlite3

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject, settings, strategies as st
from pytest import approx
from test_readers import DEMAND, LINKS, NET, TRIPS, assert_is_the_triangle

import tollset
from tollset import InputError, Study, read_network
from tollset.tables.options import ALIASES

PLAIN = {"links.csv": LINKS, "demand.csv": DEMAND}
KNOWN = " ".join(ALIASES.values()).split()
HEADINGS = st.one_of(
    st.sampled_from(KNOWN),
    st.builds("{}_{}".format, st.sampled_from(KNOWN), st.sampled_from(["ab", "ba", "am"])),
    st.text("abAB_ (é)1", min_size=1, max_size=6).map(str.strip).filter(bool),
)


def with_column(table, name, *cells):
    header, *rows = table.split()
    return "\n".join(map(",".join, zip([header, *rows], [name, *cells], strict=True)))


@pytest.mark.slow
@settings(max_examples=300)
@given(st.lists(st.lists(HEADINGS, max_size=5), min_size=3, max_size=3), st.booleans())
def test_no_column_vanishes_from_the_account(further, gmns):
    ends = ["link_id", "from_node_id", "to_node_id"] if gmns else ["link", "from", "to"]
    tables = {
        "links": pd.DataFrame([[1, 1, 2, 900, 4]], columns=[*ends, "capacity", "free_time"]),
        "nodes": pd.DataFrame({"node": [1, 2]}),
        "demand": pd.DataFrame({"origin": [1], "destination": [2], "volume": [5]}),
    }
    for table, names in zip(tables.values(), further, strict=True):
        for name in names:
            own = [1, 2] if "zone" in name or name == "node" else [1, 1]
            cells = table[name].to_numpy() if list(table).count(name) == 1 else own[: len(table)]
            if list(table).count(name) < 2:
                table.insert(len(table.columns), name, cells, allow_duplicates=True)
    try:
        network = read_network(tables["links"], nodes=tables["nodes"], demand=tables["demand"])
    except InputError:
        # Such as "to_ab", which is no node. Refused input has no account.
        reject()
    account = network.account.table
    for role, shown in (
        ("links", network.links),
        ("nodes", network.nodes),
        ("demand", network.trips),
    ):
        own = account[(account.role == role) & (account.column != "")]
        assert set(own.column) == set(tables[role])
        for name in own.column[own.field == ""]:
            stem = name.removesuffix("_ab").removesuffix("_ba")
            is_shape = stem in ALIASES["geometry"].split()
            assert is_shape or any(stem.strip("abAB_ ") in column for column in shown), name


def test_the_account_says_how_each_field_was_made(read, cli, tmp_path):
    links = "link_id,from_node_id,to_node_id,length,free_speed,lanes,capacity,surface\n"
    files = {
        "link.csv": links + "1,1,2,500,30,2,900,cobbles",
        "config.csv": "long_length,speed\nmeter,kph",
        "demand.csv": "o_zone_id,d_zone_id,volume\n1,2,9",
        "readme.txt": "",
    }
    network = read(files, defaults={"b": 0.2, "power": 4})
    by_field = network.account.table.query("role == 'links'").set_index("field")
    assert by_field.loc["capacity", ["column", "rule"]].tolist() == ["capacity", "times lanes"]
    assert by_field.loc["free_time", ["unit", "rule"]].tolist() == ["min", "from length and speed"]
    assert by_field.unit[["length", "speed"]].tolist() == ["m", "km/h"]
    assert (by_field.rule["b"], by_field.column[""]) == ("by default 0.2", "surface")
    assert network.account.unused_files == (str(tmp_path / "readme.txt"),)
    assert network.notes == ()
    assert "unused     surface" in cli("check", ".").output
    Study(network).solve().save("saved")
    assert tollset.load("saved").network.account == network.account
    assert tollset.load("saved").summary["account"] == network.account.to_dict()


@pytest.mark.parametrize(
    ("name", "cells", "option"),
    [
        ("oneway", "B,FT,B", "directed"),
        ("direction", "both,both,forward", "direction"),
        ("lanes", "2,2,1", "capacity_per_lane"),
        ("permlanes", "2,2,1", "lanes"),
        ("access", "all,bus,all", "uses"),
        ("vdf_type", "3,3,3", "delay"),
        ("capacity_pm", "1,2,3", "hours"),
        ("length_unit", "ft,ft,ft", "length_unit"),
        ("alpha", "1,1,1", "columns"),
        ("toll_truck", "0,2,0", "existing_tolls"),
        ("background_flow", "0,20,0", "preload"),
    ],
)
def test_an_unused_column_that_could_matter_is_a_note_on_every_solve(read, name, cells, option):
    files = PLAIN | {"links.csv": with_column(LINKS, name, *cells.split(","))}
    (note,) = Study(read(files)).solve().summary["notes"]
    assert name in note and option in note
    assert_is_the_triangle(network := read(files, ignore=[name]))
    assert network.notes == () and network.links.columns[-1].startswith(name)


@pytest.mark.parametrize(
    "column",
    ["street,A,B,C", "lanes,1,1,1", "toll_truck,0,0,0", "dir,NB,SB,E", "alpha,0.15,0.15,0.5"],
)
def test_harmless_columns_are_quiet(read, column):
    assert read(PLAIN | {"links.csv": with_column(LINKS, *column.split(","))}).notes == ()


def test_public_networks_are_quiet(data):
    for name in "Anaheim", "Barcelona", "Braess-Example", "SiouxFalls", "Winnipeg", "gmns-Anaheim":
        assert read_network(data / name).notes == ()


@pytest.mark.parametrize("name", ["demand_truck.csv", "zone.csv", "link_tod.csv", "trips.omx"])
def test_an_unused_file_that_could_matter_is_noted(read, name):
    (note,) = read(PLAIN | {name: DEMAND}).notes
    assert f"{name}: not read" in note
    assert read({}, ignore=[name]).notes == ()


def test_a_file_that_a_class_reads_is_no_longer_unused(read, tmp_path):
    network = read(PLAIN | {"demand_truck.csv": DEMAND})
    lorries = tollset.UserClass("lorry", demand=tmp_path / "demand_truck.csv")
    network = Study(network, classes=[tollset.UserClass("car", 1), lorries]).network
    assert (network.notes, network.account.unused_files) == ((), ())


def test_further_columns_of_trips_are_noted_and_kept(read):
    network = read(PLAIN | {"demand.csv": with_column(DEMAND, "lorries", "0", "70")})
    assert "lorries is not used" in network.notes[0]
    assert network.trips.to_numpy().tolist() == [[1, 2, 2500.5, 70]]


@pytest.mark.parametrize(
    ("change", "words", "option"),
    [
        ({"free_time": 5280}, "average trip takes 5,280", {"time_unit": "s"}),
        ({"volume": 24000}, "times its free-flow time", {"hours": 24}),
        ({"length": 5280, "unit": "mi"}, "km/h", {"length_unit": "ft"}),
    ],
)
def test_implausible_figures_are_noted_until_an_option_settles_them(change, words, option):
    given = {"free_time": 2, "volume": 900, "length": 1, "unit": None} | change
    links = pd.DataFrame([{"from": 1, "to": 2, "capacity": 1000, "b": 0.15, "power": 4}]).assign(
        free_time=given["free_time"], length=given["length"]
    )
    options = {"demand": {(1, 2): given["volume"]}, "length_unit": given["unit"]}
    (note,) = read_network(links, **options).notes
    assert words in note and next(iter(option)) in note
    assert read_network(links, **options | option).notes == ()
    assert read_network(links, **options, ignore="units").notes == ()


# Zone 3 is a short cut from zone 1 to zone 2. The road runs over nodes 4 to 7.
SHORT_CUT = pd.DataFrame(
    [(1, 3, 1), (3, 2, 1), (1, 4, 1), (4, 5, 1), (5, 6, 1), (6, 7, 1), (7, 2, 1)],
    columns=["from", "to", "free_time"],
).assign(capacity=100, b=0, power=1)


@pytest.mark.parametrize(
    "marks",
    [
        {"zone_id": [1, 2, 3, 0, 0, 0, 0]},
        {"is_centroid": [1, 1, 1, 0, 0, 0, 0]},
        {"node_type": ["Centroid"] * 3 + ["signal"] * 4},
        {"node_type": ["centroid"] * 3 + [""] * 4, "zone_id": [1, 2, 3, 1, 1, 2, 2]},
    ],
)
def test_routes_do_not_cross_centroids_that_the_file_shows(marks):
    options = {"nodes": pd.DataFrame({"node": range(1, 8), **marks}), "demand": {(1, 2): 10}}
    result = Study(read_network(SHORT_CUT, **options)).solve()
    assert (result.links.flow.tolist(), result.summary["notes"]) == ([0, 0] + [10] * 5, [])
    assert Study(read_network(SHORT_CUT, **options, through_zones=True)).solve().links.flow[1] == 10


def test_other_crossings_of_zones_are_counted():
    demand = {(1, 2): 10, (1, 3): 4}
    (note,) = Study(read_network(SHORT_CUT, demand=demand)).solve().summary["notes"]
    assert " 10 times" in note and "through_zones" in note
    for choice in True, False:
        study = Study(read_network(SHORT_CUT, demand=demand, through_zones=choice))
        assert study.solve().summary["notes"] == []


def test_ids_alone_do_not_bar_a_node_that_trips_must_cross():
    nodes = pd.DataFrame({"node": range(1, 8), "zone": [1, 2, 0, 0, 5, 0, 0]})
    network = read_network(SHORT_CUT[2:], nodes=nodes, demand={(1, 2): 10})
    assert "Routes cross zones" in Study(network).solve().summary["notes"][-1]


def test_formats_are_told_by_content(read, tmp_path):
    assert_is_the_triangle(read({"a_net.txt": NET, "a_trips.txt": TRIPS}))
    (bare := tmp_path / "roads.dat").write_text(NET[NET.index("\t1\t3") :])
    with pytest.raises(InputError, match="no column holds 'from'"):
        read_network(bare)
    assert_is_the_triangle(read_network(bare, format="tntp"))


@pytest.mark.parametrize(
    ("name", "content", "program"),
    [
        ("a.xml", '<?xml version="1.0"?>\n<network><nodes/></network>', "MATSim"),
        ("a.net.xml", '<?xml version="1.0"?>\n<net version="1.9">', "SUMO"),
        ("a.ver", "\0\1", "Visum"),
        ("base.txt", "c Emme module\nt nodes init\na* 1 0 0", "Emme"),
    ],
)
def test_other_programs_files_are_refused_with_the_export_that_works(read, name, content, program):
    with pytest.raises(
        InputError, match=f"{name}: tollset does not read {program} .*(CSV|csv|Shape|att)"
    ):
        read({name: content})


def test_a_list_of_trips_is_never_taken_for_a_matrix(read):
    with pytest.raises(InputError, match="The columns are home, work, cars"):
        read(PLAIN | {"demand.csv": "home,work,cars\n1,2,3\n3,2,1\n"})
    with pytest.raises(InputError, match="neither a square matrix nor a list"):
        read({"demand.csv": "9,2,3\n1,2,1\n"})


def test_infinite_times_and_no_lanes_close_a_link(read):
    links = with_column(LINKS + "2,1,900,inf,0,1\n2,3,0,1,1,1\n", "lanes", *"11110")
    assert_is_the_triangle(network := read(PLAIN | {"links.csv": links}))
    assert ["line 5" in network.notes[0], "line 6" in network.notes[1]] == [True, True]


def test_omx_lookups_by_axis_and_by_position(read, tmp_path):
    with h5py.File(tmp_path / "trips.omx", "w") as file:
        file["data/cars"] = np.array([[999.9, 7]], "float32")
        file["data/cars"].attrs["NA"] = 999.9
        file["lookup/o"], file["lookup/d"] = [1], [2, 3]
        file["lookup/o"].attrs["DIM"], file["lookup/d"].attrs["DIM"] = "row", "col"
    assert read({"links.csv": LINKS}).trips.to_numpy().tolist() == [[1, 3, 7]]
    assert read({}, lookup="position").trips.to_numpy().tolist() == [[1, 2, 7]]


TWO_WAY = [
    "link_id,a_node,b_node,direction,capacity_ab,capacity_ba,travel_time_ab,travel_time_ba",
    "ID,A,B,Dir,AB_Cap,BA_Cap,AB_Time,BA_Time",
    "id,from,to,dir,ABCapacity,BACapacity,ABfftt,BAfftt",
]


@pytest.mark.parametrize("header", TWO_WAY)
def test_two_way_tables(read, header):
    links = f"{header}\n7,1,2,0,1000,500,1,2\n8,2,3,1,800,,3,\n9,1,3,-1,,600,,4\n"
    network = read({"links.csv": links, "demand.csv": DEMAND}, defaults={"b": 0.15, "power": 4})
    assert network.links[["from", "to", "capacity", "free_time"]].T.to_dict("list") == {
        7: [1, 2, 1000, 1],
        "7:back": [2, 1, 500, 2],
        8: [2, 3, 800, 3],
        9: [3, 1, 600, 4],
    }
    assert network.notes == () and "" not in set(network.account.table.field)


def test_an_aequilibrae_project(read, tmp_path):
    database = sqlite3.connect(tmp_path / "project_database.sqlite")
    rows = [(1, 1, 3, 0, "cT", 900, 800, 1, 2), (2, 3, 2, 1, "c", 700, None, 3, None)]
    rows.append((3, 1, 2, 0, "wC", None, None, None, None))
    names = TWO_WAY[0].replace("direction", "direction,modes").split(",")
    pd.DataFrame(rows, columns=names).to_sql("links", database, index=False)
    pd.DataFrame({"node_id": [1, 2, 3], "is_centroid": [1, 1, 0]}).to_sql("nodes", database)
    database.close()
    (tmp_path / "matrices").mkdir()
    with h5py.File(tmp_path / "matrices" / "cars.omx", "w") as file:
        file["data/cars"], file["lookup/taz"] = [[0, 5], [0, 0]], [1, 2]
    network = read({})
    assert network.links.capacity.to_dict() == {1: 900, "1:back": 800, 2: 700}
    assert network.nodes.through.tolist() == [False, False, True]
    assert "modes is wC" in network.notes[0]


def test_published_projects_give_their_own_flows(data):
    result = Study(read_network(data / "aequilibrae-SiouxFalls")).solve()
    assert result.summary["total_cost"] == approx(7_480_225, rel=1e-6)
    assert result.network.crs == "EPSG:4326"
    network = read_network(data / "gmns-Anaheim")
    known = network.links.ref_volume
    assert (Study(network).solve().links.flow - known).abs().sum() < 0.005 * known.sum()


GMNS = "link_id,from_node_id,to_node_id,vdf_fftt,capacity,lanes,vdf_alpha,vdf_beta"
ONE_PAIR = {"demand.csv": "o_zone_id,d_zone_id,volume\n1,2,500"}


def test_gmns_uses_and_groups(read):
    uses = ["", "all", "general", "active", "truck", "hov2;bus", "tractor"]
    rows = "".join(f"{n},1,2,1,900,1,0.15,4,{use}\n" for n, use in enumerate(uses))
    groups = 'use_group,uses\nactive,"walk, bike"\ngeneral,"light, truck"\nlight,"sov, hov2"'
    network = read(ONE_PAIR | {"link.csv": f"{GMNS},allowed_uses\n{rows}", "use_group.csv": groups})
    assert network.link_ids == [0, 1, 2, 6]
    assert "tractor are taken to be open" in network.notes[0] and "3 links" in network.notes[1]
    lorries = read({}, uses=["truck"])
    assert (lorries.link_ids, lorries.notes) == ([0, 1, 2, 4], ())


def test_taplite_periods_families_and_preloads(read, tmp_path):
    rows = "1,1,2,10,500,2,0.5,2,0,0.5,500\n2,1,2,10,500,2,6,1.1,1.0,1,0\n"
    settings = "demand_period_starting_hours,demand_period_ending_hours\n7,9"
    files = {"link.csv": f"{GMNS},vdf_type,vdf_plf,preload\n{rows}", "settings.csv": settings}
    network = read(ONE_PAIR | files)
    assert network.capacity.tolist() == [1000, 2000] and network.notes == ()
    conical = 10 * (2 + (9 + 1.1**2) ** 0.5 - 3 - 1.1)
    assert network.cost(np.array([500.0, 1000])) == approx([15, conical])
    busy = network.with_demand(5)
    result = Study(busy).solve()
    assert result.links.cost[1] == approx(result.links.cost[2]) and result.links.flow.min() > 0
    assert Study(busy).solve(solver="ipopt").links.flow.tolist() == approx(
        result.links.flow.tolist()
    )
    result.save(tmp_path / "saved")
    assert tollset.load(tmp_path / "saved").network.links.equals(busy.links)
    assert busy.with_links(busy.links).links.equals(busy.links)


def test_a_preload_shares_added_capacity():
    links = pd.DataFrame([{"from": 1, "to": 2, "free_time": 1, "capacity": 10, "preload": 6}])
    study = Study(read_network(links, demand={(1, 2): 4}, defaults={"b": 1, "power": 1}))
    study.model.actions.wider = tollset.leader.investment(study.model, 10, [1])
    assert study.solve("min_total_cost").links.cost[1] == approx(1 + 10 / 20)


@pytest.mark.parametrize("options", [{}, {"solver": "ipopt"}])
def test_existing_tolls_by_class(tmp_path, options):
    """The roads cost 1 + f and 5 + f. A lorry's toll of 3 on the first is worth 6 minutes."""
    links = pd.DataFrame({"from": 1, "to": 2, "free_time": [1, 5], "b": [1, 0.2]})
    links = links.assign(capacity=1, power=1, toll_truck=[3, 0])
    lorry = tollset.UserClass("lorry", 0.7, value_of_time=0.5, existing_tolls="toll_truck")
    network = read_network(links, demand={(1, 2): 10})
    result = Study(network, classes=[tollset.UserClass("car", 0.3), lorry]).solve(**options)
    assert result.links.flow_lorry.tolist() == approx([1, 6], abs=1e-6)
    # The existing toll is a transfer: skims show it, and the total cost leaves it out.
    assert result.summary["total_cost"] == approx(4 * 5 + 6 * 11)
    assert result.skims().toll.tolist() == approx([0, 3 / 7], abs=1e-6)
    assert not [note for note in result.summary["notes"] if "toll_truck" in note]
    result.save(tmp_path)
    assert tollset.load(tmp_path).verify()


def test_commands_take_what_python_takes(read, cli, tmp_path):
    read(PLAIN)
    for path in ".", "links.csv":
        assert cli("solve", path, "--out", tmp_path / "out").exit_code == 0
    (tmp_path / "demand.csv").unlink()
    assert "no demand to load" in cli("check", ".").output
    (tmp_path / "scenario.toml").write_text('[network]\npath = "."\nhours = 2')
    assert "times 2 hours" in cli("check", ".").output
