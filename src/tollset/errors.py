"""The errors that tollset raises on purpose. Each message says what to change."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

# All but tabs and line feeds; the marks that turn text around; and what XML or UTF-8 cannot hold.
CONTROLS = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class TollsetError(Exception):
    """Base of every error that a user can mend."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(TollsetError, ValueError):
    """A file, table or argument is malformed."""


class NoDemand(InputError):
    """A network was read, but no demand was found for it."""


class ModelError(TollsetError, ValueError):
    """The Pyomo model holds something that cannot be honoured."""


class SolverError(TollsetError, RuntimeError):
    """A solver is missing, unlicensed or unable to take the problem."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A hint for a word that is none of the choices."""
    names = list(choices)
    close = get_close_matches(str(word), names, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {listing(names, 20)}"


def printable(text: object) -> str:
    """Control characters from a file are spelt out, since a terminal would act on them."""
    return CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(text))
