"""Tables of trips, averaged over a study's cases one at a time."""

from typing import Any

KEYS = "period", "link", "name", "site", "class", "route", "quantile", "origin", "destination"
# A figure for each trip is averaged over the trips in another column.
PER_TRIP = {
    **dict.fromkeys(("time", "distance", "toll", "cost", "value_of_time"), "trips"),
    "cost_before": "trips_before",
}


class Expectation:
    """Rows are matched by their labels. A row that a case lacks has no trips in it."""

    def __init__(self) -> None:
        self._sum: Any = None
        self._like: Any = None

    def add(self, probability: float, table: Any) -> None:
        import pandas as pd

        self._like, own = table.iloc[:0], table.copy()
        for name in self._per_trip:
            # A pair without trips still has a cost.
            weight = (own[PER_TRIP[name]].fillna(0) + 1e-100) * own[name].notna()
            own[name], own[f"{name}_weight"] = (own[name] * weight).fillna(0), weight
        figures = [name for name in own if name not in self._keys]
        own[figures] = probability * own[figures].astype(float)
        both = own if self._sum is None else pd.concat([self._sum, own], ignore_index=True)
        keys = [both[key] for key in self._keys]
        unknown = both[figures].isna().groupby(keys, sort=False, dropna=False).any()
        found = both[figures].groupby(keys, sort=False, dropna=False).sum()
        self._sum = found.mask(unknown).reset_index()

    @property
    def _keys(self) -> list[str]:
        return [name for name in self._like if name in KEYS]

    @property
    def _per_trip(self) -> list[str]:
        return [name for name in self._like if PER_TRIP.get(name) in self._like]

    def table(self) -> Any:
        found = self._sum.copy()
        for name in self._per_trip:
            found[name] /= found[f"{name}_weight"]
        found = found[list(self._like)]
        found.attrs = self._like.attrs
        return found
