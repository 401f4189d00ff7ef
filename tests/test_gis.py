"""Networks as tables and as GIS layers."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

import tollset
from tollset import InputError, Study, read_network

# Metres in UTM zone 32, where x = 500,000 is the meridian 9° east.
UTM, X, Y = "EPSG:32632", 500_000, 6_600_000
PLACES = {1: (X, Y), 2: (X + 3000, Y), 3: (X + 3000, Y + 4000)}
DEMAND = {(1, 3): 1000}


@pytest.fixture
def roads():
    bend = (X, Y + 4000)
    lines = [PLACES[1], PLACES[2]], [PLACES[3], PLACES[2]], [PLACES[1], bend, PLACES[3]]
    columns = {
        "from_node_id": [1, 2, 1],
        "to_node_id": [2, 3, 3],
        "direction": [0, 1, 1],
        "capacity_ab": [900, 800, 700],
        "capacity_ba": [600, None, None],
        "free_flow_time": [3, 4, 7.5],
        "speed": [60, 60, 56],
        "b": 0.15,
        "power": 4,
        "name": ["Øvre gate", "=Ring", None],
        "road_type": ["street", "street", "motorway"],
    }
    return geopandas.GeoDataFrame(columns, geometry=list(map(shapely.LineString, lines)), crs=UTM)


def save(frame, path):
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_file(path)
    return path


@pytest.mark.filterwarnings("ignore:.*(truncated|laundered)")
@pytest.mark.parametrize("ending", [None, "gpkg", "shp", "geojson", "parquet"])
def test_layers_are_read_with_their_shapes_and_system(roads, tmp_path, ending):
    source = ending and save(roads, tmp_path / f"links.{ending}").parent
    network = read_network(source or roads, demand=DEMAND)
    assert network.links.capacity.to_dict() == {1: 900, "1:back": 600, 2: 800, 3: 700}
    assert network.links.free_time.tolist() == [3, 3, 4, 7.5]
    assert (network.crs, network.notes, network.account.unused_files) == (UTM, (), ())
    assert network.coordinates.tolist() == list(map(list, PLACES.values()))
    assert network.links.name.fillna("").tolist() == ["Øvre gate", "Øvre gate", "=Ring", ""]


def test_results_go_out_as_layers(roads, tmp_path, cli):
    nodes = pd.DataFrame([(n, *place) for n, place in PLACES.items()], columns=["node", "x", "y"])
    result = Study(read_network(roads, demand=DEMAND, nodes=nodes)).solve()
    result.save("saved")
    for command, file in ("geopackage", "links.gpkg"), ("geojson", "links.geojson"):
        assert cli(command, "saved", file).exit_code == 0
    layer = geopandas.read_file("links.gpkg")
    assert layer.crs == UTM and layer.flow.tolist() == result.links.flow.tolist()
    assert layer.length.tolist() == [3000, 3000, 4000, 7000]
    assert [line.coords[0] for line in layer.geometry] == [PLACES[n] for n in layer["from"]]
    first = json.loads((tmp_path / "links.geojson").read_text("utf-8"))["features"][0]
    assert first["geometry"]["coordinates"][0] == approx([9, 59.538], abs=1e-3)
    assert (first["properties"]["name"], first["properties"]["road_type"]) == (
        "Øvre gate",
        "street",
    )
    assert "'=Ring" in (tmp_path / "saved/links.csv").read_text("utf-8")


def test_lines_find_their_nodes_and_lengths(roads, tmp_path):
    path = tmp_path / "city.gpkg"
    bare = roads.drop(columns=["from_node_id", "to_node_id", "free_flow_time"])
    bare.to_file(path, layer="streets")
    points = geopandas.points_from_xy(*np.transpose(list(PLACES.values())), crs=UTM)
    nodes = geopandas.GeoDataFrame({"node_id": list(PLACES)}, geometry=points)
    nodes.to_crs(4326).to_file(path, layer="junctions")
    network = read_network(path, demand=DEMAND, speed_unit="km/h")
    assert network.ends() == ([1, 2, 3, 1], [2, 1, 2, 3])
    # On its central meridian, UTM shrinks lengths by the factor 0.9996.
    assert network.delay.free_time * 0.9996 == approx([3, 3, 4, 7.5], rel=1e-6)
    bare.to_file(path, layer="future")
    with pytest.raises(InputError, match="set layer to one"):
        read_network(path, demand=DEMAND)
    chosen = read_network(path, demand=DEMAND, speed_unit="km/h", layer="future")
    assert chosen.account.unused_files == (f"{path}, layer streets",)


def test_polygons_agree_with_shapely():
    town, random = tollset.example("town"), np.random.default_rng(0)
    points = shapely.points(town.coordinates)
    for _ in range(20):
        blobs = shapely.union_all(shapely.buffer(random.choice(points, 6), random.uniform(0.5, 2)))
        polygon = blobs.difference(random.choice(points).buffer(0.3))
        assert town.nodes_within(polygon) == list(town.nodes.index[shapely.covers(polygon, points)])
    corners = town.nodes.loc[[49, 51, 73], ["x", "y"]].to_numpy()
    assert {49, 51, 73} <= set(town.nodes_within(corners))
    with pytest.raises(InputError, match="one coordinate system"):
        town.nodes_within(corners + 1000)


@pytest.mark.parametrize("ending", ["geojson", "gpkg"])
def test_a_scenario_chooses_by_column_and_by_polygon(roads, tmp_path, ending):
    save(roads, tmp_path / "links.gpkg")
    around = geopandas.GeoDataFrame(geometry=[shapely.Point(X, Y).buffer(100)], crs=UTM)
    (tmp_path / "areas").mkdir()
    save(around.to_crs(4326), tmp_path / f"areas/centre.{ending}")
    (tmp_path / "demand.csv").write_text("origin,destination,volume\n1,3,1000")
    text = f"""[network]
path = "."
[[goals]]
type = "capacity"
name = "streets"
links = {{ road_type = "street", from = [1, 2] }}
limit = 400
[[goals]]
type = "total"
name = "centre"
cordon = "areas/centre.{ending}"
limit = 400
"""
    (scenario := tmp_path / "s.toml").write_text(text)
    goals = tollset.read_study(scenario).model.goals
    assert list(goals.streets) == [1, "1:back", 2] and "1:back" in str(goals.centre.expr)
    scenario.write_text(text.replace('"street"', '"stret"'))
    with pytest.raises(InputError, match="line 6: no link has 'stret' .* did you mean 'street'"):
        tollset.read_study(scenario)


@pytest.fixture
def pair():
    """Parallel roads that cost 1 + f and 5 + f, the second with a toll that costs 1."""
    links = pd.DataFrame({"from": 1, "to": 2, "free_time": [1, 4], "b": [1, 0.25], "toll": [0, 2]})
    links = links.assign(capacity=1, power=1, lanes=1, speed=50, length=1, code=["007", "12"])
    return read_network(links, demand={(1, 2): 10}, toll_factor=0.5)


def flows(network):
    return Study(network).solve().links.flow.to_dict()


@pytest.mark.parametrize(
    ("link", "column", "value", "expected"),
    [
        (1, "capacity", 2, {1: 28 / 3, 2: 2 / 3}),
        (1, "lanes", 2, {1: 28 / 3, 2: 2 / 3}),
        (1, "speed", 25, {1: 13 / 3, 2: 17 / 3}),
        (2, "toll", 6, {1: 8, 2: 2}),
        (1, "lanes", 0, {2: 10}),
        (1, "free_time", np.inf, {2: 10}),
    ],
)
def test_edits_take_effect(pair, link, column, value, expected):
    table = pair.links
    table.loc[link, column] = value
    assert flows(pair.with_links(table)) == approx(expected)
    assert flows(pair) == approx({1: 7, 2: 3}) and pair.links.code.tolist() == ["007", "12"]


def test_roads_can_be_added(pair):
    table, road = pair.links, ["from", "to", "capacity", "free_time", "b", "power"]
    table.loc["up", road], table.loc["down", road] = [1, 9, 1, 2, 0, 1], [9, 2, 1, 4, 0, 1]
    edited = pair.with_links(table)
    assert flows(edited) == approx({1: 5, 2: 1, "up": 4, "down": 4})
    assert edited.node_ids == [1, 2, 9] and edited.notes == ("Node 9 is new.",)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda t: t.assign(capacity=["wide", 1]), "link 1: capacity 'wide' is not a number"),
        (lambda t: t.assign(capacity=[0, 1]), "link 1: a link that can congest needs"),
        (lambda t: t.assign(free_time=[1, None]), "link 2: free_time is missing"),
        (lambda t: t.reset_index(drop=True), "counts rows from 0"),
        (lambda t: pd.concat([t, t]), "link 1, 2 appears twice"),
        (lambda t: t.drop(columns="fixed_cost"), "lacks the column fixed_cost"),
        (lambda t: t.assign(to=3), "10 trips are unreachable"),
    ],
)
def test_bad_edits_name_the_link(pair, edit, message):
    with pytest.raises(InputError, match=message):
        pair.with_links(edit(pair.links))


@pytest.mark.parametrize("delay", ["bpr", "conical", "akcelik", "polynomial"])
def test_an_unedited_table_gives_the_same_costs(delay):
    links = pd.DataFrame({"from": 1, "to": 2, "free_time": [2, 3], "capacity": [10, 20]})
    options = {"demand": {(1, 2): 9}, "delay": delay, "defaults": {"j": 0.1, "c2": 0.3}}
    network, flow = read_network(links, **options), np.array([7.0, 30])
    for same in (
        network.with_links(network.links),
        read_network(network.links, demand=network.trips),
    ):
        assert same.cost(flow) == approx(network.cost(flow), rel=1e-14)
