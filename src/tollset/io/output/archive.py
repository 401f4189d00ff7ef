"""state.npz: named arrays and one JSON document, never a pickle."""

import json
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numpy as np

from tollset.errors import InputError
from tollset.io.output.writers import Writer, plain
from tollset.labels import Key
from tollset.network.delays import FAMILIES, Delay, Mixed, family_of
from tollset.network.demand import Account, Demand, Zones
from tollset.network.network import Network
from tollset.network.paths.routes import Routes
from tollset.network.roads import Details, Entry, ReadingAccount, Shapes, Uses
from tollset.network.supernetwork.cases import Case, on_links_of, require_like
from tollset.network.supernetwork.steps import all_trips, build
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import (
    MODES,
    Elastic,
    Modes,
    Part,
    Period,
    RouteChoice,
    TimeChoice,
    Travellers,
    UserClass,
)
from tollset.network.turns import Turns
from tollset.network.units import Units
from tollset.tables.text import MOST_STORED, require_file
from tollset.typed import require

# Whatever an earlier format lacks has a default.
FORMAT_VERSION = 4
DEMAND = "origin", "destination", "volume"
# Reference costs are stored as an array, with the costs.
OPTIONS: dict[str, tuple[Any, dict[str, Any]]] = {
    "modes": (Modes, {}),
    "elastic": (Elastic, {"reference_cost": None}),
    "route_choice": (RouteChoice, {}),
}
Arrays = Mapping[str, Any]
Variant = TypeVar("Variant", Case, Period)
Stored = TypeVar("Stored")


class Refused(InputError):
    """A file that may well be sound."""


def nested(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {
        n.removeprefix(f"{prefix}."): a for n, a in arrays.items() if n.startswith(f"{prefix}.")
    }


def archive_writer(document: Mapping[str, Any], arrays: Arrays) -> Writer:
    text = json.dumps(plain({"format_version": FORMAT_VERSION, **document}))
    members = {"document": np.frombuffer(text.encode(), np.uint8), **arrays}

    def write(file: Any) -> None:
        # Neighbouring routes share most of their links, so the quickest compression gains plenty.
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, array in members.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)

    return write


@contextmanager
def opened_archive(path: Path) -> Iterator[tuple[dict[str, Any], Arrays]]:
    """The document and arrays. Whatever turns out to be amiss in them becomes an InputError."""
    require_file(path)
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if sum(member.file_size for member in archive.zip.infolist()) > MOST_STORED:
                raise Refused(f"{path}: unpacked, it is past the limit of {MOST_STORED:,} bytes")
            arrays = dict(archive)
        numeric = (a for name, a in arrays.items() if not name.endswith("operations"))
        if any(a.dtype.kind not in "biuf" for a in numeric):
            raise ValueError("an array holds no numbers")
        document = json.loads(arrays["document"].tobytes())
        if document["format_version"] > FORMAT_VERSION:
            raise Refused(f"{path}: written by a newer tollset; upgrade to open it")
        yield document, arrays
    except Refused:
        raise
    except Exception as error:
        # Edited arrays and fields can break any of the code that builds a result from them.
        raise InputError(f"{path}: damaged or not a tollset result ({error})") from error


def built(kind: type[Stored], stored: Mapping[str, Any]) -> Stored:
    """A record whose fields have the types that it declares."""
    kinds = get_type_hints(kind)
    return kind(**{name: require(name, value, kinds[name]) for name, value in stored.items()})


def network_parts(
    network: Network, base: Network | None = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Details that are those of the `base` stand only there, since they name every case's files."""
    delay, demand = network.delay, network.demand
    is_shared = base is not None and network.details is base.details
    details = Details() if is_shared else network.details
    document = {
        "name": network.name,
        "link_ids": network.link_ids,
        "node_ids": network.node_ids,
        "zone_ids": network.zones.ids,
        "delay": list(map(family_of, delay.parts))
        if isinstance(delay, Mixed)
        else family_of(delay),
        "account": asdict(demand.account),
        "notes": network.notes,
        "uses": network.uses and vars(network.uses),
        "details": vars(details) | {"shapes": None, "account": details.account.to_dict()},
        "shares_details": is_shared,
    }
    names = "tail", "head", "fixed_cost", "capacity", "length", "through", "coordinates"
    arrays = {name: array for name in names if (array := getattr(network, name)) is not None}
    arrays |= {"zone_start": network.zones.start, "zone_node": network.zones.node}
    arrays |= {"origin": demand.origin, "destination": demand.destination, "volume": demand.volume}
    arrays |= nested("turns", vars(network.listed_turns) if len(network.listed_turns) else {})
    arrays |= nested("shapes", vars(details.shapes) if details.shapes else {})
    return document, arrays | nested("delay", _delay_arrays(delay))


def _delay_arrays(delay: Delay) -> dict[str, Any]:
    arrays = {f.name: getattr(delay, f.name) for f in fields(delay)}
    for part in arrays.pop("parts", ()):
        arrays |= nested(family_of(part), _delay_arrays(part))
    return arrays


def _delay_from(family: str | list[str], arrays: Arrays) -> Delay:
    if isinstance(family, str):
        return FAMILIES[family](**arrays)
    parts = tuple(_delay_from(name, under(name, arrays)) for name in family)
    return Mixed(**{name: array for name, array in arrays.items() if "." not in name}, parts=parts)


def _details_from(document: Mapping[str, Any], shapes: Arrays) -> Details:
    if (stored := document.get("details")) is None:
        # Format 1 kept only the links' names and types.
        columns = document["attributes"]
        return Details(link_columns=columns, roles={role: role for role in columns})
    entries, unused_files = stored["account"]["entries"], stored["account"]["unused_files"]
    account = built(
        ReadingAccount,
        {"entries": [built(Entry, e) for e in entries], "unused_files": unused_files},
    )
    return built(
        Details, {**stored, "account": account, "shapes": Shapes(**shapes) if shapes else None}
    )


def network_from(
    document: Mapping[str, Any], arrays: Arrays, base: Network | None = None
) -> Network:
    for name in "tail", "head", "zone_node":
        _require_indices(arrays[name], len(document["node_ids"]))
    for name in {"turns.from_link", "turns.to_link"} & arrays.keys():
        _require_indices(arrays[name], len(document["link_ids"]))
    links, nodes, zones = (len(document[f"{what}_ids"]) for what in ("link", "node", "zone"))
    by_link = [arrays[name] for name in ("tail", "head", "fixed_cost", "capacity", "length")]
    require_shapes(
        [*by_link, *(row for a in under("delay", arrays).values() for row in np.atleast_2d(a))],
        links,
    )
    require_shapes(arrays["coordinates"].T if "coordinates" in arrays else (), nodes)
    require_shapes([arrays["through"]], nodes)
    require_shapes([arrays["zone_start"][1:]], zones)
    _require_indices(arrays["zone_start"], len(arrays["zone_node"]) + 1)
    require_shapes(under("turns", arrays).values(), len(arrays.get("turns.penalty", ())))
    if (np.diff(arrays["zone_start"]) <= 0).any() or arrays["through"].dtype != bool:
        raise ValueError("its zones are out of order")
    return Network(
        name=require("name", document["name"], str),
        link_ids=_ids(document["link_ids"]),
        node_ids=_ids(document["node_ids"]),
        tail=arrays["tail"],
        head=arrays["head"],
        delay=_delay_from(document["delay"], under("delay", arrays)),
        fixed_cost=arrays["fixed_cost"],
        capacity=arrays["capacity"],
        length=arrays["length"],
        zones=Zones(_ids(document["zone_ids"]), arrays["zone_start"], arrays["zone_node"]),
        demand=_demand_from(arrays, document["account"], zones),
        through=arrays["through"],
        coordinates=arrays.get("coordinates"),
        notes=require("notes", document["notes"], tuple[str, ...]),
        details=base.details
        if base and document.get("shares_details")
        else _details_from(document, under("shapes", arrays)),
        listed_turns=Turns(**under("turns", arrays)),
        uses=built(Uses, document["uses"]) if document.get("uses") else None,
    )


def _ids(stored: list[Any]) -> list[Any]:
    """A graph's may be tuples, which JSON has made lists."""
    ids = [tuple(_ids(own)) if isinstance(own, list) else own for own in stored]
    return require("ids", ids, Sequence[Hashable])


def _demand_from(arrays: Arrays, account: Mapping[str, float], zones: int) -> Demand:
    origin, destination, volume = (arrays[name] for name in DEMAND)
    require_shapes([origin, destination], len(volume))
    _require_indices(np.append(origin, destination), zones)
    if (np.diff(origin) < 0).any():
        raise ValueError("its trips are out of order")
    return Demand(origin, destination, volume, built(Account, account))


def supernetwork_parts(
    supernetwork: Supernetwork, base: Network | None = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    network, arrays = network_parts(supernetwork.network, base)
    travellers, arrays = supernetwork.travellers, nested("network", arrays)
    classes = []
    for k, own in enumerate(travellers.classes):
        classes.append(vars(own).copy())
        if (pairs := classes[-1].pop("pairs", None)) is not None:
            arrays[f"bin.{k}"] = pairs
        if isinstance(tolls := own.existing_tolls, dict):
            classes[-1]["existing_tolls"] = None
            arrays[f"existing_tolls.{k}"] = np.array(
                [tolls.get(a, 0.0) for a in network["link_ids"]]
            )
    trips, own_arrays = _demand_parts(travellers.trips)
    arrays |= nested("trips", own_arrays)
    for name, routes in ("listed", supernetwork.listed), ("added", supernetwork.added):
        if routes is not None:
            arrays |= nested(name, route_arrays(routes))
    given = {name: getattr(travellers, name) for name in OPTIONS}
    options = {name: own and vars(own) | OPTIONS[name][1] for name, own in given.items()}
    for name in ("costs", "fare") if (modes := options["modes"]) else ():
        if isinstance(by_pair := modes[name], dict):
            modes[name], arrays[f"public_{name}"] = (
                list(by_pair),
                np.array([*by_pair.values()], float),
            )
    if travellers.elastic and isinstance(travellers.elastic.elasticity, dict):
        options["elastic"]["elasticity"] = list(travellers.elastic.elasticity.items())
    options |= {
        "areas": travellers.areas,
        "units": travellers.units and vars(travellers.units),
        "time_choice": travellers.time_choice and vars(travellers.time_choice),
        "closed": list(travellers.closed),
        "worth": travellers.worth,
        "periods": [],
        "trip_cap": travellers.trip_cap,
        "toll_road": travellers.toll_road,
        "today": [
            [period, group, supernetwork.index.site_position[site], toll]
            for (period, group, site), toll in travellers.today.items()
        ],
    }
    for k, period in enumerate(travellers.periods):
        stored, own_arrays = case_parts(period)
        options["periods"].append(stored)
        arrays |= nested(f"period{k}", own_arrays)
    return {
        "network": network,
        "classes": classes,
        "trips": trips,
        "tolls_by_class": travellers.tolls_by_class,
        **options,
    }, arrays


def _demand_parts(demands: Mapping[Any, Demand]) -> tuple[list[Any], dict[str, Any]]:
    numbered = enumerate(demands.values())
    arrays = {f"demand{k}.{name}": getattr(own, name) for k, own in numbered for name in DEMAND}
    return [[key, asdict(own.account)] for key, own in demands.items()], arrays


def _demands_from(stored: list[Any], arrays: Arrays, base: Network) -> dict[Key, Demand]:
    """Before format 4, a period's keys were only classes."""
    return {
        Key(*key) if isinstance(key, list) else Key(user_class=key): _demand_from(
            under(f"demand{k}", arrays), account, len(base.zones.ids)
        )
        for k, (key, account) in enumerate(stored)
    }


def case_parts(case: Case | Period) -> tuple[dict[str, Any], dict[str, Any]]:
    """A case or a period, with its demands and its network."""
    demand, arrays = _demand_parts(case.demand or {})
    document: dict[str, Any] = vars(case) | {"demand": demand}
    if case.network is not None:
        document["network"], own = network_parts(case.network)
        arrays |= nested("network", own)
    return document, arrays


def case_from(
    kind: type[Variant], document: Mapping[str, Any], arrays: Arrays, base: Network
) -> Variant:
    demand = _demands_from(document["demand"], arrays, base)
    if (network := document["network"]) is not None:
        network = network_from(network, under("network", arrays))
        require_like(base, network, may_close=kind is Case)
        network = network if kind is Case else on_links_of(base, network)
    return kind(**{**document, "demand": demand or None, "network": network})


def supernetwork_from(
    document: Mapping[str, Any], arrays: Arrays, base: Network | None = None
) -> Supernetwork:
    network, classes = network_from(document["network"], under("network", arrays), base), []
    trips = _demands_from(document.get("trips", []), under("trips", arrays), network)
    periods = [
        case_from(Period, own, under(f"period{k}", arrays), network)
        for k, own in enumerate(document.get("periods", ()))
    ]
    # Before format 4, the periods, the classes and the modes each held their own trips.
    trips |= {
        key._replace(period=p.name): own for p in periods for key, own in (p.demand or {}).items()
    }
    for k, own in enumerate(document["classes"]):
        if own["demand"]:
            trips[Key(user_class=own["name"])] = _demand_from(
                under(f"class{k}", arrays), own["demand"], len(network.zones.ids)
            )
        if (tolls := arrays.get(f"existing_tolls.{k}")) is not None:
            own["existing_tolls"] = dict(zip(network.link_ids, tolls.tolist(), strict=True))
        require("existing_tolls", own.get("existing_tolls"), Mapping[Any, float] | str | None)
        own["demand"] = None
        classes.append(
            Part(**own, pairs=arrays.get(f"bin.{k}")) if "parent" in own else UserClass(**own)
        )
    if (elastic := document["elastic"]) and isinstance(items := elastic["elasticity"], list):
        elastic["elasticity"] = {tuple(k) if isinstance(k, list) else k: e for k, e in items}
    if (modes := document["modes"]) and (public := modes.pop("public_trips", None)):
        found = _demands_from(public, under("public", arrays), network)
        trips |= {key._replace(mode=MODES[1]): own for key, own in found.items()}
    for name in ("costs", "fare") if modes else ():
        if isinstance(modes.get(name), list):
            keys = (tuple(key) if isinstance(key, list) else key for key in modes[name])
            modes[name] = dict(zip(keys, arrays[f"public_{name}"].tolist(), strict=True))
    options = {
        name: document[name] and kind(**document[name]) for name, (kind, _) in OPTIONS.items()
    }
    units = Units(**document["units"]) if document.get("units") else None
    travellers = Travellers(
        tuple(classes),
        document["tolls_by_class"],
        **options,
        areas=document.get("areas", {}),
        units=units,
        periods=tuple(replace(period, demand=None) for period in periods),
        trips=trips,
        time_choice=TimeChoice(**document["time_choice"]) if document.get("time_choice") else None,
        closed=document.get("closed", ()),
        worth=document.get("worth", 1.0),
        trip_cap=document.get("trip_cap"),
        toll_road=document.get("toll_road", ()),
    )
    stored = (under(name, arrays) for name in ("listed", "added"))
    routes = (
        routes_from(all_trips(network, travellers).graph, own) if own else None for own in stored
    )
    s = build(network, travellers, *routes)
    today = {(p, g, s.index.sites[a]): float(toll) for p, g, a, toll in document.get("today", ())}
    return replace(s, travellers=replace(travellers, today=today))


def route_arrays(routes: Routes) -> dict[str, Any]:
    return {"pair": routes.pair, "start": routes.start, "arcs": routes.arcs, "flow": routes.flow}


def routes_from(graph: Any, arrays: Arrays) -> Routes:
    # The kernels trust their indices.
    pair, start, arcs = arrays["pair"], arrays["start"], arrays["arcs"]
    _require_indices(pair, graph.pair_count)
    _require_indices(arcs, graph.arc_count)
    _require_indices(start, len(arcs) + 1)
    require_shapes([start[1:], arrays["flow"]], len(pair))
    if (np.diff(pair) < 0).any() or (np.diff(start) < 0).any():
        raise ValueError("its routes are out of order")
    return Routes.of(graph, pair, start, arcs).carrying(arrays["flow"])


def require_shapes(arrays: Iterable[Any], rows: int) -> None:
    if any(np.shape(array) != (rows,) for array in arrays):
        raise ValueError("its arrays differ in length")


def _require_indices(indices: Any, size: int) -> None:
    if np.ndim(indices) != 1 or (
        len(indices)
        and not (indices.dtype.kind in "iu" and 0 <= indices.min() <= indices.max() < size)
    ):
        raise ValueError("an index is out of range")
