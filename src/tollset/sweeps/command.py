"""`tollset sweep`: values from the command line, a cluster by its address, and the curve's file."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError
from tollset.io.output.folder import write_file
from tollset.study import Study
from tollset.sweeps.journal import CURVE
from tollset.sweeps.points import MOST_POINTS
from tollset.sweeps.sweep import Sweep, sweep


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
