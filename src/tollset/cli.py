"""The command line. Each command imports what it needs, so that `--help` is instant."""

import atexit
import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer
from typer import Argument, Option

from tollset.errors import InputError, NoDemand, TollsetError, printable

if TYPE_CHECKING:
    from tollset.network.network import Network
    from tollset.scenarios.build import Observed
    from tollset.study import Study

EXIT_CODES = {"solved": 0, "goals_adjusted": 3, "tolls_insufficient": 3, "not_converged": 4}
BAD_INPUT, NOT_VERIFIED = 2, 1

app = typer.Typer(
    help="Find the traffic equilibrium that meets your goals, and the best tolls that achieve it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
ScenarioPath = Annotated[
    Path, Argument(help="A scenario, a network, or an example: braess, ninenode, town.")
]
ResultFolder = Annotated[Path, Argument(help="A folder that `tollset solve` wrote.")]
Blocks = Annotated[
    list[Path] | None, Option("--block", help="A Python file whose extend(model) edits the model.")
]


Title = Annotated[str | None, Option(help="The title of the report.")]
CountsFile = Annotated[Path | None, Argument(help="The counts; by default the scenario's.")]
Trust = Annotated[
    bool, Option("--trust", help="Let the scenario name any solver, with any options.")
]


def _say(*things: object, **options: Any) -> None:
    print(*map(printable, things), **options)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except TollsetError as error:
        _say(f"error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from error


def _show_version(wanted: bool) -> None:
    if wanted:
        from tollset import __version__

        _say(f"tollset {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    for stream in sys.stdout, sys.stderr:
        # A name that the console's code page lacks must not end the command.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: printable(f"warning: {message}\n")
    # Imports and models allocate millions of objects that live to the end.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _scenario_file(scenario: Path) -> Path:
    from tollset.io.detect import EXAMPLES

    shipped = EXAMPLES / scenario.name / "scenario.toml"
    if not scenario.exists() and scenario.name == str(scenario) and shipped.exists():
        return shipped
    return scenario / "scenario.toml" if (scenario / "scenario.toml").is_file() else scenario


def _study(scenario: Path, blocks: list[Path] | None, trust: bool) -> "Study":
    from tollset.io.detect import read_network
    from tollset.scenarios.build import read_study, run_block
    from tollset.scenarios.file import is_scenario
    from tollset.study import Study

    path = _scenario_file(scenario)
    study = read_study(path, trust=trust) if is_scenario(path) else Study(read_network(path))
    for block in blocks or ():
        run_block(block, study.model)
    return study


@app.command()
def solve(
    scenario: ScenarioPath,
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("results"),
    block: Blocks = None,
    master: Annotated[str | None, Option(help="auto, native or pyomo.")] = None,
    solver: Annotated[str | None, Option(help="The solver for both stages.")] = None,
    toll_solver: Annotated[str | None, Option(help="The solver for the toll stage.")] = None,
    gap: Annotated[float | None, Option(help="The relative gap to reach (1e-8).")] = None,
    time_limit: Annotated[float | None, Option(help="Seconds for the solve.")] = None,
    warm_start: Annotated[Path | None, Option(help="Earlier results to start from.")] = None,
    ranges: Annotated[bool, Option("--ranges", help="Also find each toll's range.")] = False,
    search: Annotated[bool | None, Option(help="Whether to go on after the two stages.")] = None,
    trust: Trust = False,
) -> None:
    """Solve a scenario and write its results."""
    from tollset.io.output.writers import require_writable
    from tollset.result import load_result

    with _plain_errors():
        require_writable(out)
        given: dict[str, Any] = {
            "master": master,
            "solver": solver,
            "toll_solver": toll_solver,
            "gap": gap,
            "time_limit": time_limit,
            "search": search,
            "warm_start": warm_start and load_result(warm_start),
        }
        options = {name: value for name, value in given.items() if value is not None}
        study = _study(scenario, block, trust)
        result = study.solve(**options)
        result.save(out)
        _say(result)
        if ranges and result.status in ("solved", "goals_adjusted"):
            result.save(out, found := study.toll_ranges(result, **options))
            _say(found)
        elif ranges:
            _say("There are no ranges, since no tolls are known to achieve the goals.")
    _say(f"The results are in {out}.")
    raise typer.Exit(EXIT_CODES[result.status])


def _observed(scenario: Path, counts: Path | None, trust: bool) -> tuple["Study", "Observed"]:
    """The study as it was read, and the counts of this file or else of the scenario."""
    from tollset.io.counts import read_counts
    from tollset.scenarios.build import Observed, read_observed
    from tollset.scenarios.file import is_scenario
    from tollset.tables.options import Reading

    path = _scenario_file(scenario)
    if is_scenario(path):
        study, own = read_observed(path, trust)
    else:
        study, own = _study(path, None, trust), Observed(None, Reading())
    if counts is not None:
        own = own._replace(counts=read_counts(counts, study.model.supernetwork, own.reading))
    if own.counts is None:
        raise InputError("give a file of counts, here or in the scenario's [counts]")
    return study, own


@app.command()
def counts(
    scenario: ScenarioPath,
    file: CountsFile = None,
    out: Annotated[Path | None, Option(help="A CSV file for each count with its flow.")] = None,
    trust: Trust = False,
) -> None:
    """Hold today's equilibrium against counts, with the trips as they were read."""
    with _plain_errors():
        study, own = _observed(scenario, file, trust)
        _say(found := study.evaluate({}).against_counts(own.counts, own.screenlines))
        if out is not None:
            _write_table(found.links, out)


@app.command()
def fit(
    scenario: ScenarioPath,
    file: CountsFile = None,
    out: Annotated[Path, Option(help="A name that ends in .csv or .omx.")] = Path("fitted.csv"),
    max_change: Annotated[
        float | None, Option(help="The share by which a pair may change.")
    ] = None,
    trust: Trust = False,
) -> None:
    """Fit the trips to counts, and write them."""
    from tollset.fitting import require_table_or_matrices

    with _plain_errors():
        require_table_or_matrices(out)
        study, own = _observed(scenario, file, trust)
        own = own if max_change is None else own._replace(max_change=max_change)
        _say(found := own.fitted(study))
        if not found.is_finished:
            raise typer.Exit(EXIT_CODES["not_converged"])
        found.save(out)
    _say(f"The trips are in {out}.")


@app.command()
def verify(folder: ResultFolder) -> None:
    """Solve again from scratch under a result's tolls, and compare."""
    from tollset.result import verify_folder

    with _plain_errors():
        _say(verdict := verify_folder(folder))
    raise typer.Exit(0 if verdict else NOT_VERIFIED)


@app.command()
def report(
    folder: ResultFolder,
    out: Annotated[Path | None, Option(help="The file to write; by default in the folder.")] = None,
    title: Title = None,
) -> None:
    """Write a result as one HTML file that a planner can send on."""
    from tollset.result import load_result

    with _plain_errors():
        load_result(folder).report(out := out or folder / "report.html", title)
    _say(f"The report is in {out}.")


@app.command()
def compare(
    folders: Annotated[list[Path], Argument(help="Folders of results. The first is the base.")],
    out: Annotated[Path | None, Option(help="A report to write, as one HTML file.")] = None,
    title: Title = None,
) -> None:
    """Set results side by side."""
    from tollset import comparison
    from tollset.result import load_result

    names = [folder.resolve().name for folder in folders]
    names = names if len(set(names)) == len(names) else list(map(str, folders))
    with _plain_errors():
        _say(found := comparison.compare(dict(zip(names, map(load_result, folders), strict=True))))
        if out is not None:
            found.report(out, title)
            _say(f"The report is in {out}.")


@app.command()
def appraise(
    file: Annotated[Path, Argument(help="A TOML file that names the scenarios of each year.")],
    out: Annotated[Path, Option(help="The folder for the report and the workbook.")] = Path(
        "appraisal"
    ),
    trust: Trust = False,
) -> None:
    """Find the present value of a scheme, from its scenarios or results in some years."""
    from tollset.appraisal import save_appraisal
    from tollset.io.output.writers import require_writable
    from tollset.scenarios.build import read_appraisal

    with _plain_errors():
        require_writable(out, ())
        found, title = read_appraisal(file, trust)
        save_appraisal(found, out, title)
        _say(found)
    _say(f"The report and the workbook are in {out}.")


@app.command()
def skims(
    folder: ResultFolder, file: Annotated[Path, Argument(help="A name that ends in .omx or .csv.")]
) -> None:
    """Write the time, distance, toll and cost between all zones, by class."""
    from tollset.fitting import require_table_or_matrices
    from tollset.result import load_result

    with _plain_errors():
        kind, result = require_table_or_matrices(file), load_result(folder)
        if kind == ".omx":
            return result.to_omx(file)
        _write_table(result.skims(all_pairs=True), file)


@app.command()
def select_link(
    folder: ResultFolder,
    links: Annotated[list[str], Argument(help="The ids of the links.")],
    out: Annotated[Path, Option(help="The folder for the two tables.")] = Path("select-link"),
) -> None:
    """Write the OD pairs and the link flows of the trips that use any of these links."""
    from tollset.result import load_result

    with _plain_errors():
        result = load_result(folder)
        ids = {str(link): link for link in result.network.link_ids}
        _say(found := result.select_link([ids.get(link, link) for link in links]))
        _write_table(found.pairs, out / "selected_pairs.csv")
        _write_table(found.links, out / "selected_links.csv")
    _say(f"The tables are in {out}.")


def _write_table(table: Any, file: Path) -> None:
    from tollset.io.output.writers import csv_writer, write_file

    write_file(file, csv_writer(table.to_dict("list")))


@app.command()
def sweep(
    scenario: ScenarioPath,
    vary: Annotated[
        list[str], Option(help="NAME=A,B,C or NAME=FIRST:LAST:COUNT; may be repeated.")
    ],
    out: Annotated[Path, Option(help="The folder for the table and the curve.")] = Path("sweep"),
    block: Blocks = None,
    workers: Annotated[int | None, Option(help="How many points to solve at once.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    trust: Trust = False,
) -> None:
    """Solve a scenario for many limits, demands or policies. Run it again to resume."""
    from tollset.sweeps.sweep import run

    with _plain_errors():
        _say(found := run(_study(scenario, block, trust), vary, out, workers, scheduler))
    for error in found.table["error"].dropna().unique():
        _say(f"failed: {error}", file=sys.stderr)
    _say(f"The table and the curve are in {out}.")
    raise typer.Exit(4 if found.table["status"].isin(["failed", "not_converged"]).any() else 0)


@app.command()
def check(path: ScenarioPath) -> None:
    """Describe a network, say how it was read, and warn of what looks wrong with it."""
    from tollset.network import diagnosis
    from tollset.network.network import describe
    from tollset.results.wording import aligned

    with _plain_errors():
        network = _network(_scenario_file(path))
        found = [f"Warning: {warning}" for warning in diagnosis.warnings(network)]
        _say(network.name, *aligned(describe(network)), network.account, sep="\n")
        _say(*found or ["Nothing looks wrong."], sep="\n")


def _network(path: Path) -> "Network":
    """The network of a scenario or of its own files, even if it has no demand yet."""
    from tollset.io.detect import read_network
    from tollset.scenarios.build import read_observed
    from tollset.scenarios.file import is_scenario, read_scenario
    from tollset.scenarios.travellers import scenario_day

    try:
        return (
            read_observed(path, trust=True)[0].network if is_scenario(path) else read_network(path)
        )
    except NoDemand:
        return scenario_day(*read_scenario(path), demand={})[0]


@app.command()
def geojson(
    folder: ResultFolder, file: Annotated[Path, Argument(help="The file to write.")]
) -> None:
    """Export a result's links for a GIS, in WGS84."""
    from tollset.result import load_result

    with _plain_errors():
        load_result(folder).to_geojson(file)


@app.command()
def geopackage(
    folder: ResultFolder, file: Annotated[Path, Argument(help="The file to write.")]
) -> None:
    """Export a result's links for a GIS, in the network's own coordinate system."""
    from tollset.result import load_result

    with _plain_errors():
        load_result(folder).to_geopackage(file)


@app.command()
def write(
    scenario: ScenarioPath,
    file: Annotated[Path, Argument(help="A name that ends in .lp, .mps or .nl.")],
    stage: Annotated[str, Option(help="equilibrium, master or tolls.")] = "tolls",
    block: Blocks = None,
    trust: Trust = False,
) -> None:
    """Write one stage's model for another solver."""
    with _plain_errors():
        _study(scenario, block, trust).write(file, cast(Any, stage))


@app.command()
def example(
    name: Annotated[str, Argument(help="braess, ninenode or town.")],
    folder: Annotated[Path | None, Argument(help="A new folder; by default the name.")] = None,
) -> None:
    """Copy an example's files, to edit them."""
    import shutil

    from tollset.io.detect import example_folder

    folder = folder or Path(name)
    with _plain_errors():
        files = list(example_folder(name).iterdir())
        try:
            folder.mkdir(parents=True)
            for file in files:
                shutil.copyfile(file, folder / file.name)
        except OSError as error:
            raise InputError(f"{folder}: {error.strerror}") from error
    _say(f"Next: tollset solve {folder / 'scenario.toml'}")


@app.command()
def fetch(
    name: Annotated[str | None, Argument(help="Leave out to list the networks.")] = None,
) -> None:
    """Download a public TNTP network, and print its folder."""
    from tollset.io import detect

    if name is None:
        _say(*detect.catalogue(), sep="\n")
        return
    _say(detect.TERMS, file=sys.stderr)
    with _plain_errors():
        folder = detect.fetch(name)
    if folder.name in detect.FACTORS:
        _say(f"Its published results use {detect.FACTORS[folder.name]}.", file=sys.stderr)
    _say(folder)


@app.command()
def solvers() -> None:
    """List the solvers that work on this machine, by trying each."""
    from tollset.solvers.backends.factory import survey

    for name, found in survey().items():
        _say(f"{name:<13}", f"missing: {found}" if isinstance(found, str) else ", ".join(found))
