"""Keep a solver's debugging output off the console, where no option turns it off."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

STDOUT = 1
MIP_CHATTER = b"HighsMipSolverData::"


@contextmanager
def without_lines(start: bytes) -> Iterator[None]:
    """What is written meanwhile, by C code too, appears afterwards, less lines that start so."""
    try:
        console = os.dup(STDOUT)
    except OSError:
        # A windowed program has no console.
        yield
        return
    with open(console, "wb") as out, tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), STDOUT)
        try:
            yield
        finally:
            os.dup2(console, STDOUT)
            held.seek(0)
            out.writelines(line for line in held if not line.startswith(start))
