"""DataFrames and GeoDataFrames as tables."""

from typing import Any

from tollset.errors import InputError
from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table, as_text, table_of


def frame_table(frame: Any, reading: Reading, source: str, place: str = "row") -> Table:
    """In a file or a GIS layer a missing value is a blank. In a DataFrame it is a slip."""
    if not hasattr(frame, "itertuples"):
        raise InputError(f"{source} must be a path or a DataFrame, not {type(frame).__name__}")
    labels, crs = frame.index.tolist(), None
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    geometry = getattr(frame, "active_geometry_name", None)
    if isinstance(geometry, str):
        crs = frame.crs and frame.crs.to_string()
        shapes = {} if "geometry" in frame.columns else {geometry: "geometry"}
        frame = frame.to_wkt(rounding_precision=-1).rename(columns=shapes)
    missing = "" if place == "feature" or isinstance(geometry, str) else "NaN"
    cells = frame.astype(object).where(frame.notna(), missing).itertuples(index=False, name=None)
    rows = [(n, [as_text(cell) for cell in row]) for n, row in zip(labels, cells, strict=True)]
    header = [as_text(name) for name in frame.columns]
    texts = frozenset(
        name
        for name, (_, column) in zip(header, frame.items(), strict=True)
        if all(isinstance(cell, str) for cell in column.dropna())
    )
    return table_of(source, header, rows, reading, place=place, texts=texts, crs=crs)
