"""Tables that a reader can sort, and whose rows lead to the map."""

from html import escape
from typing import Any

import numpy as np

from tollset.analysis.measures import Measures
from tollset.network.arrays import Ints

# So many rows are shown. The page holds those that come first in any order, so a sort is over all.
MOST_ROWS = 200
# The columns that name a place on the map, with the word that finds it there.
PLACES = {"link": "link", "from_link": "link", "origin": "zone", "destination": "zone"}
HEADINGS = {
    "booths": "tolled sites",
    "max_toll": "highest toll",
    "total_time": "travel time",
    "trips_before": "trips before",
    "tolls_before": "tolls paid before",
    "change": "change in flow",
    "surplus_change": "travellers' gain",
    "consumer_surplus_change": "travellers' gain",
    "welfare_change": "gain with revenue",
    "revenue_change": "revenue",
    "time_gain": "travellers' time",
    "payment_gain": "travellers' payments",
    "emission_gain": "emissions",
    "emission_change": "more emitted",
    "net": "net gain",
}


def sortable(title: str, table: Any, measures: Measures) -> str:
    """Its first rows, in the order that they have."""
    table, meaning = table.reset_index(drop=True), table.attrs.get("cost", "without tolls")
    kept = np.arange(len(table)) < MOST_ROWS
    ranks = {name: _ranks(table[name]) for name in table}
    for rank in ranks.values() if len(table) > MOST_ROWS else ():
        kept |= ((rank < MOST_ROWS) | (rank > rank.max() - MOST_ROWS)) & (rank >= 0)
    head, columns = "", []
    for name in table:
        values, is_number = table[name], table[name].dtype.kind == "f"
        heading = HEADINGS.get(name, name.replace("_", " ")) + f", {meaning}" * name.startswith(
            "cost"
        )
        first = "descending" if is_number else "ascending"
        head += (
            f'<th class="{"number" * is_number}" data-first="{first}" scope="col">'
            f'<span role="button" tabindex="0">{escape(measures.label(name, heading))}</span></th>'
        )
        texts = (
            measures.cells(name, values[kept].to_numpy())
            if is_number
            else list(map(_text, values[kept]))
        )
        columns.append(
            [
                _cell(text, rank, PLACES.get(name), is_number)
                for text, rank in zip(texts, ranks[name][kept].tolist(), strict=True)
            ]
        )
    rows = enumerate(zip(*columns, strict=True))
    body = "".join(f"<tr{' hidden' * (k >= MOST_ROWS)}>{''.join(row)}" for k, row in rows)
    cut = f" (the first {MOST_ROWS} of {len(table):,})" if len(table) > MOST_ROWS else ""
    return (
        f'<section class="listing"><h3>{escape(title)}{cut}</h3><div class="scroll">'
        f'<table class="sortable"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
        "</div></section>"
    )


def _ranks(values: Any) -> Ints:
    """Each row's place in rising order, or -1 for a blank. Ids of mixed types sort as text."""
    known = values.dropna()
    if known.dtype.kind == "O" and len(set(map(type, known))) > 1:
        known = known.astype(str)
    found = np.full(len(values), -1)
    found[known.sort_values(kind="stable").index] = np.arange(len(known))
    return found


def _text(value: Any) -> str:
    return ("yes" if value else "no") if isinstance(value, bool | np.bool_) else str(value)


def _cell(text: str, rank: int, place: str | None, is_number: bool) -> str:
    if rank < 0:
        return "<td>"
    text = escape(text)
    if place:
        text = f'<a href="#plan" data-place="{place}">{text}</a>'
    return f"<td{' class=number' * is_number} data-rank={rank}>{text}"
