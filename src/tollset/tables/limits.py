"""Limits on size, far above real use, past which input is refused before it fills the memory."""

from tollset.errors import InputError

# Of a text file or workbook, and of a stored result, each unpacked.
MOST_BYTES, MOST_STORED = 2**30, 2**34
MOST = {"nodes": 5_000_000, "links": 10_000_000, "zones": 50_000, "OD entries": 100_000_000}
# Each origin keeps a tree over all nodes.
MOST["origins times nodes"] = 2_000_000_000
# Of any table, whose cells are held as text.
MOST |= {"rows": 20_000_000, "cells": 150_000_000}


def require_within(where: object, what: str, count: float) -> None:
    if count > MOST[what]:
        raise InputError(f"{where}: {count:,.0f} {what} are more than the limit of {MOST[what]:,}")


def require_table_within(where: object, role: str, rows: int, cells: int) -> None:
    """Before the table is parsed. Its `role` is what a row stands for."""
    require_within(where, role if role in MOST else "rows", rows)
    require_within(where, "cells", cells)
