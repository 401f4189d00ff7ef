import gzip
import json

import h5py
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

import tollset
from tollset import InputError, Study, read_network
from tollset.tables import text

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>
~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t3\t1500\t2\t1.5\t0.15\t4\t0\t10\t1\t;
\t3\t2\t1200.5\t3\t2.25\t0.15\t4\t0\t0\t1\t;
\t1\t2\t900\t4\t6\t0.5\t2\t0\t0\t1\t;
"""
TRIPS = "<TOTAL OD FLOW> 2505.5\n<END OF METADATA>\nOrigin 1\n 1 : 5;  2 : 2500.5;\n"
LINKS = """from,to,capacity,free_time,b,power
1,3,1500,1.5,0.15,4
3,2,1200.5,2.25,0.15,4
1,2,900,6,0.5,2
"""
DEMAND = "origin,destination,volume\n1,1,5\n1,2,2500.5\n"


def assert_is_the_triangle(network):
    assert network.ends() == ([1, 3, 1], [3, 2, 2])
    assert network.capacity.tolist() == [1500, 1200.5, 900]
    assert network.delay.time(network.capacity) == approx([1.5 * 1.15, 2.25 * 1.15, 9])
    assert (network.demand.volume.tolist(), network.demand.account.intrazonal) == ([2500.5], 5)


def european(content):
    return content.replace(",", ";").replace(".", ",")


SAVED_AS = {
    "plain": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: f"# Tøyen\n{t}".encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "upper case": str.upper,
    "title and empty rows": lambda t: "Base year\n\n" + t.replace("\n", "\n\n"),
    "gzip": lambda t: gzip.compress(t.encode()),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
@pytest.mark.parametrize(
    "files",
    [{"a_net.tntp": NET, "a_trips.tntp": TRIPS}, {"links.csv": LINKS, "demand.csv": DEMAND}],
)
def test_files_as_people_save_them(read, save, files):
    assert_is_the_triangle(read({name: save(content) for name, content in files.items()}))


@pytest.mark.parametrize(
    "save",
    [
        european,
        lambda t: "sep=;\n" + european(t).replace("1500", "1.500").replace("1200,5", "1.200,5"),
        lambda t: t.replace(",", "\t"),
        lambda t: t.replace(",", " , ").replace("\n", ",,\n"),
        lambda t: t.replace("1200.5", '"1,200.5"').replace("2500.5", "2 500.5"),
        lambda t: t.replace("\n1,", "\n1.0,").replace("capacity", "Capacity (veh/h)"),
    ],
)
def test_tables_as_spreadsheets_save_them(read, save):
    assert_is_the_triangle(read({"links.csv": save(LINKS), "demand.csv": save(DEMAND)}))


def test_an_ambiguous_number_needs_the_decimal_mark(read):
    files = {"links.csv": LINKS, "demand.csv": "origin;destination;volume\n1;2;2.500\n"}
    with pytest.raises(
        InputError, match=r"demand.csv, line 2: volume '2.500' could have decimals or"
    ):
        read(files)
    assert read(files, decimal=".").demand.volume.tolist() == [2.5]
    assert read(files | {"links.csv": european(LINKS)}, decimal=",").demand.volume.tolist() == [
        2500
    ]


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.replace("\t;", ""),
        lambda t: t.replace("1\t;", "1;"),
        lambda t: t.replace("<END OF METADATA>", "<END OF METADATA> made in 1998"),
        lambda t: t.replace("<END OF METADATA>\n", "<END OF METADATA> "),
        lambda t: t.replace("<NUMBER OF LINKS> 3\n", "").replace("NODES> 3", "NODES> 70"),
        lambda t: t[t.index("~") :],
        lambda t: "\n".join(line for line in t.split("\n") if "~" not in line),
        lambda t: t.replace("1500", "1.5e+003").replace("\t", "  "),
        lambda t: t.replace(".", ","),
    ],
)
def test_tntp_as_published(read, change):
    assert_is_the_triangle(read({"a_net.tntp": change(NET), "a_trips.tntp": TRIPS}))


def test_tntp_factors_come_from_the_header_unless_given(read):
    files = {"a_net.tntp": "<TOLL FACTOR> 0.1\n<DISTANCE FACTOR> 2\n" + NET, "a_trips.tntp": TRIPS}
    assert read(files).fixed_cost.tolist() == [5, 6, 8]
    assert read(files, distance_factor=0).fixed_cost.tolist() == [1, 0, 0]


def test_tntp_columns_go_by_their_header(read):
    net = NET.replace("toll\tlink_type", "lanes\ttoll")
    network = read({"a_net.tntp": net, "a_trips.tntp": TRIPS}, toll_factor=1)
    assert network.fixed_cost.tolist() == [1, 1, 1]


def test_wrong_counts_and_totals_are_noted(read):
    network = read(
        {
            "a_net.tntp": NET.replace("LINKS> 3", "LINKS> 4"),
            "a_trips.tntp": TRIPS.replace("2505.5", "9000"),
        },
        toll_factor=0,
    )
    assert [note.split(": ")[1][:22] for note in network.notes] == [
        "<NUMBER OF LINKS> says",
        "<TOTAL OD FLOW> says 9",
    ]


def test_zones_are_not_crossed_and_long_ids_and_idle_capacities_are_fine(read):
    rows = "1 2 0 0 0 0.15 4\n2 3 1 0 1 0 0\n1 7654321 1 0 5 0 0\n7654321 3 1 0 5 0 0\n"
    files = {"a_net.tntp": "<FIRST THRU NODE> 4\n" + rows, "a_trips.tntp": "Origin 1\n3 : 1.5e+006"}
    assert Study(read(files)).solve().links.flow.tolist() == [0, 0, 1.5e6, 1.5e6]
    assert Study(read(files, through_zones=True)).solve().links.flow.tolist() == [
        1.5e6,
        1.5e6,
        0,
        0,
    ]


def test_coordinates_from_a_node_file_or_geojson(read, tmp_path):
    points = [
        {"properties": {"id": n}, "geometry": {"type": "Point", "coordinates": [n, -n]}}
        for n in (3, 2, 1)
    ]
    files = {
        "a_net.tntp": NET,
        "a_trips.tntp": TRIPS,
        "a_nodes.geojson": json.dumps({"features": points}),
    }
    assert read(files).coordinates.tolist() == [[1, -1], [2, -2], [3, -3]]
    for header in "", "Node\tY\tX\t;\n":
        found = (
            read({"a_node.tntp": header + "1 1 2 ;\n2 3 4 ;\n3 5 6 ;\n"}).coordinates[0].tolist()
        )
        assert found == ([2, 1] if header else [1, 2])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a_net.tntp", "1200.5", "wide", "line 8: capacity 'wide' is not a number"),
        ("a_net.tntp", "1200.5\t", "\t", "line 8: expected 10 values, found 9"),
        ("a_net.tntp", "2.25", "-2.25", "line 8: free_flow_time '-2.25' is negative"),
        ("a_net.tntp", "2.25", "nan", "line 8: free_flow_time 'nan' is not a number"),
        ("a_net.tntp", "1200.5", "0", "line 8: a link that can congest needs a positive capacity"),
        ("a_net.tntp", "\t1\t3\t1500", "\tx\ty\t1500", "line 7"),
        (
            "a_net.tntp",
            "NODES> 3",
            "NODES> 1000000000",
            "line 2: 1,000,000,000 nodes are more than",
        ),
        ("a_trips.tntp", "2 : 2500.5", "2 2500.5", "line 4: expected 'destination : volume;'"),
        ("a_trips.tntp", "2500.5", "-3", "line 4: volume '-3' is negative"),
        (
            "a_trips.tntp",
            "2 : ",
            "9 : ",
            "line 4: 2,500.5 trips use zones that the network lacks: 9",
        ),
        ("links.csv", "1200.5", "1200,5", "line 3: more values than the 6 columns"),
        ("links.csv", "1200.5,", "", "line 3: 5 values for 6 columns"),
        ("links.csv", "1200.5", "1_200", "line 3: capacity '1_200' is not a number"),
        ("links.csv", "1200.5", "1e999", "line 3: capacity '1e999' is too large"),
        ("links.csv", "\n3,2", "\n1.2E+07,2", "line 3: from .* a spreadsheet has rounded"),
        ("links.csv", "free_time", "minutes", "no column holds 'free_time'"),
        ("links.csv", "\n1,2,", "\nTotal,2,", "line 4: this looks like a row of totals"),
        ("demand.csv", "2500.5", "", "line 3: volume is missing"),
    ],
)
def test_bad_input_names_file_line_and_cause(read, name, old, new, message):
    files = (
        {"a_net.tntp": NET, "a_trips.tntp": TRIPS}
        if "tntp" in name
        else {"links.csv": LINKS, "demand.csv": DEMAND}
    )
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(files | {name: files[name].replace(old, new)})


def test_what_takes_a_default_or_goes_unused_is_noted(read):
    network = read(
        {
            "links.csv": LINKS.replace("0.5,2", ",2"),
            "demand.csv": DEMAND.replace("\n1,2,", "\n1E+00,2,"),
        }
    )
    assert (network.delay.b.tolist(), network.demand.volume.tolist()) == ([0.15] * 3, [2500.5])
    assert network.notes[0].endswith("line 4: 1 blank cells of b, the first here, count as 0.15.")
    with pytest.raises(InputError, match="no trips under the header"):
        read({"demand.csv": "origin,destination,volume\n"})


def test_all_demand_is_accounted_for(read):
    files = {"links.csv": LINKS, "demand.csv": DEMAND + "1,2,10\n2,1,7\n8,1,3\n"}
    with pytest.raises(InputError, match="lacks: 8.*drop_unknown_zones"):
        read(files)
    with pytest.raises(InputError, match="zone 2 to zone 1.*drop_unreachable"):
        read(files, drop_unknown_zones=True)
    result = Study(read(files, drop_unknown_zones=True, drop_unreachable=True)).solve()
    fates = {
        "loaded": 2510.5,
        "pairs": 1,
        "intrazonal": 5,
        "merged": 10,
        "unknown_zone": 3,
        "unreachable": 7,
    }
    assert result.summary["demand"] == fates
    assert "7 dropped as unreachable" in str(result)


def test_a_gzip_file_that_never_ends_is_refused(read, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 10**6)
    with pytest.raises(InputError, match="larger than the limit"):
        read({"a_net.tntp": NET, "a_trips.tntp.gz": gzip.compress(b" " * 10**6) * 40})


GMNS = {
    "node.csv": (
        "node_id,zone_id,x_coord,y_coord\n"
        "West Gate,A,0,0\nWest Lane,A,0,1\nmid,0,1,0\nend,B,2,0\nfar,,3,0\n"
    ),
    "link.csv": (
        "link_id,from_node_id,to_node_id,directed,dir_flag,length,free_speed,lanes,capacity,allowed_uses\n"
        "main st,West Gate,mid,,-1,3000,60,2,900,\n"
        "b,end,mid,FALSE,0,1000,30,1,800,auto\n"
        "c,West Lane,mid,true,0,3000,60,2,900,\n"
        'path,West Gate,end,true,1,10,5,0,0,"walk, bike"\n'
    ),
    "demand.csv": "o_zone_id,d_zone_id,volume\nA,B,1000\n",
    "config.csv": "dataset_name,long_length,speed\nx,meter,kph\n",
}


def test_gmns_by_its_specification(read):
    network = read(GMNS)
    assert any("no link touches node far" in note for note in network.notes)
    assert network.link_ids == ["main st", "b", "b:back", "c"]
    assert network.capacity.tolist() == [1800, 800, 800, 1800]
    assert network.delay.free_time == approx([3, 2, 2, 3])
    assert Study(network).solve().links.flow.tolist() == approx([500, 0, 1000, 500], abs=0.5)
    assert read(GMNS, length_unit="ft", speed_unit="mph").delay.free_time[0] == approx(3000 / 5280)


@pytest.mark.parametrize(
    "names", ["VDF_alpha1,VDF_beta1,VDF_cap1,VDF_fftt1", "vdf_alpha,vdf_beta,VDF_cap,vdf_fftt"]
)
def test_gmns_delay_columns(read, names):
    links = f"link_id,from_node_id,to_node_id,lanes,capacity,{names}\n"
    links += "1,West Gate,end,3,900,0.5,2,1000,4\n"
    assert read(GMNS | {"link.csv": links}).cost(np.array([2000.0])).tolist() == [12]


def test_square_demand_and_a_column_mapping(read):
    links = LINKS.replace("from,to,capacity", "A,B node,Kap")
    columns = {"from": "A", "to": "B node", "capacity": "Kap"}
    assert_is_the_triangle(
        read({"links.csv": links, "demand.csv": "Trips\n,2,1\n2,0,\n1,2500.5,5\n"}, columns=columns)
    )


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for name, content in ("Links", LINKS), ("Demand", DEMAND):
        sheet = book.create_sheet(name)
        header, *rows = (line.split(",") for line in content.split())
        for row in [["Base year"], [], header, *([float(cell) for cell in row] for row in rows)]:
            sheet.append(row)
    book.save(path := tmp_path / "city.xlsx")
    assert_is_the_triangle(read_network(path))
    book["Links"]["E4"] = "=1/4"
    book.save(path)
    with pytest.raises(InputError, match="sheet Links, row 4: b '=1/4' is not a number"):
        read_network(path)


def test_omx_is_aligned_by_its_lookup(read, tmp_path):
    with h5py.File(path := tmp_path / "trips.omx", "w") as file:
        file["data/cars"] = [[0, 0], [2500.5, 5]]
    with pytest.raises(InputError, match="never matched by position"):
        read({"links.csv": LINKS})
    with h5py.File(path, "a") as file:
        file["lookup/taz"], file["data/vans"] = [2, 1], np.ones((2, 2))
    with pytest.raises(InputError, match="set matrix to one of cars, vans"):
        tollset.Study(read({}))
    assert_is_the_triangle(read({}, matrix="cars"))


def test_dataframes(read, tmp_path):
    read({"links.csv": LINKS, "demand.csv": DEMAND})
    links, square = pd.read_csv(tmp_path / "links.csv"), pd.DataFrame([[2500.5, 5]], [1], [2, 1])
    for demand in square, pd.read_csv(tmp_path / "demand.csv"):
        assert_is_the_triangle(read_network(links, demand=demand))
    links.loc[1, "b"] = np.nan
    with pytest.raises(InputError, match="row 1: b 'NaN' is not a number"):
        read_network(links, demand=square)


def test_graphs_go_out_and_come_back(read):
    graph = tollset.to_networkx(
        network := read({"a_net.tntp": NET, "a_trips.tntp": TRIPS}, toll_factor=1)
    )
    back = read_network(graph, demand={(1, 1): 5, (1, 2): 2500.5})
    assert_is_the_triangle(back)
    assert back.fixed_cost.tolist() == network.fixed_cost.tolist() == [10, 0, 0]


def test_an_osmnx_multigraph():
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([(9_876_543_210, {"x": 10.7, "y": 59.9}), (5, {"x": 10.8, "y": 59.9})])
    graph.add_edge(
        9_876_543_210,
        5,
        osmid=[1, 2],
        length=1000,
        lanes=["4", "6"],
        maxspeed="30 mph",
        oneway=False,
    )
    graph.add_edge(
        9_876_543_210, 5, osmid=3, length=1500, speed_kph=45, travel_time=120, oneway=True
    )
    network = read_network(graph, demand={(9_876_543_210, 5): 100})
    assert network.delay.free_time == approx([60 / 48.28032, 2])
    assert network.capacity.tolist() == [1800, 900]
    with pytest.raises(InputError, match="ambiguous: name one of the parallel links 1, 2"):
        network.link((9_876_543_210, 5))


@pytest.mark.slow
def test_every_public_folder_loads(data):
    for folder in set(data.iterdir()) - {data / "second-best"}:
        demand = {"demand": next(folder.glob("*.omx"))} if folder.name.startswith("omx") else {}
        network = read_network(data / "SiouxFalls" if demand else folder, **demand)
        assert network.demand.volume.sum() > 0
        assert not [note for note in network.notes if "Is it complete" in note]
        if "SiouxFalls" in folder.name:
            assert (len(network.link_ids), network.demand.volume.sum()) == (76, 360600)


@pytest.mark.parametrize(
    ("encoding", "option", "name"),
    [
        *((e, None, "Tøyen–Мост 東京") for e in ("utf-8", "utf-16", "utf-16-le", "utf-32")),
        ("cp1252", None, "L’Haÿ €"),
        ("cp1251", "windows-1251", "Мост"),
        ("utf-8", "windows-1251", "Мост"),
        ("shift_jis", "shift_jis", "東京"),
    ],
)
def test_a_name_comes_through_in_each_encoding(read, encoding, option, name):
    links = f"from,to,capacity,free_time,name\n1,2,900,4,{name}\n".encode(encoding)
    network = read({"links.csv": links}, demand={(1, 2): 5}, encoding=option)
    assert network.links.name.tolist() == [name]
    is_guess = encoding in ("cp1252", "utf-16-le")
    assert any("set encoding" in note for note in network.notes) == is_guess
