"""Tell a file's format by its content, and refuse other programs' files with advice."""

import re
import zipfile
from pathlib import Path

from tollset.errors import InputError
from tollset.tables.text import unpacking

HEAD_BYTES = 8192
SIGNATURES = {
    b"PAR1": "gis",
    b"\x00\x00\x27\x0a": "gis",  # Shapefile
    b"fgb\x03": "gis",
    b"\x89HDF": "omx",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
}
TEXT_SIGNS = {
    "MATSim": r"\A\s*<(?s:.*)(?:matsim|<network\b|<population\b)",
    "SUMO": r"\A\s*<(?s:.*)(?:sumo\.dlr|<net\b|<edges\b|<routes\b)",
    "OpenStreetMap": r"\A\s*<(?s:.*)<osm\b",
    "GraphML": r"\A\s*<(?s:.*)<graphml\b",
    "XML": r"\A\s*<\?xml",
    "visum": r"^\$(?:VISION|[A-Z]{4,}:[A-Z])",
    "Visum": r"^\$[VO][MRN]*(?:;D\d)?\s*$",
    "Emme": r"^t\s+(?:nodes|links|matrices|turns)\b",
    "geojson": r"\A\s*\{\s*[\"}]",
    "tntp": r"^\s*<(?:NUMBER OF|END OF META|FIRST THRU|TOTAL OD)|^\s*origin\s+\d+\s+\d+\s*:",
}
ENDINGS = {
    "Visum": (".ver",),
    "Emme": ("emmebank", ".emp", ".nwp", ".211", ".emx"),
    "TransCAD": (".dbd", ".mtx"),
    "OpenStreetMap": (".pbf",),
    "AequilibraE matrix": (".aem",),
    "spreadsheet": (".ods", ".numbers"),
}
ADVICE = {
    "MATSim": "write the network as CSV or a Shapefile with from, to, capacity, length and speed "
    "(in m and m/s), and add the plans up to trips between nodes",
    "SUMO": "export it with `netconvert --plain-output-prefix`, convert the edges with xml2csv.py, "
    "and name their columns in `columns`",
    "Visum": "save the network as a .net file or its lists as .att files, and the matrix as OMX",
    "Emme": "export the network as a Shapefile, and the matrix as OMX",
    "TransCAD": "export the link and node layers as Shapefiles or CSV, and the matrix as OMX",
    "OpenStreetMap": "convert it with osm2gmns, or load it with OSMnx and pass the graph",
    "GraphML": "load it with networkx.read_graphml or osmnx.load_graphml, and pass the graph",
    "AequilibraE matrix": "export it as OMX",
    "XML": "export its links as CSV or as a GIS layer",
    "spreadsheet": "save this spreadsheet as .xlsx or .csv",
}
TNTP_ENDING = r"\.tntp(\.txt)?(\.gz)?"


def format_of(path: Path) -> str:
    """csv, tntp, excel, omx, gis, geojson, visum or sqlite."""
    found = recognised(path)
    if found in ADVICE:
        raise InputError(f"{path}: tollset does not read {found} files: {ADVICE[found]}")
    return found


def recognised(path: Path) -> str:
    """A format that is read, or a key of ADVICE."""
    with unpacking(path) as stream:
        head, name = stream.read(HEAD_BYTES), path.name.casefold()
    if by_name := next((kind for kind, ends in ENDINGS.items() if name.endswith(ends)), None):
        return by_name
    if head.startswith(b"SQLite format 3"):
        return "gis" if head[68:70] == b"GP" else "sqlite"
    if head.startswith(b"PK\x03\x04"):
        return "gis" if _holds_shapefile(path) else "excel"
    if binary := next((kind for sign, kind in SIGNATURES.items() if head.startswith(sign)), None):
        return binary
    # Every sign is in ASCII, which is all that is left here of any encoding.
    text = head.decode("ascii", "ignore").replace("\0", "").replace("\r", "\n")
    for kind, sign in TEXT_SIGNS.items():
        if re.search(sign, text, re.I | re.M):
            return kind
    # A TNTP file need have no metadata, and an HDF5 file may start with a block of the user's.
    if name.endswith(".omx") and b"\0" in head:
        return "omx"
    return "tntp" if re.search(f"{TNTP_ENDING}$", name) else "csv"


def _holds_shapefile(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.casefold().endswith(".shp") for name in archive.namelist())
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False
