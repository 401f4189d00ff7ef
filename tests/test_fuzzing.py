"""Damaged files may load or be refused, but only ever with our own error."""

import json
import random
import struct
import zipfile

import numpy as np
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
POINT = {"type": "Point", "coordinates": [1, 2]}
POINTS = json.dumps({"features": [{"properties": {"id": 1}, "geometry": POINT}]})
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
@pytest.mark.slow
def test_damaged_files(tmp_path, files, rounds=600):
    def write(victim):
        for name, content in files.items():
            (tmp_path / name).write_bytes(
                damaged(content, chance) if name == victim else content.encode()
            )

    chance, refused = random.Random(1), 0
    write(None)
    assert tollset.read_study(tmp_path / "s.toml").solve().verify()
    for _ in range(rounds):
        write(chance.choice(list(files)))
        try:
            network = tollset.read_study(tmp_path / "s.toml").network
        except tollset.InputError as error:
            assert str(tmp_path) in str(error) or any(name in str(error) for name in files), error
            refused += 1
        else:
            # What loads is a network that can be solved.
            costs = network.cost(np.zeros(len(network.tail)))
            assert np.isfinite(costs).all() and (costs >= 0).all()
            assert np.isfinite(network.demand.volume).all() and (network.demand.volume > 0).all()
    assert rounds / 4 < refused < rounds


def test_a_truncated_result_is_refused(nine, tmp_path):
    nine.solve().save(tmp_path)
    whole = (state := tmp_path / "state.npz").read_bytes()
    for at in range(0, len(whole), len(whole) // 50):
        state.write_bytes(whole[:at])
        with pytest.raises(tollset.InputError, match="state.npz"):
            tollset.load(tmp_path)


def test_a_changed_byte_in_any_stored_array_is_refused(nine, tmp_path):
    nine.solve().save(tmp_path)
    whole = (state := tmp_path / "state.npz").read_bytes()
    with zipfile.ZipFile(state) as archive:
        members = archive.infolist()
    assert len(members) > 10
    for member in members:
        lengths = struct.unpack_from("<HH", whole, member.header_offset + 26)
        at = member.header_offset + 30 + sum(lengths) + member.compress_size // 2
        state.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        with pytest.raises(tollset.InputError, match="state.npz"):
            tollset.load(tmp_path)
