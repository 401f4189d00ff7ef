"""Run a sweep on any executor: over values, over numbers of sites, or from the command line."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import ExitStack
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any

import cloudpickle
import numpy as np
from pydantic import Field
from pyomo.common.modeling import unique_component_name

from tollset.analysis.tables import Measures, frame
from tollset.errors import InputError, TollsetError, printable
from tollset.io.output.writers import STATE, csv_writer, write_file
from tollset.models.arguments import Links
from tollset.models.policies import at_most
from tollset.network.paths.kernels import thread_count
from tollset.notes import Stop
from tollset.result import Result, StrPath, load_result
from tollset.solvers.problem.components import require_study_model
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime import showing, using_pyomo
from tollset.study import Study, defaults_of, with_defaults
from tollset.sweeps.points import (
    CURVE,
    GAIN,
    GOAL,
    MARKER,
    MOST_POINTS,
    TABLE,
    Journal,
    Point,
    Summary,
    component,
    fingerprint,
    grid,
    listed,
    pickled,
    solve_point,
)
from tollset.typed import Count, typed

FIGURES = (
    "total_cost",
    "revenue",
    "booths",
    "max_toll",
    "adjustment_norm",
    "toll_shortfall",
    "relative_gap",
    "max_violation",
    "proven_optimal",
    "rounds",
    "solve_seconds",
)
# These are columns only where some point has them.
FURTHER_FIGURES = (
    "trips",
    "public_trips",
    "vehicle_hours",
    "fare_revenue",
    "consumer_surplus_change",
    "welfare_change",
    "first_best_share",
    "bound_distance",
)


@typed
@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` and `site_curve` return.

    Attributes:
        table: a DataFrame with a row for each point: its values, status, figures and any error.
        varied: the names of the columns that were varied.
    """

    table: Any
    varied: list[str]
    _drawn: tuple[str, str] = ("revenue", "total_cost")

    def plot(self, x: str | None = None, y: str | None = None, axes: Any = None) -> Any:
        """A matplotlib figure of one column against another.

        Args:
            x: a column of the table; by default the revenue, or the number of sites.
            y: another; by default the total cost, or the share of the possible gain.
            axes: matplotlib axes to draw into.
        """
        from tollset.report.charts import trade_off

        x, y = x or self._drawn[0], y or self._drawn[1]
        for name in {x, y} - set(self.table):
            raise InputError(f"the table has no column '{name}'")
        return trade_off(self.table, x, y, self.varied, axes)

    def __repr__(self) -> str:
        figures = dict.fromkeys([*FIGURES[:4], self._drawn[1]])
        return printable(str(self.table[[*self.varied, "status", *figures]].to_string(index=False)))

    def _repr_html_(self) -> str:
        return str(self.table._repr_html_())


@typed
def sweep(
    study: Study,
    vary: Mapping[str, Iterable[Any]],
    *,
    out: StrPath | None = None,
    executor: Executor | None = None,
    workers: Annotated[int, Field(ge=1)] | None = None,
    progress: bool | Callable[..., object] | None = None,
    **options: Any,
) -> Sweep:
    """Solve the study at every combination of values. The study itself is not changed.

    Args:
        study: the study to vary.
        vary: values by name. A name is "demand" (a factor), "objective", a constraint such as
            "goals.centre" (its limit), a given toll such as "toll[6]", or a mutable parameter. With
            ":scale" appended, values multiply the present ones.
        out: a folder that keeps finished points, so that a second call does not solve them again.
        executor: where the points run; by default in spawned processes.
        workers: the number of runs of neighbouring points. Each point warm-starts the next.
        progress: as for a solve.
        **options: the objective and the options of `Study.solve`.

    >>> from concurrent.futures import ThreadPoolExecutor
    >>> study = tollset.Study(tollset.example("braess"))
    >>> curve = tollset.sweep(study, {"toll[4]": [0, 6.5, 13]}, executor=ThreadPoolExecutor(1))
    >>> curve.table.revenue.round(2).tolist()
    [0.0, 6.5, 0.0]
    """
    vary = listed(vary)
    if not vary or "warm_start" in options:
        raise InputError("a sweep needs something to vary, and makes its own warm starts")
    for name in vary.keys() - {"demand", "objective"}:
        component(study, name)
    replace(defaults_of(study), **options)
    points, fresh = grid(vary), with_defaults(study, defaults_of(study))
    journal = None if out is None else Journal(Path(out))
    unit = Measures.of(study.model.supernetwork).unit
    gains = [GAIN + name for name in study.model.supernetwork.travellers.class_names]
    units = {name: unit(name) for name in (*vary, *FIGURES, *FURTHER_FIGURES, *gains) if unit(name)}
    with using_pyomo():
        require_study_model(study.model)
        if journal:
            journal.begin(fingerprint(study, options), units)
    found = {
        i: summary for i, p in enumerate(points) if journal and (summary := journal.finished(p))
    }
    waiting = [i for i in range(len(points)) if i not in found]
    runs = min(int(workers or thread_count()), len(points))
    chains = [c.tolist() for c in np.array_split(waiting, runs) if len(c)]
    with showing(progress, "sweeping") as listener:
        for i, summary in _run(pickled((fresh, options)), points, chains, executor):
            if any(own.get("reason") == Stop.INTERRUPTED for own in summary.get("coded_notes", ())):
                raise KeyboardInterrupt
            found[i] = summary
            if journal and summary["status"] not in ("failed", "not_converged"):
                journal.record(points[i], summary)
            if listener:
                listener({"stage": f"sweep of {len(points):,}", "round": len(found), **points[i]})

    order = sorted(
        found, key=lambda i: [vary[name].index(points[i][name]) for name in reversed(vary)]
    )
    columns = _columns(list(vary), [(points[i], found[i]) for i in order])
    if journal:
        write_file(journal.folder / TABLE, csv_writer(columns))
    return _as_sweep(columns, list(vary), units)


def _columns(varied: list[str], rows: list[tuple[Point, Summary]]) -> dict[str, list[Any]]:
    known = dict.fromkeys(name for _, summary in rows for name in summary)
    further = [name for name in FURTHER_FIGURES if name in known]
    further += [name for kind in (GOAL, GAIN) for name in known if name.startswith(kind)]
    return {name: [point.get(name) for point, _ in rows] for name in varied} | {
        name: [summary.get(name) for _, summary in rows]
        for name in ("status", *FIGURES, *further, "error")
    }


def _as_sweep(columns: dict[str, list[Any]], varied: list[str], units: Mapping[str, str]) -> Sweep:
    table = frame(columns)
    table.attrs["units"] = {name: units[name] for name in columns if name in units}
    return Sweep(table, varied)


@typed
def load(folder: StrPath) -> Result | Sweep:
    """A saved result with its routes, or the finished points of a sweep by rising values.

    Args:
        folder: one that `Result.save`, `sweep` or the command has written, in any release.

    >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
    >>> result.save("results")
    >>> tollset.load("results").status
    'solved'
    """
    if os.path.exists(Path(folder, STATE)) or not os.path.exists(Path(folder, MARKER)):
        return load_result(Path(folder))
    journal = Journal(Path(folder))
    units, rows = journal.marker.get("units"), list(journal.all_finished())
    varied = list(dict.fromkeys(name for point, _ in rows for name in point))

    def rank(value: Any) -> tuple[float, str]:
        return (value, "") if isinstance(value, int | float) else (np.inf, str(value))

    rows.sort(key=lambda row: [rank(row[0].get(name)) for name in reversed(varied)])
    return _as_sweep(_columns(varied, rows), varied, units if isinstance(units, dict) else {})


@dataclass
class _Chain:
    """Neighbouring points. Without an executor it has its own process, so a crash stays its own."""

    waiting: list[int]
    executor: Executor | None
    earlier: bytes | None = None
    _pool: Executor | None = None

    def submit(self, job: bytes, points: list[Point]) -> Future[Any]:
        executor = self.executor or self._pool
        if executor is None:
            # A fork would copy the state of whatever solvers and threads the user has running.
            executor = self._pool = ProcessPoolExecutor(1, get_context("spawn"))
        try:
            return executor.submit(solve_point, job, points[self.waiting[0]], self.earlier)
        except BrokenExecutor as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None


def _run(
    job: bytes, points: list[Point], orders: list[list[int]], executor: Executor | None
) -> Iterator[tuple[int, Summary]]:
    chains = [_Chain(order, executor) for order in orders]
    running = {chain.submit(job, points): chain for chain in chains}
    try:
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                chain = running.pop(future)
                try:
                    summary, chain.earlier = future.result()
                except Exception as error:
                    # Whatever befalls one point must not sink the rest.
                    kind = "" if isinstance(error, TollsetError) else f"{type(error).__name__}: "
                    summary = {"status": "failed", "error": f"{kind}{error}"}
                    if isinstance(error, BrokenExecutor):
                        chain.close()
                yield chain.waiting.pop(0), summary
                if chain.waiting:
                    running[chain.submit(job, points)] = chain
    finally:
        for future in running:
            future.cancel()
        for chain in chains:
            chain.close()


class _Here(Executor):
    """Runs each job in the calling thread, which is the one that hears Ctrl-C."""

    def submit(self, job: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        done: Future[Any] = Future()
        try:
            done.set_result(job(*arguments, **options))
        except Exception as error:
            done.set_exception(error)
        return done


@typed
def site_curve(
    study: Study,
    counts: Iterable[Count],
    links: Links = None,
    objective: Any = "min_total_cost",
    **options: Any,
) -> Sweep:
    """The best scheme for each number of sites. The study itself is not changed.

    Each search starts from the scheme before it, so the curve never falls. The table has the
    columns `sites` and `first_best_share`, which `plot()` draws, and those of any sweep.

    Args:
        study: with any goals and further limits on tolls.
        counts: the numbers of sites.
        links: the sites to choose among; by default all.
        objective: a leader's objective, by name.
        **options: those of a solve. A `time_limit` is for each count.

    >>> curve = tollset.site_curve(tollset.Study(tollset.example("braess")), [0, 1])
    >>> curve.table.first_best_share.round(2).tolist()
    [0.0, 1.0]
    """
    if not (counts := sorted(set(listed({"sites": counts})["sites"]))):
        raise InputError("the list of counts is empty")
    own = cloudpickle.loads(pickled(study))
    name = unique_component_name(own.model.policy, "sites")
    own.model.policy.add_component(name, at_most(own.model, counts[0], links))
    varied = f"policy.{name}.count"
    found = sweep(
        own, {varied: counts}, executor=_Here(), workers=1, objective=objective, **options
    )
    table = found.table.rename(columns={varied: "sites"})
    gain = "first_best_share" if "first_best_share" in table else "total_cost"
    if gain == "first_best_share" and table[gain].notna().all():
        # The same scheme, found again, differs by the noise of its equilibrium.
        best = table[gain].cummax()
        table[gain] = best.where(best - table[gain] <= Accuracy.violation, table[gain])
    return Sweep(table, ["sites"], ("sites", gain))


def run(
    study: Study, vary: list[str], out: Path, workers: int | None, scheduler: str | None
) -> Sweep:
    values = dict(map(_parsed, vary))
    if len(values) < len(vary):
        raise InputError("--vary names the same thing twice")
    with ExitStack() as stack:
        client = scheduler and stack.enter_context(_client(scheduler))
        workers = workers or (max(len(client.nthreads()), 1) if client else None)
        executor = client.get_executor() if client else None
        found = sweep(study, values, out=out, executor=executor, workers=workers)
    write_file(out / CURVE, lambda file: found.plot().savefig(file, format="png"))
    return found


def _parsed(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.rpartition("=")
    try:
        if name == "objective":
            return name, values.split(",")
        if ":" not in values and name:
            return name, [float(value) for value in values.split(",")]
        first, last, count = values.split(":")
        steps = min(int(count), MOST_POINTS + 1)
        return name, np.linspace(float(first), float(last), steps).round(12).tolist()
    except ValueError as error:
        raise InputError(f"--vary {text}: write NAME=A,B,C or NAME=FIRST:LAST:COUNT") from error


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("a cluster needs Dask: run `pip install distributed`") from error
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
