"""Numbers and ids as people write them."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

BLANK = {"", "nan", "na", "n/a", "null", "(null)", "none", "#n/a"}
# What programs write for a missing value. Unlike "NA" or "none", no street is called this.
MISSING = {"", "NaN", "nan", "NULL", "null", "(null)"}
# A last row with such a word in place of an id adds up the others.
TOTALS = {"total", "totals", "grand total", "sum"}
INFINITE = {"inf", "+inf", "infinity", "+infinity", "∞"}
WHOLE = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
# Digits that a number would not keep: leading zeros, or more than a float holds.
CODE = re.compile(r"0\d+|\d{19,}", re.ASCII)
PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# A number with a currency sign before or after it.
PRICE = re.compile(r"([-−]?)(?:([$€£¥]) ?|(?=.*[$€£¥]$))([-\d.,' ]*\d) ?([$€£¥])?")
# One separator before exactly three digits may mark either decimals or thousands.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _written_with(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[,' ’]" if decimal == "." else "[.' ’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?", re.ASCII)


STYLES = {decimal: _written_with(decimal) for decimal in ".,"}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    found: set[str] = set()
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark, style in STYLES.items() if style.fullmatch(cell)]
            found.update(fits if len(fits) == 1 else ())
    return found


def number(cell: str, decimal: str | None) -> float:
    """The value of a cell, given the file's decimal mark if that is known."""
    cell = cell.replace("−", "-")
    if decimal is None and AMBIGUOUS.fullmatch(cell):
        raise ValueError("could have decimals or thousands: set decimal to '.' or ','")
    for mark in decimal or ".,":
        if STYLES[mark].fullmatch(cell):
            return float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
    other_mark = decimal and any(style.fullmatch(cell) for style in STYLES.values())
    hint = f" with '{decimal}' as the decimal mark" if other_mark else ""
    raise ValueError(f"is not a number{hint}")


def code(cell: str) -> str:
    """A small whole number that stands for a choice, without what a spreadsheet adds to it."""
    return re.sub(r"(?<=\d)[.,]0*$", "", cell.replace("−", "-"))


def identifier(cell: str) -> Hashable:
    """An integer where the cell is plainly one, and otherwise its text."""
    if whole := re.fullmatch(r"(0|-?[1-9]\d{0,17})([.,]0{1,2}|[.,]0{4,})?", cell, re.ASCII):
        return int(whole[1])
    if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", cell, re.ASCII):
        value = float(cell.replace(",", "."))
        if value >= 1e5 or not value.is_integer():
            raise ValueError("looks like an id that a spreadsheet has rounded")
        return int(value)
    # Results put this mark before text that a spreadsheet would run.
    return unicodedata.normalize("NFC", re.sub(r"^'(?=[=+@-])", "", cell))
