"""The district of each zone, from a mapping or from polygons."""

from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.io.formats.gis import read_polygons
from tollset.io.formats.sources import is_path
from tollset.network.network import Network
from tollset.typed import require

NAMES = "name", "district"


def zones_by_district(given: Any, network: Network) -> dict[Hashable, Hashable]:
    """A zone lies where its first node does, and on a border in the first of the districts."""
    if is_path(given):
        given = read_polygons(Path(given), network.crs)
    if (polygons := _polygons(given)) is None:
        zones = set(network.zones.ids)
        if strays := [zone for zone, _ in given.items() if zone not in zones]:
            raise InputError(f"the districts name zone {listing(strays)}, which the network lacks")
        require("districts", given, Mapping[Any, str | int | float | None])
        return {zone: name for zone, name in given.items() if name is not None and name == name}
    found: dict[Hashable, Hashable] = {}
    nodes = [network.node_ids[n] for n in network.zones.node[network.zones.start[:-1]]]
    for name, polygon in polygons:
        inside = set(network.nodes_within(polygon))
        found = {
            zone: name
            for zone, node in zip(network.zones.ids, nodes, strict=True)
            if node in inside
        } | found
    return found


def _polygons(given: Any) -> list[tuple[Hashable, Any]] | None:
    """Each with its name. None if the districts are given by zone."""
    if hasattr(given, "columns") and hasattr(given, "geometry"):
        rows = zip(given.index, given.to_dict("records"), strict=True)
        return [(_name(row, label), given.iloc[[k]]) for k, (label, row) in enumerate(rows)]
    require("districts", given, Mapping[Any, Any] | PathLike[str])
    if given.get("type") == "FeatureCollection":
        return [
            (_name(own.get("properties") or {}, k), own)
            for k, own in enumerate(given["features"], 1)
        ]
    shaped = [
        isinstance(own, Mapping | list | tuple | np.ndarray) or hasattr(own, "__geo_interface__")
        for _, own in given.items()
    ]
    return list(given.items()) if shaped and all(shaped) else None


def _name(properties: Mapping[Any, Any], otherwise: Hashable) -> Hashable:
    return next((own for key, own in properties.items() if str(key).casefold() in NAMES), otherwise)
