"""Rows that repeat an OD pair or a road, and the column that tells them apart."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

from tollset.tables.columns import normal
from tollset.tables.labelled import PERIOD_NAME, PERIOD_VALUE
from tollset.tables.table import Table

# Fewer repeated keys than this show no pattern.
LEAST_KEYS = 3


def period_columns(
    table: Table, keys: Sequence[Hashable], among: Iterable[int] | None = None
) -> list[int]:
    """The columns in which the rows of one key differ, and that look like periods.

    A column does by its heading, by its values, or since most keys take each of its few values.
    """
    count, found = Counter(keys), []
    repeated = sum(n > 1 for n in count.values())
    if not repeated:
        return []
    for j in range(len(table.header)) if among is None else among:
        values = set(texts := table.cells(j))
        told_apart = len(set(zip(keys, texts, strict=True)))
        named = PERIOD_NAME.fullmatch(normal(table.header[j]))
        regular = told_apart == len(keys) and len(values) <= max(count.values())
        regular = regular and repeated >= LEAST_KEYS and 2 * repeated > len(count)
        if told_apart > len(count) and (
            named or regular or all(map(PERIOD_VALUE.fullmatch, values))
        ):
            found.append(j)
    return found
