"""Run the benchmarks, each in a process of its own, and rewrite the tables in docs/benchmarks.md.

python benchmarks/run.py            everything
python benchmarks/run.py Anaheim    only the rows that mention one of these words
"""

import re
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial as case
from multiprocessing import get_context
from pathlib import Path

import cases
import fitting
import measure
import one_shot
import peers
import studies

from tollset import Case, Elastic, UserClass

DOCS = Path(__file__).parents[1] / "docs"
PAGE = DOCS / "benchmarks.md"
# A run under this many seconds is at the mercy of the machine, so the median of three counts.
QUICK = 6
CHICAGO = "Chicago-Sketch"
CITIES = {
    "Sioux Falls": "SiouxFalls",
    "Anaheim": "Anaheim",
    "Winnipeg": "Winnipeg",
    "Chicago Sketch": CHICAGO,
}
REFERENCE = "Chicago Sketch equilibrium, 1e-10"
# Under each heading of the page: the work, the method, and how to measure it.
GROUPS = {
    "Headline": [
        (REFERENCE, "pytraf", case(peers.pytraf_equilibrium, CHICAGO, 1e-10, curve=True)),
        (REFERENCE, "AequilibraE", case(peers.aequilibrae_equilibrium, CHICAGO, (10, 50, 300))),
        (REFERENCE, "tollset", case(cases.equilibrium, CHICAGO, 1e-10)),
        ("Chicago Sketch, 1,584 limits", "tollset", case(cases.with_limits, CHICAGO)),
        ("The same, after one limit falls by 2%", "tollset", case(cases.changed_limit, CHICAGO)),
        (
            "Philadelphia equilibrium, 1e-6",
            "tollset",
            case(cases.equilibrium, "Philadelphia", 1e-6),
        ),
        (
            "Philadelphia, cordon and limits, 1e-6",
            "tollset",
            case(cases.cordon_and_limits, "Philadelphia", 220, 1e-6),
        ),
        (
            "Philadelphia, 5% cut on a cordon, 1e-6",
            "tollset",
            case(cases.large_cordon, "Philadelphia"),
        ),
        (
            "Philadelphia, who pays and the report",
            "tollset",
            case(cases.large_report, "Philadelphia"),
        ),
        (
            "Philadelphia, a priced day with a choice of time, 1e-5",
            "tollset",
            case(studies.priced_day, "Philadelphia", 500, 1e-5),
        ),
    ],
    "A study's work on Chicago Sketch": [
        ("Chicago Sketch, cordon, one class", "tollset", case(cases.cordon, CHICAGO, False)),
        ("Chicago Sketch, cordon, three classes", "tollset", case(cases.cordon, CHICAGO, True)),
        ("Chicago Sketch, cordon, all turns", "tollset", case(cases.cordon_with_turns, CHICAGO)),
        ("Chicago Sketch, cordon, one area", "tollset", case(cases.cordon_with_area, CHICAGO)),
        ("Chicago Sketch, cordon, skims", "tollset", case(cases.skims, CHICAGO)),
        (
            "Chicago Sketch, cordon, elastic demand",
            "tollset",
            case(studies.cordon_with, CHICAGO, elastic=Elastic("exponential", 0.4)),
        ),
        ("Chicago Sketch, cordon, modes", "tollset", case(studies.cordon_with_modes, CHICAGO)),
        (
            "Chicago Sketch, cordon, a spread of values of time",
            "tollset",
            case(
                studies.cordon_with,
                CHICAGO,
                classes=[UserClass("car", 1, value_of_time=0.3, spread=0.7)],
            ),
        ),
        (
            "Chicago Sketch, cordon, a day with a choice of time",
            "tollset",
            case(studies.day, CHICAGO),
        ),
        (
            "Chicago Sketch, cordon, five cases",
            "tollset",
            case(
                studies.cordon_with,
                CHICAGO,
                cases=[Case(str(k), 0.2, 0.9 + 0.03 * k) for k in range(5)],
            ),
        ),
        ("Chicago Sketch, ten nearby prices", "tollset", case(studies.nearby_prices, CHICAGO)),
        (
            "Chicago Sketch, one price in 100 draws, 1e-6",
            "tollset",
            case(studies.draws, CHICAGO, 100),
        ),
        *(
            (
                f"Chicago Sketch, one price, 12 {what}, 1e-6",
                "tollset",
                case(studies.growth, CHICAGO, what),
            )
            for what in ("periods", "classes", "cases")
        ),
    ],
    "Goals and their tolls": [
        (
            "Anaheim, 658 limits",
            "node-conservation NLP",
            case(one_shot.node_conservation, "Anaheim", 60),
        ),
        (
            "Anaheim, 658 limits",
            "tollset, Pyomo master with HiGHS",
            case(cases.with_limits, "Anaheim", solver="highs"),
        ),
        ("Anaheim, 658 limits", "tollset", case(cases.with_limits, "Anaheim")),
        ("Winnipeg, 1,350 limits", "tollset", case(cases.with_limits, "Winnipeg")),
        ("Chicago Sketch, every link at nominal capacity", "tollset", case(cases.nominal, CHICAGO)),
        (
            "Sioux Falls optimum, least revenue",
            "tollset, aggregate cuts",
            case(cases.system_optimum, "SiouxFalls", cuts="aggregate", time_limit=60),
        ),
        ("Sioux Falls optimum, least revenue", "tollset", case(cases.system_optimum, "SiouxFalls")),
        (
            "Anaheim optimum, least revenue",
            "node-potential LP",
            case(one_shot.node_potentials, "Anaheim", 60),
        ),
        (
            "Anaheim optimum, least revenue",
            "tollset, aggregate cuts",
            case(cases.system_optimum, "Anaheim", cuts="aggregate", time_limit=30),
        ),
        ("Anaheim optimum, least revenue", "tollset", case(cases.system_optimum, "Anaheim")),
        ("Chicago Sketch optimum, least revenue", "tollset", case(cases.system_optimum, CHICAGO)),
        (
            "Winnipeg-Asymmetric, 30 limits, 1e-6",
            "tollset",
            case(cases.junctions, "Winnipeg-Asymmetric", 30),
        ),
    ],
    "Searches": [
        ("Anaheim, 20 second-best tolls", "tollset", case(cases.second_best, "Anaheim", 20)),
        ("Chicago Sketch, 20 second-best tolls", "tollset", case(cases.second_best, CHICAGO, 20)),
        ("Sioux Falls, 10 chosen sites", "tollset", case(cases.sites, "SiouxFalls", 10, 60)),
        ("Anaheim, 20 chosen sites", "tollset", case(cases.sites, "Anaheim", 20, 60)),
        ("Chicago Sketch, 50 chosen sites", "tollset", case(cases.sites, CHICAGO, 50, 540)),
    ],
    "Fitting demand": [
        *(
            (f"{city}, {kind} counts", name, case(fitting.held_out, folder, method, 500, *errors))
            for kind, errors in {"tidy": (0.2, 0), "miscoded": (0.5, 0.1)}.items()
            for city, folder in CITIES.items()
            for name, method in {"Spiess": fitting.spiess, "tollset": fitting.own}.items()
        ),
    ],
    "Equilibria": [
        (
            "Winnipeg equilibrium, 1e-10",
            "pytraf",
            case(peers.pytraf_equilibrium, "Winnipeg", 1e-10),
        ),
        (
            "Winnipeg equilibrium, 1e-10",
            "AequilibraE",
            case(peers.aequilibrae_equilibrium, "Winnipeg", (300,)),
        ),
        ("Winnipeg equilibrium, 1e-10", "tollset", case(cases.equilibrium, "Winnipeg", 1e-10)),
        (
            "Berlin Center equilibrium, 1e-4",
            "pytraf",
            case(peers.pytraf_equilibrium, "Berlin-Center", 1e-4),
        ),
        (
            "Berlin Center equilibrium, 1e-10",
            "tollset",
            case(cases.equilibrium, "Berlin-Center", 1e-10),
        ),
        ("Winnipeg-Asymmetric, 1e-6", "tollset", case(cases.junctions, "Winnipeg-Asymmetric", 0)),
        ("Grid of 30 by 30, 100 zones, 1e-6", "tollset", case(cases.grid, 30, 100)),
        ("Grid of 60 by 60, 240 zones, 1e-6", "tollset", case(cases.grid, 60, 240)),
        ("Sioux Falls skims", "AequilibraE", case(peers.aequilibrae_skims, "SiouxFalls")),
    ],
    "The command line": [
        ("`tollset --help`", "whole process", case(cases.command, "--help")),
        (
            "Sioux Falls optimum, `tollset solve`",
            "whole process",
            case(cases.command, "solve", "siouxfalls.toml"),
        ),
        (
            "The same, compiling first",
            "whole process",
            case(cases.command, "solve", "siouxfalls.toml", fresh_cache=True),
        ),
    ],
}
ROWS = [row for rows in GROUPS.values() for row in rows]


def isolated(work):
    measure.warm_up()
    runs = [work()]
    if runs[0]["seconds"] < QUICK and runs[0].get("repeat", True):
        runs += [work(), work()]
    found = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10)} | found


def table_row(work, method, found, unit):
    def shown(key, form):
        return "" if found.get(key) is None else format(found[key], form)

    ratio = f"{found['seconds'] / unit:.3f}"
    cells = (
        work,
        method,
        shown("seconds", ".2f"),
        ratio,
        shown("gap", ".0e"),
        shown("megabytes", ",.0f"),
    )
    return f"| {' | '.join(cells)} | {found.get('remark', '')} |"


def plot(curves):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for method, (seconds, gaps) in curves.items():
        axes.loglog(seconds, gaps, marker="o", markersize=4, label=method)
    axes.set(xlabel="seconds", ylabel="relative gap", title="Chicago Sketch, user equilibrium")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "convergence.png", dpi=110)


def rewrite(measured):
    """Put the rows into the page, in the order of ROWS. Rows that were not measured stay."""
    text = PAGE.read_text()
    rows = {tuple(line[2:].split(" | ")[:2]): line for line in text.splitlines()} | measured
    for heading, own in GROUPS.items():
        table = re.search(rf"(?m)^## {heading}\n[^|]*\| Work .*\n.*\n((?:\|.*\n)*)", text)
        lines = [rows[row[:2]] + "\n" for row in own if row[:2] in rows]
        text = text[: table.start(1)] + "".join(lines) + text[table.end(1) :]
    PAGE.write_text(text)


def main(words):
    stated = re.search(rf"\| {REFERENCE} \| pytraf \| ([\d.]+)", PAGE.read_text())
    unit, curves = float(stated[1]), {}
    for work, method, run in ROWS:
        if words and not any(word in f"{work}, {method}" for word in words):
            continue
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            found = pool.submit(isolated, run).result()
        if work == REFERENCE:
            curves[method] = found["curve"]
            unit = found["seconds"] if method == "pytraf" else unit
        print(row := table_row(work, method, found, unit), flush=True)
        rewrite({(work, method): row})
    if len(curves) == sum(work == REFERENCE for work, *_ in ROWS):
        plot(curves)


if __name__ == "__main__":
    main(sys.argv[1:])
