"""Files as agencies and their programs write them."""

import json
import sqlite3

import geopandas
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx
from truth import codes

import tollset
from tollset import InputError, Study, UserClass, goals

HEAD = "from,to,capacity,free_time,b,power"
GMNS = "link_id,from_node_id,to_node_id,capacity,free_flow_time,b,power"


def flows(network, **travellers):
    return Study(network, **travellers).evaluate({}).links.flow.to_dict()


def noted(network, words):
    return any(words in note for note in network.notes)


def test_stored_numbers_have_no_decimal_mark_beside_text_that_has(tmp_path):
    links = pd.DataFrame({"from": 1, "to": 2, "capacity": ["1.800", "900,5"], "width": 3.125})
    links["free_time"] = pd.Series([4.125, "4.125"], dtype=object)
    found = tollset.read_network(links, demand={(1, 2): 1.125}, decimal=",")
    assert found.links.free_time.tolist() == [4.125, 4125] and found.links.width[1] == 3.125
    assert found.capacity.tolist() == [1800, 900.5] and found.trips.volume[0] == 1.125
    own = {"from": 1, "to": 2, "capacity": 9, "free_time": 4.125, "lines": "12,15"}
    (tmp_path / "l.json").write_text(json.dumps({"features": [{"properties": own}]}))
    assert tollset.read_network(tmp_path / "l.json", demand={}).links.free_time[1] == 4.125


def test_a_users_own_text_does_not_set_a_files_decimal_mark(read):
    network = read({"links.csv": f'{HEAD},lines\n1,2,9,4.125,1,1,"12,15"\n'}, demand={})
    assert network.links.free_time[1] == 4.125


@pytest.mark.parametrize(("one", "two"), [("1", ""), ("yes", "no"), ("1.0", "0")])
def test_beside_one_way_links_the_others_are_two_way(read, one, two):
    text = f"{HEAD},OneWay\n1,2,9,1,1,1,{two}\n2,3,9,1,1,1,{one}\n3,1,9,1,1,1,{one}\n"
    network = read({"links.csv": text}, demand={(2, 1): 5})
    assert flows(network) == {1: 0, "1:back": 5, 2: 0, 3: 0} and not noted(network, "OneWay")


@pytest.mark.parametrize("column", ["directed", "direction", "oneway"])
def test_a_road_with_a_row_for_each_direction_is_not_doubled(read, column):
    network = read({"links.csv": f"{HEAD},{column}\n1,2,9,1,1,1,0\n2,1,9,1,1,1,0\n"}, demand={})
    assert network.link_ids == [1, 2] and noted(network, "each row") == (column != "oneway")


def test_one_id_for_both_directions_and_advice_that_works(read):
    rows = "7,1,2,9,1,1,1\n7,2,1,8,1,1,1\n"
    network = read({"link.csv": f"{GMNS}\n{rows}"}, demand={})
    assert network.links.capacity.to_dict() == {7: 9, "7:back": 8}
    files = {"link.csv": f"{GMNS}\n{rows}7,2,3,8,1,1,1\n"}
    with pytest.raises(InputError, match="line 4: link 7 is already on line 2.*link_id in ignore"):
        read(files, demand={})
    assert read(files, demand={}, ignore="link_id").link_ids == [1, 2, 3]


def test_a_goal_or_ban_on_one_direction_of_a_two_way_link_is_noted(read):
    text = f"link,{HEAD},direction\n7,1,2,9,1,1,1,0\n8,1,2,9,2,1,1,0\n"
    network = read({"links.csv": text}, demand={(1, 2): 9, (2, 1): 9})
    study = Study(network)
    study.model.goals.cap = goals.capacity(study.model, {7: 5})
    assert any("7:back" in note for note in study.solve().summary["notes"])
    study.model.goals.back = goals.capacity(study.model, {"7:back": 5})
    assert "one_direction" not in codes(study.solve())
    lorries = UserClass("lorry", 1, links=["7:back", 8, "8:back"])
    assert "one_direction" in codes(Study(network, classes=[lorries]).solve())


def test_uses_bind_classes_on_links_and_turns_through_groups(read, tmp_path):
    rows = "1,1,2,9,1,0,1,\n2,2,3,9,1,0,1,pool\n3,2,3,9,2,0,1,motor\n4,2,3,9,3,0,1,all\n"
    files = {
        "link.csv": f"{GMNS},allowed_uses\n{rows}",
        "use_group.csv": 'use_group,uses\npool,"hov2,bus"\nmotor,"sov,truck,pool"\n',
        "movement.csv": 'ib_link_id,ob_link_id,allowed_uses\n1,3,"sov,pool"\n',
    }
    network = read(files, demand={(1, 3): 10}, uses=["sov", "hov2", "truck"])
    classes = [UserClass("HOV2", 0.1), UserClass("truck", 0.2)]
    classes += UserClass("sov", 0.7, value_of_time=1).lognormal(0.5, 2)
    result = Study(network, classes=classes).solve()
    assert result.links.flow.to_dict() == approx({1: 10, 2: 1, 3: 7, 4: 2})
    result.save(tmp_path / "out")
    assert tollset.load(tmp_path / "out").verify()
    opened = network.with_links(network.links.assign(allowed_uses="all"))
    assert flows(opened, classes=classes)[2] == approx(10)


def test_letter_codes_bind_classes_too(read):
    text = f"{HEAD},allowed_uses\n1,2,9,1,0,1,cb\n1,2,9,2,0,1,tcw\n1,2,9,0.5,0,1,wb\n"
    network = read({"links.csv": text}, demand={(1, 2): 10}, uses=["c", "t"])
    assert flows(network, classes=[UserClass("c", 0.7), UserClass("t", 0.3)]) == {1: 7, 2: 3}


@pytest.mark.parametrize(("column", "values"), [("tod", "12"), ("x_id", "12"), ("z", ["AM", "PM"])])
def test_rows_of_several_periods_are_noted_whatever_the_column_is_called(read, column, values):
    pairs = "1,2", "2,3", "1,3"
    links = "".join(f"{pair},9,1,1,1,{v}\n" for pair in pairs for v in values)
    trips = "".join(f"{pair},5,{v}\n" for pair in pairs for v in values)
    network = read(
        {"links.csv": f"{HEAD},{column}\n{links}", "od.csv": f"o,d,trips,{column}\n{trips}"}
    )
    assert noted(network, f"{column}, and they are laid side by side")
    assert noted(network, f"{column}, and their trips are added up")


def test_aequilibraes_restrictions_bind_their_modes_and_its_fixed_cost_is_money(tmp_path):
    with sqlite3.connect(tmp_path / "project_database.sqlite") as database:
        database.executescript("""
        CREATE TABLE nodes (node_id, is_centroid);
        INSERT INTO nodes VALUES (1, 1), (2, 0), (3, 1), (4, 0);
        CREATE TABLE links (link_id, a_node, b_node, direction, modes, travel_time_ab,
                            capacity_ab, fixed_cost_ab);
        INSERT INTO links VALUES (1, 1, 2, 1, 'ct', 5, 900, 250), (2, 2, 3, 1, 'ct', 5, 900, 0),
                                 (3, 2, 4, 1, 'ct', 5, 900, 0), (4, 4, 3, 1, 'ct', 5, 900, 0);
        CREATE TABLE turn_restrictions (from_node, via_node, to_node, penalty, modes);
        INSERT INTO turn_restrictions VALUES (1, 2, 3, NULL, 't'), (1, 2, 4, 0.5, 'ct');
        """)
    options = {"demand": {(1, 3): 10}, "defaults": {"b": 0, "power": 1}}
    cars = tollset.read_network(tmp_path, toll_factor=0.01, **options)
    assert flows(cars)[2] == 10 and cars.fixed_cost[0] == 2.5 and cars.turns.penalty.max() == 0.5
    both = tollset.read_network(tmp_path, uses=["c", "t"], **options)
    assert flows(both, classes=[UserClass("c", 0.7), UserClass("t", 0.3)])[2] == approx(7)
    assert not both.fixed_cost.any() and noted(both, "toll_factor")


@pytest.mark.parametrize(("length", "speed"), [(1, 30), (5280, 30), (1609, 48.28), (1.609, 48.28)])
def test_the_shapes_overrule_the_units_that_a_format_usually_has(read, length, speed):
    head = "link_id,osm_way_id,from_node_id,to_node_id,length,free_speed,capacity,geometry"
    row = f'1,5,1,2,{length},{speed},900,"LINESTRING (10 45, 10 45.01448)"'
    network = read({"link.csv": f"{head}\n{row}\n"}, demand={})
    assert network.delay.free_time[0] == approx(2, rel=1e-3)


def test_times_are_held_against_lengths_and_speeds(read):
    text = "from,to,capacity,length (km),speed (km/h),free_time\n1,2,9,2,60,120\n2,3,9,1,30,\n"
    network = read({"links.csv": text}, demand={})
    assert network.delay.free_time.tolist() == approx([120, 120]) and noted(
        network, "times are in s"
    )
    text = "from,to,capacity,length,speed,free_time\n1,2,9,2000,60,2\n2,3,9,1000,30,\n"
    assert read({"links.csv": text}, demand={}).delay.free_time.tolist() == approx([2, 2])


def test_the_parts_of_a_line_are_measured_apart_and_drawn_in_order(tmp_path):
    parts = [[[9.02, 50], [9.01, 50]], [[9, 50], [9.01, 50]], [[9.02, 50], [9.03, 50]]]
    own = {"from": 1, "to": 2, "capacity": 9, "speed": 60}
    feature = {"properties": own, "geometry": {"type": "MultiLineString", "coordinates": parts}}
    (tmp_path / "l.json").write_text(json.dumps({"features": [feature]}))
    network = tollset.read_network(tmp_path / "l.json", demand={}, speed_unit="km/h")
    geodesic = geopandas.GeoSeries(crs=4326).crs.get_geod().line_length([9, 9.03], [50, 50])
    assert network.length[0] == approx(geodesic, rel=1e-6)
    assert sorted(network.coordinates[:, 0]) == [9, 9.03]


def test_cubes_headings_and_its_connectors_without_lanes(read):
    files = {
        "links.csv": "A,B,CAPACITY,LANES,FREE_TIME\n1,10,0,0,1\n10,11,900,1,9\n10,11,900,0,1\n"
        "11,2,inf,1,1\n",
        "nodes.csv": "N,X,Y\n1,0,0\n10,1,0\n11,2,0\n2,3,0\n",
        "demand.csv": "I,J,TRIPS\n1,2,900\n",
    }
    network = read(files)
    links = Study(network).evaluate({}).links
    assert links.cost.to_dict() == approx({1: 1, 2: 9 * 1.15, 4: 1})
    assert network.coordinates[:, 0].tolist() == [0, 3, 1, 2]
    assert flows(network.with_links(network.links))[2] == 900


def test_a_toll_that_is_only_marked_costs_nothing(read):
    network = read({"links.csv": f"{HEAD},toll\n1,2,9,1,1,1,Yes\n"}, demand={}, toll_factor=1)
    assert network.fixed_cost[0] == 0 and noted(network, "gives no prices")


def test_osmnxs_geopackage(tmp_path):
    points = shapely.points([(10, 45), (10, 45.009), (10.0127, 45)])
    nodes = geopandas.GeoDataFrame({"osmid": [11, 12, 13]}, geometry=points, crs=4326)
    edges = {"u": [12, 13], "v": [11, 11], "key": 0, "from": [11, 11], "to": [12, 13]}
    edges |= {"osmid": ["7", "[8, 9]"], "highway": "primary", "oneway": [False, True]}
    edges |= {"maxspeed": ["30 mph", "['50', '60']"], "lanes": ["4", ""], "length": 1000.0}
    lines = [shapely.LineString([points[0], end]) for end in points[1:]]
    nodes.to_file(tmp_path / "g.gpkg", layer="nodes")
    geopandas.GeoDataFrame(edges, geometry=lines, crs=4326).to_file(
        tmp_path / "g.gpkg", layer="edges"
    )
    links = tollset.read_network(tmp_path / "g.gpkg", demand={(12, 13): 1}).links
    assert links.capacity.to_dict() == {1: 1800, "1:back": 1800, 2: 900}
    assert links.free_time.tolist() == approx([1.2427, 1.2427, 1.2], abs=1e-4)


def test_a_graph_of_numbered_highways_is_not_taken_for_openstreetmap():
    graph = nx.DiGraph([(1, 2, {"length": 10, "speed": 60, "capacity": 9, "highway": "I-5"})])
    assert tollset.read_network(graph, demand={}).delay.free_time[0] == 10


NET = """$VISION
* A comment
$VERSION:VERSNR;FILETYPE;LANGUAGE;UNIT
10,000;Net;ENG;KM

$NODE:NO;XCOORD;YCOORD
1;0;0
2;1;0
3;2;0
4;1;1

$LINK:NO;FROMNODENO;TONODENO;TSYSSET;LENGTH;NUMLANES;CAPPRT;V0PRT
5;1;2;B,C;0,500km;1;900;30km/h
5;2;1;;0,500km;0;0;0km/h
6;2;3;C;500m;1;900;30km/h
7;2;4;C;1km;1;900;60km/h
8;4;3;C;1km;1;900;60km/h
9;1;3;B;1km;1;900;60km/h

$TURN:FROMNODENO;VIANODENO;TONODENO;TSYSSET;T0PRT
1;2;3;;0s
1;2;4;C;1min 30s
1;2;1;C;0s

$CONNECTOR:ZONENO;NODENO;DIRECTION;TSYSSET;LENGTH;T0_TSYS(C)
3;1;O;C;0,1km;30s
1;3;D;C;0,1km;15s

$ODPAIR:FROMZONENO;TOZONENO;MATVALUE(1)
3;1;10
"""


@pytest.mark.parametrize("apart", [False, True])
def test_visums_network_file_and_its_lists(read, apart):
    files = {"town.net": NET}
    if apart:
        names = "nodes", "links", "turns", "connectors", "demand"
        lists = zip(names, NET.split("\n\n")[1:], strict=True)
        files = {f"{name}.att": "$VISION\n" + text.replace(";", "\t") for name, text in lists}
    network = read(files, defaults={"b": 0, "power": 1})
    result = Study(network).evaluate({})
    used = result.links.query("flow > 0").index.tolist()
    assert used == [5, 7, 8, "zone 3 to 1", "3 to zone 1"] and len(network.link_ids) == 6
    assert result.skims().time.tolist() == approx([0.5 + 1 + 1.5 + 1 + 1 + 0.25])
    assert result.skims().distance.tolist() == approx([2.7])


def test_visums_german_list(read):
    text = "$STRECKE:NR;VONKNOTNR;NACHKNOTNR;VSYSSET;KAPIV;T0IV\n4;1;2;PKW;9;90\n4;2;1;PKW;8;30\n"
    network = read({"links.att": text}, demand={})
    assert network.links.free_time.to_dict() == {4: 90, "4:back": 30}
    assert network.details.time_unit == "s"


def test_visums_layer_has_the_way_back_in_its_own_columns(tmp_path):
    own = {"NO": [4, 5], "FROMNODENO": [1, 2], "TONODENO": [2, 3], "TSYSSET": "C", "CAPPRT": 900}
    own |= {"LENGTH": "1km", "V0PRT": "60km/h", "R_NO": [4, 5], "R_TSYSSET": ["C", None]}
    own |= {"R_CAPPRT": 500, "R_LENGTH": "1km", "R_V0PRT": "30km/h"}
    lines = [shapely.LineString([(1000 * n, 0), (1000 * n + 1000, 0)]) for n in (500, 501)]
    geopandas.GeoDataFrame(own, geometry=lines, crs=25832).to_file(tmp_path / "link.shp")
    links = tollset.read_network(tmp_path / "link.shp", demand={}).links
    assert links.free_time.to_dict() == approx({4: 1, "4:back": 2, 5: 1})
    assert links.capacity.tolist() == [900, 500, 900]


def test_skims_cover_the_zones_of_a_classs_matrix_too():
    network = tollset.example("ninenode").with_demand(0)
    matrix = pd.DataFrame(np.diag([5.0], 2), [1, 7, 3], [1, 7, 3])
    skims = Study(network, classes=[UserClass("van", demand=matrix)]).solve().skims(True)
    assert 7 in set(skims.origin)
