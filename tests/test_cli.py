import hashlib
import json
import math
import os
import pty
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import tollset

NETWORK = '[network]\npath = "."\n'


@pytest.fixture
def solve(cli):
    """Solve a scenario on two parallel roads that cost 1 + f and 5 + f, with one more beyond."""
    rows = "1,2,1,1,1,1,3\n1,2,1,5,0.2,1,1\n2,3,1,1,0,1,0\n"
    Path("links.csv").write_text("from,to,capacity,free_time,b,power,length\n" + rows)
    Path("demand.csv").write_text("origin,destination,volume\n1,3,10\n")

    def run(scenario, *words):
        Path("s.toml").write_bytes(
            scenario if isinstance(scenario, bytes) else (NETWORK + scenario).encode()
        )
        return cli("solve", "s.toml", "--out", "out", *words)

    return run


def goal(kind, **keys):
    return f'[[goals]]\ntype = "{kind}"\n' + "".join(
        f"{k} = {json.dumps(v)}\n" for k, v in keys.items()
    )


CAP, OPTIMUM = goal("capacity", links=[1], limit=6), goal("system_optimum")


@pytest.mark.parametrize(
    ("scenario", "code", "tolls"),
    [
        ("", 0, [0, 0, 0]),
        (CAP, 0, [2, 0, 0]),
        (goal("capacity", links=[1], volume_capacity_ratio=6), 0, [2, 0, 0]),
        (goal("capacity", file="limits.csv"), 0, [2, 0, 0]),
        (goal("floor", links=[2], limit=4), 0, [0, -2, 0]),
        ("demand_factor = 1.2\n" + CAP, 0, [4, 0, 0]),
        (CAP + "[[classes]]\nname = 'all'\nshare = 1\nvalue_of_time = 3", 0, [6, 0, 0]),
        (
            CAP + "[[classes]]\nname = 'car'\nshare = 1\n"
            "[[classes]]\nname = 'van'\ndemand = 'demand.csv'\npce = 0.1\nbanned = [1]",
            0,
            [3, 0, 0],
        ),
        (CAP + "[elastic]\nfunction = 'linear'\nelasticity = 0.9", 0, [1.5, 0, 0]),
        (
            goal("capacity", links=[1], limit=5) + "[route_choice]\nmodel = 'logit'\ntheta = 1",
            0,
            [4, 0, 0],
        ),
        ("[tolls]\nobjective = 'min_total_cost'\nlinks = [1]", 0, [2, 0, 0]),
        (
            goal("capacity", links=[1], limit=5, queue=True) + "[tolls]\nlinks = [1]\nmax = 3",
            0,
            [3, 0, 0],
        ),
        (goal("target", file="a_flow.tntp"), 0, [0, 2, 0]),
        (
            goal("total", cordon=[2], limit=10) + "[tolls]\nobjective = 'max_revenue'\nmax = 3",
            0,
            [3, 3, 0],
        ),
        (goal("travel_time", links=[1], limit=7), 0, [2, 0, 0]),
        (goal("emissions", per_length=1, limit=22), 0, [3, 1, 0]),
        (
            goal("capacity", links=[1], limit=3, weight=2) + goal("capacity", links=[2], limit=4),
            3,
            [6.8, 0, 0],
        ),
        (CAP + "[tolls]\nmax = 1", 3, [1, 0, 0]),
        (CAP + "[tolls]\nfree = true\nlinks = [2]\nmin = -5", 0, [0, -2, 0]),
        (OPTIMUM + "[tolls]\nobjective = 'marginal_cost'", 0, [6, 4, 0]),
        (OPTIMUM + "[tolls]\nequal = [[2, 3]]\nrevenue = 32", 0, [3, 1, 1]),
        (
            OPTIMUM + "[tolls]\nobjective = 'max_revenue'\nlinks = [1, 2]\nmax_cost_increase = 1",
            0,
            [10, 8, 0],
        ),
        (
            OPTIMUM + "[tolls]\nobjective = ['nearest', 'min_revenue']\nexisting = 'limits.csv'",
            0,
            [2, 0, 0],
        ),
        (
            OPTIMUM
            + "[tolls]\nobjective = 'min_booths'\nbooth_costs = 'limits.csv'\nmin = -9\nmax = 9",
            0,
            [0, -2, 0],
        ),
        (
            CAP + "[solver]\nname = 'highs'\noptions = { presolve = 'off' }\ngap = 1e-10",
            0,
            [2, 0, 0],
        ),
    ],
)
def test_scenario_keys(solve, scenario, code, tolls):
    Path("limits.csv").write_text("link,limit,toll,cost,time\n1,6,5,7,5.5\n")
    Path("a_flow.tntp").write_text("From To Volume Cost\n1 2 8 0\n1 2 2 0\n2 3 10 0\n")
    done = solve(scenario)
    assert done.exit_code == code, done.output
    assert pd.read_csv("out/links.csv").toll.tolist() == approx(tolls, abs=1e-4)


MAJOR, MINOR = 1 + 0.1 * (10 / 7) ** 1.5, 5 + math.log(1 + math.exp(0.8 * 3 / 7)) / 0.2
PAIR = goal("capacity", links=[1], limit=6, pair=[1, 3]) + "[route_choice]\nroutes = 'all'"
RATIO = goal("public_ratio", links=[3], ratio=3) + "[modes]\ntheta = 1\nlinks = [1, 3]\n"


@pytest.mark.parametrize(
    ("scenario", "table", "column", "values"),
    [
        (PAIR, "links", "flow", [6, 4, 10]),
        (PAIR, "routes", "route_toll", [2, 0]),
        (RATIO + "times = 'times.csv'", "links", "flow_public", [7.5, 0, 7.5]),
        (RATIO + "times = 'times.csv'", "links", "cost_public", [5.5, 5, 1]),
        ("[[investments]]\nlinks = [1]\nmax = 1", "links", "flow", [28 / 3, 2 / 3, 10]),
        ("[[signals]]\nphases = [[1], [2]]", "links", "flow", [9.36, 0.64, 10]),
        ("[junctions]\nminor = [2]", "links", "cost", [MAJOR, MINOR, MAJOR]),
    ],
)
def test_scenario_keys_that_need_no_link_toll(solve, scenario, table, column, values):
    Path("times.csv").write_text("link,time\n1,5.5\n")
    done = solve(scenario)
    assert done.exit_code == 0, done.output
    assert getattr(tollset.load("out"), table)[column].tolist() == approx(values, abs=1e-4)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (
            goal("capacity", links=[1], limt=6),
            "s.toml, line 6: unknown key 'limt': did you mean 'limit'?",
        ),
        ("[toll]\nmax = 1", "s.toml, line 3: unknown key 'toll': did you mean 'tolls'?"),
        (
            CAP + goal("total", limit=6, links=[[2, 1]]),
            "s.toml, line 10: the network has no link from 2 to 1",
        ),
        (goal("total", links=[[1, 2]], limit=6), "line 5: [1, 2] is ambiguous"),
        (goal("total", links=[9], limit=6), "line 5: the network has no link with id 9"),
        (goal("total", links=[1]), "line 3: a total goal needs a limit"),
        (goal("system_optimum", limit=6), "line 5: a system_optimum goal takes no limit"),
        (goal("capacity", limit=-1), "line 5: limit must be greater than or equal to 0, not -1"),
        (CAP.replace("6", "nan"), "line 6: limit must be a finite number, not nan"),
        (CAP.replace("6", "6,5"), "line 6: not valid TOML"),
        (goal("capacity", file="absent.csv"), "absent.csv: no such file"),
        (
            OPTIMUM + "[tolls]\nmin = 2\nmax = 1",
            "the policy permits no tolls at all: policy.min, policy.max",
        ),
    ],
)
def test_bad_scenarios_exit_2_and_write_nothing(solve, scenario, message):
    done = solve(scenario)
    assert (done.exit_code, Path("out").exists()) == (2, False)
    assert message in done.output


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_scenarios_as_people_save_them(solve, encoding):
    scenario = "# Tøyen\n" + NETWORK.upper() + CAP.upper()
    assert solve(scenario.replace("\n", "\r\n").encode(encoding)).exit_code == 0
    assert json.loads(Path("out/summary.json").read_text())["revenue"] == approx(12)


def test_block_files(solve):
    Path("b.py").write_text("def extend(m):\n    m.flow[1].setub(6)\n")
    assert "Revenue     12" in solve("", "--block", "b.py").output
    Path("b.py").write_text("def extend(m):\n    pass\n    m.flow[99]\n")
    done = solve("", "--block", "b.py")
    assert done.exit_code == 2 and "b.py, line 3: KeyError" in done.output


def test_an_unfinished_solve_exits_4_and_is_marked(solve, cli):
    assert solve(CAP, "--time-limit", "0").exit_code == 4
    assert json.loads(Path("out/summary.json").read_text())["status"] == "not_converged"
    assert cli("verify", "out").exit_code == 1
    assert solve(CAP, "--warm-start", "out", "--ranges").exit_code == 0
    assert pd.read_csv("out/ranges.csv").greatest.tolist() == approx([2, 0, 0], abs=1e-5)


@pytest.mark.parametrize("name", ["braess", "ninenode", "town"])
def test_examples_solve_and_verify(cli, name):
    assert cli("example", name).exit_code == cli("solve", name).exit_code == 0
    assert cli("verify", "results").output.startswith("Verified")
    assert (
        cli("geojson", "results", "map.geojson").exit_code
        == cli("write", name, "m.lp").exit_code
        == 0
    )
    links = pd.read_csv("results/links.csv")
    links.assign(toll=links.toll / 2).to_csv("results/links.csv", index=False)
    assert cli("verify", "results").exit_code == 1


def test_check_warns_of_units_dead_ends_and_parts(cli):
    Path("links.csv").write_text(
        "from,to,capacity,free_time\n1,2,10,900\n2,3,10,60\n7,8,10,60\n8,7,10,60\n"
    )
    Path("demand.csv").write_text("origin,destination,volume\n1,2,500\n")
    output = cli("check", ".").output
    for warning in (
        "implausible in minutes",
        "same period",
        "node 3 cannot be left",
        "2 disconnected parts",
    ):
        assert warning in output
    assert "Nothing looks wrong" in cli("check", "town").output


def test_help_loads_no_heavy_library():
    script = (
        "import sys, tollset.cli; print({'numpy', 'pyomo', 'numba', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.slow
def test_progress_shows_on_a_terminal(tmp_path):
    screen, terminal = pty.openpty()
    line = [sys.executable, "-m", "tollset", "solve", "town"]
    environment = os.environ | {"TERM": "xterm", "TTY_INTERACTIVE": "1"}
    subprocess.run(
        line, cwd=tmp_path, stderr=terminal, stdout=subprocess.DEVNULL, env=environment, check=True
    )
    assert b"round" in os.read(screen, 10**6)


def test_fetch_checks_what_it_downloads(cli, tmp_path, monkeypatch):
    source = import_module("tollset.io.detect")
    files = {"Tiny/t_net.tntp": b"1 2 1 1 1\n", "Tiny/t_trips.tntp": b"Origin 1\n2 : 5;\n"}
    (tmp_path / "site/Tiny").mkdir(parents=True)
    for name, content in files.items():
        (tmp_path / "site" / name).write_bytes(content)
    (sums := tmp_path / "sums").write_text(
        "".join(f"{hashlib.sha256(c).hexdigest()} {n}\n" for n, c in files.items())
    )
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(source, "CHECKSUMS", sums)
        monkeypatch.setenv("TOLLSET_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setenv("TOLLSET_CACHE", str(tmp_path / "cache"))
        assert "academic research only" in cli("fetch", "tiny").output
        (tmp_path / "site/Tiny/t_net.tntp").write_text("changed")
        assert tollset.read_network(tollset.fetch("Tiny")).demand.volume.tolist() == [5]
        monkeypatch.setenv("TOLLSET_CACHE", str(tmp_path / "other"))
        done = cli("fetch", "Tiny")
        assert done.exit_code == 2 and "does not match its checksum" in done.output
        server.shutdown()
    assert "could not be fetched" in cli("fetch", "Tiny").output
    assert "did you mean 'Tiny'" in cli("fetch", "Tinny").output


def test_the_checksums_are_those_of_the_published_files(data):
    for files in import_module("tollset.io.detect").catalogue().values():
        for name, checksum in files.items():
            assert (
                hashlib.sha256(
                    tollset.tables.text.read_bytes(next(data.glob(f"{name}*")))
                ).hexdigest()
                == checksum
            )
