"""Which points lie within a polygon."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tollset.errors import InputError
from tollset.network.arrays import Flags, Floats

# A point this near to the boundary, as a share of the polygon's size, lies on it.
ON_BOUNDARY = 1e-9
# What shapely raises for a mapping or a list that is no shape, besides its own errors.
MALFORMED = AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError


def within(points: Floats, polygon: Any, crs: str | None) -> Flags:
    """The boundary counts as within, and holes do not."""
    import shapely

    if crs and getattr(polygon, "crs", None) is not None:
        polygon = polygon.to_crs(crs)
    try:
        parts = _parts(polygon)
        corners = shapely.get_coordinates(parts)
        if (shapely.get_dimensions(parts) < 2).any() or not np.isfinite(corners.max()):
            raise ValueError
    except (shapely.errors.ShapelyError, *MALFORMED) as error:
        raise InputError(
            "a polygon is a list of three (x, y) corners or more, a GeoJSON mapping, a shapely "
            "polygon or a GeoDataFrame of polygons"
        ) from error
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    if (corners.min(axis=0) > high).any() or (corners.max(axis=0) < low).any():
        raise InputError(
            f"the polygon lies near {corners.mean(axis=0).round(4).tolist()} and the network near "
            f"{((low + high) / 2).round(4).tolist()}: give both in one coordinate system"
        )
    found, placed = np.zeros(len(points), bool), np.flatnonzero(np.isfinite(points.sum(axis=1)))
    reach = ON_BOUNDARY * np.ptp(corners, axis=0).max()
    tree = shapely.STRtree(shapely.points(points[placed]))
    found[placed[tree.query(parts, "dwithin", reach)[1]]] = True
    return found


def _parts(given: Any) -> list[Any]:
    from shapely.geometry import Polygon, shape

    given = getattr(given, "__geo_interface__", given)
    if not isinstance(given, Mapping):
        return [Polygon(np.array(given, float))]
    if "features" in given:
        return [shape(feature["geometry"]) for feature in given["features"]]
    return [shape(given.get("geometry", given))]
