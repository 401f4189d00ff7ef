"""Read a network, or each period's, from a folder, a file, a DataFrame, a graph or a download."""

import os
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from tollset.errors import InputError, NoDemand, listing, suggestion
from tollset.io.assembly.links import Sources, assemble
from tollset.io.formats import aequilibrae, gmns, tntp, visum
from tollset.io.formats.content import format_of
from tollset.io.formats.gmns import with_link_tod
from tollset.io.formats.graphs import completed, graph_tables, is_osmnx
from tollset.io.formats.sources import holding, is_path, parts_of, read_table
from tollset.io.formats.trips import Trips, chosen
from tollset.io.search import Folder, read_trips, with_record
from tollset.labels import Key, Labels
from tollset.network.delays import over_hours
from tollset.network.network import Network
from tollset.network.supernetwork.cases import on_links_of, with_all_of
from tollset.network.supernetwork.travellers import Period
from tollset.tables import cells
from tollset.tables.options import Reading, ReadingLog
from tollset.tables.table import Table
from tollset.typed import Lowered, require, typed

COMMIT = "d1639b4ef218c17928ba573e806ddf8ba5e7ae6d"
SOURCE = f"https://raw.githubusercontent.com/bstabler/TransportationNetworks/{COMMIT}/"
TERMS = (
    "The data come from Transportation Networks for Research "
    "(github.com/bstabler/TransportationNetworks). They are for academic research only, and the "
    "source must be credited."
)
# The generalised-cost weights that the networks' descriptions give, but their files do not.
FACTORS = {
    "Chicago-Sketch": "toll_factor = 0.02 and distance_factor = 0.04",
    "Philadelphia": "toll_factor = 0.055",
}
CHECKSUMS = Path(__file__).with_name("networks.sha256")


def catalogue() -> dict[str, dict[str, str]]:
    """For each network, the SHA-256 of each of its files."""
    found: dict[str, dict[str, str]] = {}
    for line in CHECKSUMS.read_text("utf-8").splitlines():
        checksum, file = line.split()
        found.setdefault(file.split("/")[0], {})[file] = checksum
    return found


@typed
def fetch(name: str) -> Path:
    """The folder of a public network, downloaded if it is not in the cache.

    TOLLSET_CACHE moves the cache, and TOLLSET_MIRROR names another server with the same files.

    Args:
        name: such as "SiouxFalls" or "Anaheim". The command `tollset fetch` lists them.

    >>> network = tollset.read_network(tollset.fetch("Anaheim"))  # doctest: +SKIP
    """
    import pooch

    networks = catalogue()
    known = {network.casefold(): network for network in networks}.get(name.casefold())
    if known is None:
        raise InputError(f"there is no network '{name}': {suggestion(name, networks)}")
    server = os.environ.get("TOLLSET_MIRROR", SOURCE).rstrip("/") + "/"
    cache = Path(os.environ.get("TOLLSET_CACHE") or pooch.os_cache("tollset"))
    store = pooch.create(cache, server, registry=networks[known])
    pooch.get_logger().setLevel("WARNING")
    for file in networks[known]:
        try:
            store.fetch(file, downloader=pooch.HTTPDownloader(timeout=30))
        except OSError as error:
            # First, because an address that cannot be used is a ValueError too.
            raise InputError(f"{server}{file} could not be fetched: {error}") from error
        except ValueError as error:
            raise InputError(
                f"{server}{file} does not match its checksum, and was not kept"
            ) from error
    return cache / known


# The kind of file that a `format` means, where that has another name or is told by the content.
KINDS = {"gmns": None, "aequilibrae": "sqlite"}
# These options name further tables, which are otherwise looked for beside the links.
BESIDE = "demand", "nodes", "turns"
PARTS = {"excel": "sheet", "visum": "list"}
EXAMPLES = Path(__file__).parents[1] / "examples"
Capacities = Annotated[Literal["hourly", "period"], Lowered]


def read_network(source: Any, **options: Any) -> Network:
    """Read a road network with its demand. `network.account` then says how it was read.

    Args:
        source: a folder or a file (TNTP, GMNS, CSV, Excel, a GIS layer or an AequilibraE project),
            a DataFrame or GeoDataFrame of links, or a networkx graph.
        **options: `demand`, `nodes` and `turns`, where they do not lie beside the links, and the
            other options of reading, which the manual's page on formats lists.

    >>> import pandas as pd
    >>> links = pd.DataFrame({"from": 1, "to": 2, "capacity": [900, 600], "free_time": [4, 6]})
    >>> tollset.read_network(links, demand={(1, 2): 2000})
    Network network: 2 nodes, 2 links, 1 OD pairs, 2,000 trips
    """
    return read_as(source, Reading(**options))


def read_as(source: Any, reading: Reading) -> Network:
    if hasattr(source, "is_multigraph"):
        links, nodes = graph_tables(source, reading)
        # A graph's nodes are junctions unless it says otherwise.
        if reading.through_zones is None and not (nodes.has("zone") or nodes.has("centroid")):
            reading.through_zones = reading.nodes is None or None
        return assemble(_sources(source.name or "graph", links, nodes))
    if not is_path(source):
        return assemble(_sources("network", read_table(source, reading, "links")))
    path = Path(os.path.expanduser(source))
    if not os.path.exists(path):
        public = str(source) in catalogue()
        advice = f"; tollset.fetch('{source}') downloads it and returns its folder" * public
        raise InputError(f"{path}: no such file or folder{advice}")
    return assemble(_from_files(path, reading))


def _from_files(path: Path, reading: Reading) -> Sources:
    folder = Folder(path if path.is_dir() else path.parent, reading)
    file = folder.links() if path.is_dir() else path
    kind = KINDS.get(reading.format or "", reading.format) or format_of(file)
    if reading.layer and kind != "gis":
        raise InputError(f"{file}: layer is set, but this is no GIS file")
    first_through = None
    if kind == "tntp":
        links, first_through = tntp.read_links(file, reading)
    else:
        headers = holding(reading, "from", "to"), holding(reading, "geometry")
        links = read_table(file, reading, "links", *headers, kind=kind)
    parts, demand_was_given = parts_of(file, kind), reading.demand is not None
    unclear = None
    for role in (role for role in BESIDE if getattr(reading, role) is None):
        inside = role in parts.values() and len(parts) > 1
        try:
            setattr(reading, role, file if inside else folder.find(role, beside=file))
        except NoDemand as error:
            unclear = error
    if kind == "sqlite":
        aequilibrae.read_settings(file, reading)
    folder.taken.update(
        Path(f).resolve()
        for f in (file, reading.demand, reading.nodes, reading.turns)
        if is_path(f)
    )
    name = path.resolve().name if path.is_dir() else file.name.split(".")[0]
    sources = _sources(name, links, folder=folder, kind=kind)
    sources.read_trips = lambda zones: unclear or _own_trips(links, demand_was_given, zones)
    if kind == "sqlite":
        sources.use_groups = aequilibrae.mode_letters(file)
    if kind == "visum":
        sources = _with_connectors(
            sources, file if "connectors" in parts.values() else folder.find("connectors", file)
        )
    has_zones = bool(sources.zone_of or (sources.nodes and any(sources.nodes.peek("zone"))))
    folder.account(file, not demand_was_given, has_zones)
    for part, holds in parts.items() if len(parts) > 1 else ():
        is_read = holds == "connectors" or (holds in BESIDE and getattr(reading, holds) is file)
        if not is_read and not links.source.endswith(f" {part}"):
            reading.log.unused_files.append(f"{file}, {PARTS.get(kind, 'layer')} {part}")
    return replace(sources, first_through=first_through)


def _with_connectors(sources: Sources, file: Path | None) -> Sources:
    if file is None:
        return sources
    table = visum.read_list(file, sources.links.reading, "connectors")
    table.reading.log.ledgers.append(("connectors", table.ledger))
    links, nodes = visum.with_connectors(sources.links, sources.nodes, table)
    return replace(sources, links=links, nodes=nodes)


def _sources(
    name: str,
    links: Table,
    nodes: Table | None = None,
    folder: Folder | None = None,
    kind: str = "",
) -> Sources:
    reading = links.reading
    reading.log.ledgers.append(("links", links.ledger))
    links = aequilibrae.with_money_as_tolls(links)
    if is_osmnx(links) and not gmns.is_gmns(links):
        links = completed(links)
    if is_layer := visum.is_exported_layer(links):
        links = visum.with_known_names(links, "link")
    if is_path(reading.nodes) and format_of(Path(reading.nodes)) == "tntp":
        nodes = tntp.read_nodes(Path(reading.nodes), reading)
    elif reading.nodes is not None:
        nodes = read_table(reading.nodes, reading, "nodes", holding(reading, "node"))
    if nodes is not None:
        nodes = visum.with_known_names(nodes, "node") if is_layer else nodes
        reading.log.ledgers.append(("nodes", nodes.ledger))
    sources = Sources(
        name, links, nodes, partial(_own_trips, links, True), "tntp" * (kind == "tntp")
    )
    if reading.turns is not None:
        headers = holding(reading, "from_link", "to_link"), holding(reading, "via_node")
        sources.turns = read_table(reading.turns, reading, "turns", *headers)
        reading.log.ledgers.append(("turns", sources.turns.ledger))
    if reading.format == "gmns" or (gmns.is_gmns(links) and reading.format != "csv"):
        sources = _as_gmns(sources, folder)
    reading.crs = _crs_name(reading.crs)
    return sources


def _as_gmns(sources: Sources, folder: Folder | None) -> Sources:
    links, reading = sources.links.with_blanks(cells.MISSING), sources.links.reading
    if folder is not None:
        if file := folder.find("config"):
            gmns.read_config(file, reading)
        if file := folder.find("settings"):
            gmns.read_period(file, reading)
        if file := folder.find("zone"):
            sources.zone_of = gmns.read_zone_nodes(file, reading)
            if not sources.zone_of:
                folder.taken.remove(file.resolve())
        if reading.period and (file := folder.find("link_tod")):
            links = with_link_tod(links, file, folder.find("time_set_definitions"))
        if (links.has("uses") or sources.turns) and (file := folder.find("use_group")):
            sources.use_groups = gmns.read_use_groups(file, reading)
        if links.has("geometry_id") and (file := folder.find("geometry")):
            links = gmns.with_geometry(links, file)
    gmns.infer_units(links)
    if sources.turns is not None and is_path(reading.turns):
        sources.turns = sources.turns.with_blanks(cells.MISSING)
    return replace(sources, links=links, dialect="gmns")


def _crs_name(crs: Any) -> str | None:
    """A bare number is a code of the EPSG."""
    if not hasattr(crs, "to_wkt"):
        require("crs", crs, str | int | None)
    name = "" if crs is None else str(crs).strip()
    code = name.upper().removeprefix("EPSG:")
    return f"EPSG:{code}" if code.isdigit() else name or None


@typed
def example(name: str) -> Network:
    """A network that ships with tollset.

    Args:
        name: "braess" (5 links), "ninenode" (Hearn and Ramana's) or "town" (a generated one).

    >>> tollset.example("braess")
    Network braess: 4 nodes, 5 links, 1 OD pairs, 6 trips
    """
    return read_network(example_folder(name), through_zones=True)


def _own_trips(links: Table, is_given: bool, zones: list[Hashable]) -> Trips | NoDemand:
    """Trips that nobody has named need not be there, since classes or periods may have theirs."""
    reading, log = links.reading, links.reading.log
    if (source := reading.demand) is None:
        return NoDemand(f"{links.source}: found no demand for these links: set demand")
    within = reading.wanted if "demand" in log.by_period else Key(case=reading.case)
    try:
        if (known := source if is_path(source) else id(source)) not in log.trips:
            log.trips[known] = read_trips(source, reading, zones, within)
    except NoDemand as error:
        if is_given:
            raise
        log.by_period.discard("demand")
        return error
    blocks: dict[Key, Trips] = log.trips[known]
    (trips,) = chosen(blocks, log, reading.wanted, links.source).values()
    is_periods = reading.period and "demand" in log.by_period
    return trips.over(
        log.labels.periods[reading.period or ""] if is_periods else reading.hours or 1
    )


def example_folder(name: str) -> Path:
    names = sorted(folder.name for folder in EXAMPLES.iterdir() if folder.is_dir())
    if name not in names:
        raise InputError(f"there is no example '{name}': {suggestion(name, names)}")
    return EXAMPLES / name


@typed
def read_periods(
    source: Any, periods: Iterable[Period], capacities: Capacities | None = None, **options: Any
) -> tuple[Network, list[Period]]:
    """Read a network whose trips or links differ by period, as agencies store them.

    Each period's name is looked for in a column of periods, in headings such as `AM_CAP`, in the
    names of files and of OMX matrices, and in GMNS's `link_tod`. Returns the network, and the
    periods with the trips, links and closures that were found for them.

    Args:
        source: as for `read_network`.
        periods: their names and hours. One that has a `demand` keeps it.
        capacities: whether those that are given by period are "hourly", or for the whole "period".
        **options: those of `read_network`.

    >>> import pandas as pd
    >>> links = pd.DataFrame({"from": [1], "to": 2, "free_time": 4, "AM_CAP": 900, "PM_CAP": 600})
    >>> trips = pd.DataFrame({"origin": 1, "destination": 2, "tod": ["AM", "PM"], "trips": [20, 9]})
    >>> day = [tollset.Period("AM", hours=3), tollset.Period("PM", hours=4)]
    >>> network, day = tollset.read_periods(links, day, "hourly", demand=trips)
    >>> tollset.Study(network, periods=day).evaluate({}).periods.trips.tolist()
    [20.0, 9.0]
    """
    if not (periods := list(periods)):
        raise InputError("the list of periods is empty")
    if "period" in options or options.get("hours") not in (None, 1):
        raise InputError("each period has its own name and hours, so neither is an option here")
    if all(p.demand is not None for p in periods) and options.get("demand") is None:
        options = options | {"demand": {}}
    networks, logs, record, options["hours"] = [], [], ReadingLog(), 1
    for period in periods:
        reading = Reading(**options, period=period.name)
        logs.append(log := reading.log)
        log.labels = Labels({p.name: p.hours for p in periods}, cases=log.labels.cases)
        log.trips = record.trips
        log.capacities_in_period = period.hours if capacities != "period" else 1
        network, share = read_as(source, reading), log.capacities_in_period / period.hours
        delay = over_hours(network.delay, share)
        networks.append(replace(network, delay=delay, capacity=share * network.capacity))
    differing = set().union(*(log.by_period for log in logs))
    read_for = (p for p, log in zip(periods, logs, strict=True) if "demand" not in log.by_period)
    lacking = [p.name for p in read_for if p.demand is None]
    if lacking and "demand" in differing:
        raise InputError(f"the trips are by period, but there are none for {listing(lacking)}")
    is_same = len({tuple(network.link_ids) for network in networks}) == 1
    whole = networks if is_same else _with_all_links(networks)
    base, found = with_all_of(whole[0], whole[1:]), []
    if "demand" in logs[0].by_period:
        base = replace(base, demand=base.demand.scaled(1 / periods[0].hours))
    for period, roads, network, log in zip(periods, whole, networks, logs, strict=True):
        if period.demand is None and "demand" in log.by_period:
            period = replace(period, demand=network.demand)
        if period.network is None and differing - {"demand"}:
            shut = sorted(set(roads.link_ids) - set(network.link_ids), key=roads.position)
            period = replace(
                period, network=on_links_of(base, roads), closed=[*period.closed, *shut]
            )
        found.append(period)
        record.notes += network.notes
        record.unloaded |= log.unloaded
    if capacities is None and "capacity" in differing:
        record.notes.append(
            "The capacities by period are taken as hourly. Set capacities to hourly or to period."
        )
    return with_record(base, record), found


def _with_all_links(networks: list[Network]) -> list[Network]:
    """Each with the links that it lacks, as another has them."""
    import pandas as pd

    tables = [network.links for network in networks]
    every = pd.concat(sorted(tables, key=len, reverse=True))
    every = every[~every.index.duplicated()]
    whole = (pd.concat([own, every.drop(own.index)]).loc[every.index] for own in tables)
    return [network.with_links(table) for network, table in zip(networks, whole, strict=True)]
