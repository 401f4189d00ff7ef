"""Find a network's files, and its trips and skims by period and class wherever they are kept."""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tollset.errors import InputError, NoDemand, listing, suggestion
from tollset.io.assembly import unused
from tollset.io.formats import aequilibrae, tntp
from tollset.io.formats.content import ADVICE, TNTP_ENDING, format_of, recognised
from tollset.io.formats.sources import is_path
from tollset.io.formats.trips import Trips, chosen, read_omx, read_trips_table
from tollset.labels import Key
from tollset.network import units
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.tables.options import Reading, ReadingLog
from tollset.tables.text import read_text

TABLE = r"\.(csv|tsv|txt|att|xlsx|xlsm)(\.gz)?"
LAYER = r"\.(gpkg|shp|geojson|json|(geo)?parquet|fgb)"
ANY, DATED = r"(.*[_-])?", r"([_-].*)?"
GMNS_TABLES = (
    "config",
    "settings",
    "use_group",
    "zone",
    "geometry",
    "link_tod",
    "time_set_definitions",
)
# For each role, the file names to look for, best first.
NAMES = {
    "links": [
        rf"{ANY}net{TNTP_ENDING}",
        rf"{ANY}links?{TABLE}",
        re.escape(aequilibrae.DATABASE),
        rf"{ANY}net(work)?({DATED}{TNTP_ENDING}|{TABLE})",
        rf"{ANY}(links?|edges|roads|network){LAYER}",
        r"[^~].*\.xlsx",
        r".*\.gpkg",
        r".*\.net",
    ],
    "demand": [
        rf"{ANY}trips{TNTP_ENDING}",
        rf"{ANY}(demand|trips|od){TABLE}",
        r".*\.omx",
        rf"{ANY}trips{DATED}{TNTP_ENDING}",
        rf"{ANY}(demand|trips|od)\.parquet",
    ],
    "nodes": [
        rf"{ANY}nodes?{TNTP_ENDING}",
        rf"{ANY}nodes?{TABLE}",
        r".*nodes?\.(geo)?json",
        rf"{ANY}nodes?({DATED}{TNTP_ENDING}|{LAYER})",
    ],
    "turns": [rf"{ANY}(movements?|turns){TABLE}"],
    "connectors": [rf"{ANY}connectors?{TABLE}"],
    **{name: [rf"{name}\.csv"] for name in GMNS_TABLES},
}
ROLE_WORDS = (
    r"(?i)(^|[_-])(net(work)?|links?|edges|roads|demand|trips|od|nodes?|turns)(?=[_.-]).*|\..*"
)
# For an unused file with such a name: what it may hold, and how to have it read.
TOPICS = {
    rf"{ANY}(movements?|turns?){DATED}{TABLE}": ("turns", "give them in turns"),
    rf"(segment|lane|segment_lane){TABLE}": (
        "lanes, capacities, uses or tolls that overrule the links'",
        "write them into the links",
    ),
    rf"signal_\w+{TABLE}": ("signals", "give their delays as turn penalties"),
    rf"{ANY}connectors?({TABLE}|{LAYER})": ("connectors", "add them to the links"),
    rf"link_tod{TABLE}": ("links by time of day", "set period, or give the study periods"),
    rf"(?!link_)\w+_tod{TABLE}": ("changes by time of day", "write them into link_tod.csv"),
    rf"mode_type{TABLE}": ("classes of vehicles", "state them as classes"),
    rf"zones?{TABLE}": ("zones", "give the nodes a column zone"),
}
FURTHER_DEMAND = rf"{ANY}(demand|trips|od){DATED}({TABLE}|{TNTP_ENDING}|\.(omx|aem))"
SHAPEFILE_PARTS = ".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qmd"


class Folder:
    """The files beside a network's links. `taken` are those that have been given a role."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading, self.taken = path, reading, set[Path]()
        self.files = self._listed(path)
        if (path / aequilibrae.DATABASE).exists() and (path / aequilibrae.MATRICES).is_dir():
            self.files += self._listed(path / aequilibrae.MATRICES)

    @staticmethod
    def _listed(path: Path) -> list[Path]:
        try:
            return sorted(f for f in path.iterdir() if f.name[0] not in ".~" and f.is_file())
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error}") from error

    def _matching(self, pattern: str) -> list[Path]:
        ignored = {name.casefold() for name in self.reading.ignore}
        matching = (file for file in self.files if re.fullmatch(pattern, file.name, re.I))
        return [file for file in matching if file.name.casefold() not in ignored]

    def find(self, role: str, beside: Path | None = None) -> Path | None:
        files = self.labelled(role)
        self.taken.update(file.resolve() for file in files.values())
        if fitting := [key for key in files if key.covers(self.reading.wanted)]:
            self.reading.log.by_period.update([role] * any(key.period for key in fitting))
            return files[max(fitting, key=lambda key: key.depth)]
        for pattern in NAMES[role]:
            found = self._matching(pattern)
            if len(found) > 1 and beside:
                found = [f for f in found if _place(f) == _place(beside)] or found
            if len(found) > 1:
                option = "the path" if role == "links" else role
                names = listing(file.name for file in found)
                raise (NoDemand if role == "demand" else InputError)(
                    f"{self.path}: {names} could each hold the {role}: set {option} to one"
                )
            if found:
                if beside and not _belong_together(found[0], beside):
                    self.reading.log.notes.append(
                        f"{found[0]}: taken for the {role}, though it is not named like "
                        f"{beside.name}. Set {role} to say which file is meant."
                    )
                self.taken.add(found[0].resolve())
                return found[0]
        return None

    def labelled(self, role: str) -> dict[Key, Path]:
        """The files whose names are usual ones for the role but for a period, class or case."""
        found: dict[Key, Path] = {}
        for file in self._matching(".*"):
            stem, _, ending = file.name.partition(".")
            rest, key = self.reading.log.labels.split(stem)
            plain = f"{rest or 'demand' * bool(key.user_class)}.{ending}"
            is_usual = any(key) and any(re.fullmatch(p, plain, re.I) for p in NAMES[role])
            if is_usual and found.setdefault(key, file) != file:
                names = f"{found[key].name} and {file.name}"
                raise InputError(f"{self.path}: {names} could each hold the {role} of {key}")
        return found

    def links(self) -> Path:
        if found := self.find("links"):
            return found
        for file in self._matching(rf".*({TNTP_ENDING}|\.txt)"):
            if recognised(file) == "tntp" and "<NUMBER OF LINKS>" in read_text(file, Reading()):
                return file
        for file in self.files:
            if recognised(file) in ADVICE.keys() - {"XML", "spreadsheet"}:
                format_of(file)
        raise InputError(
            f"{self.path}: found no network here: expected *_net.tntp, link.csv, links.csv, a "
            "workbook, a GIS layer of links or an AequilibraE project"
        )

    def account(self, links: Path, demand_was_found: bool, has_zones: bool) -> None:
        """List the files that were not read, and note those that could change the answer."""
        layers = {file.with_suffix("") for file in self.files if file.suffix.lower() == ".shp"}
        parts = [file for file in self.files if file.suffix.lower() in SHAPEFILE_PARTS]
        taken = self.taken | {file.resolve() for file in parts if file.with_suffix("") in layers}
        unused = [file for file in self.files if file.resolve() not in taken]
        self.reading.log.unused_files += map(str, unused)
        topics = {p: topic for p, topic in TOPICS.items() if topic[0] != "zones" or not has_zones}
        if demand_was_found:
            topics[FURTHER_DEMAND] = "further demand", "set demand, or give it to a class"
        for pattern, (subject, advice) in topics.items():
            for file in self._matching(pattern):
                if file in unused and _belong_together(file, links):
                    self.reading.log.notes.append(
                        f"{file}: not read, but it may hold {subject}: {advice}, or list it in "
                        "ignore."
                    )


def _place(file: Path) -> str:
    """What a file's name says besides its role, such as "siouxfalls" in SiouxFalls_net.tntp."""
    named = re.search(ROLE_WORDS, file.name)
    return re.sub(r"[\W_]", "", file.name[: named.start()]).casefold() if named and named[2] else ""


def _belong_together(one: Path, other: Path) -> bool:
    return _place(one).startswith(_place(other)) or _place(other).startswith(_place(one))


def read_trips(
    source: Any, reading: Reading, zones: list[Hashable], within: Key
) -> dict[Key, Trips]:
    """The blocks that are `within` these labels, under those that the source gives them."""
    if is_path(source) and Path(source).is_dir():
        folder = Folder(Path(source), reading)
        if not (files := folder.labelled("demand")):
            if (file := folder.find("demand")) is None:
                raise NoDemand(f"{source}: found no demand here")
            files = {Key(): file}
        return {
            key.joined(inner): trips
            for key, file in chosen(files, reading.log, within, str(source)).items()
            for inner, trips in read_trips(file, reading, zones, within.joined(key)).items()
        }
    kind = format_of(Path(source)) if is_path(source) else None
    if kind == "tntp":
        return {Key(): tntp.read_trips(Path(source), reading)}
    if kind == "omx":
        return read_omx(Path(source), reading, within)
    return read_trips_table(source, reading, zones, within)


def read_demands(
    source: Any, network: Network, log: ReadingLog, within: Key, **options: Any
) -> dict[Key, Demand]:
    """More blocks for a network's table of trips. Their notes and ledgers go into the `log`."""
    if isinstance(source, Demand):
        return {within._replace(case=None): source}
    if isinstance(source, Mapping) and any(isinstance(name, str | Key) for name in source):
        found: dict[Key, Demand] = {}
        for name, own in source.items():
            if (key := name if isinstance(name, Key) else log.labels.key(name)) is None:
                hint = suggestion(str(name), [*log.labels.periods, *log.labels.classes])
                raise InputError(f"there is no period or class {name!r}: {hint}")
            add_blocks(found, read_demands(own, network, log, within.joined(key), **options))
        return found
    reading, found = Reading(**options), {}
    reading.log = log
    for key, trips in read_trips(source, reading, network.zones.ids, within).items():
        if trips.table is not None:
            unused.note_trips(trips.table)
        key = within.joined(key)._replace(case=None)
        hours = log.labels.periods[key.period] if key.period else network.details.hours
        found[key] = trips.over(hours).demand(network.zones.ids, reading)
    return found


def add_blocks(table: dict[Key, Demand], more: Mapping[Key, Demand]) -> None:
    for key in table.keys() & more.keys():
        raise InputError(f"the trips of {key} are given twice")
    table.update(more)


def read_skim(
    path: Path, network: Network, log: ReadingLog, matrix: str | None = None
) -> dict[tuple[Any, ...], float]:
    """By pair, after any period and class. A 0 or a blank means no service."""
    found, ids = dict[tuple[Any, ...], float](), network.zones.ids
    reading = Reading(matrix=matrix, columns={"volume": "cost"})
    reading.log = ReadingLog(log.labels, ledgers=log.ledgers, notes=log.notes, adds_up=False)
    for key, read in read_trips(path, reading, ids, Key()).items():
        unit = network.details.time_unit or "min"
        factor = units.minutes(read.unit or unit, str(path)) / units.MINUTES[unit]
        costs = read.demand(ids, reading)
        if costs.account.merged:
            raise InputError(f"{path}: some OD pairs have more than one cost")
        pairs = zip(
            costs.origin.tolist(), costs.destination.tolist(), costs.volume.tolist(), strict=True
        )
        found |= {(*filter(None, key), ids[o], ids[d]): factor * cost for o, d, cost in pairs}
    return {(): math.inf, **found}


def with_record(network: Network, log: ReadingLog) -> Network:
    """The network with the notes and the account of further files that were read for it."""
    log.notes += [
        f"{file}: the {name} are not loaded, since the study has no such period or class."
        for name, file in sorted(log.unloaded.items())
    ]
    if not log.notes and not log.ledgers:
        return network
    # What was said of trips that have now been read in full no longer holds.
    read = tuple(f"{ledger.source}: " for role, ledger in log.ledgers if role == "demand")
    notes = [n for n in network.notes if not n.startswith(read) or "not UTF-8" in n]
    zones = sorted({*network.details.listed_zones, *log.zones})
    details = replace(
        network.details, account=unused.account_of(log, network.account), listed_zones=zones
    )
    return replace(network, details=details, notes=tuple(dict.fromkeys(notes + log.notes)))
