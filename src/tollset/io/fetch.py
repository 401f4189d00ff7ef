"""Download public TNTP networks into a cache."""

import os
from pathlib import Path

from tollset.errors import InputError, suggestion
from tollset.typed import typed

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
