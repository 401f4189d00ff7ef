"""Live progress on a terminal or in a notebook."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tollset.errors import printable
from tollset.solvers.runtime.monitor import Listener, Record

FIGURES = {
    "gap": "gap {:.1e}",
    "violation": "violation {:.1e}",
    "routes": "{:,} routes",
    "cuts": "{:,} cuts",
    "lower_bound": "lower bound {:,.8g}",
    "upper_bound": "upper bound {:,.8g}",
}


def progress_line(record: Record) -> str:
    figures = [form.format(record[name]) for name, form in FIGURES.items() if record.get(name)]
    return printable(", ".join([f"{record['stage']}: round {record['round']}", *figures]))


@contextmanager
def showing(progress: Any, activity: str) -> Iterator[Listener | None]:
    """A function gets each round's record. By default progress shows where someone is watching."""
    if callable(progress):
        yield progress
    elif progress is False or (progress is None and not _watched()):
        yield None
    elif _in_notebook():
        from IPython.display import Pretty, display

        handle = display(Pretty(""), display_id=True)
        try:
            yield lambda record: handle.update(Pretty(progress_line(record)))
        finally:
            handle.update(Pretty(""))
    else:
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(activity) as status:
            yield lambda record: status.update(Text(progress_line(record)))


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
