"""Limits on size, far above real use, past which input is refused before it fills the memory."""

from tollset.errors import InputError

MOST_BYTES = 2**30
MOST = {"nodes": 5_000_000, "links": 10_000_000, "zones": 50_000, "OD entries": 100_000_000}
# Each origin keeps a tree over all nodes.
MOST["origins times nodes"] = 2_000_000_000


def require_within(where: object, what: str, count: float) -> None:
    if count > MOST[what]:
        raise InputError(f"{where}: {count:,.0f} {what} are more than the limit of {MOST[what]:,}")
