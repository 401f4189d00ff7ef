"""Damaged files may load or be refused, but only ever with our own error."""

import json
import random

import pytest
from test_readers import DEMAND, GMNS, LINKS, NET, TRIPS

import tollset

SCENARIO = """[network]
path = "."
toll_factor = 0.5
columns = { capacity = "capacity" }
[[goals]]
type = "capacity"
file = "limits.csv"
[[goals]]
type = "total"
name = "gate"
links = [[1, 3], 3]
limit = 2000
weight = 2
[tolls]
objective = ["min_revenue"]
max = 9
equal = [[1, 2]]
"""
POINTS = json.dumps({"features": [{"properties": {"id": 1}, "geometry": {"coordinates": [1, 2]}}]})
PLAIN = '[network]\npath = "."\n'
FOLDERS = [
    {
        "a_net.tntp": NET,
        "a_trips.tntp": TRIPS,
        "a_node.tntp": "Node X Y ;\n1 2 3 ;\n",
        "s.toml": PLAIN,
    },
    {
        "links.csv": LINKS,
        "demand.csv": DEMAND,
        "limits.csv": "from,to,limit\n1,3,900\n",
        "s.toml": SCENARIO,
    },
    {
        "links.csv": LINKS,
        "demand.csv": ",1,2\n1,0,5\n2,0,0\n",
        "nodes.geojson": POINTS,
        "s.toml": PLAIN,
    },
    GMNS | {"s.toml": PLAIN},
]
SCRAPS = [
    *b', ; : " ~ < > [ ] { } = . - \\ 0 -1 1e999 nan inf true [[1]] {} "" Origin'.split(),
    *(b" ", b"\n", b"\t", b"\0", b"\xff", b"\xff\xfe", b"9" * 30, "²٣é".encode()),
]


def damaged(content, chance):
    data = bytearray(content.encode())
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(data) + 1)
        patch = chance.choice([b"", chance.choice(SCRAPS), chance.choice(SCRAPS), data[:at][-25:]])
        data[at : at + chance.choice([0, 1, 1, 3, 12, 999])] = patch
    return bytes(data)


@pytest.mark.parametrize("files", FOLDERS, ids=["tntp", "scenario", "square", "gmns"])
def test_damaged_files(tmp_path, files, rounds=600):
    chance, refused = random.Random(1), 0
    for _ in range(rounds):
        victim = chance.choice(list(files))
        for name, content in files.items():
            (tmp_path / name).write_bytes(
                damaged(content, chance) if name == victim else content.encode()
            )
        try:
            tollset.read_study(tmp_path / "s.toml")
        except tollset.InputError:
            refused += 1
    assert rounds / 4 < refused < rounds


def test_damaged_results(nine, tmp_path):
    nine.solve().save(tmp_path)
    whole, chance = (tmp_path / "state.npz").read_bytes(), random.Random(1)
    for _ in range(100):
        at = chance.randrange(len(whole))
        (tmp_path / "state.npz").write_bytes(
            whole[:at] + chance.choice([b"", b"\xff" + whole[at + 1 :]])
        )
        try:
            assert tollset.load(tmp_path).summary["revenue"] == pytest.approx(887.5722)
        except tollset.InputError as error:
            assert "state.npz" in str(error)
