"""The tolls that can be set, and how they turn into costs for those who pay them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, place_among, selection
from tollset.network.supernetwork.index import Index

# Two factors are the same if they differ by no more than this share, which is rounding.
SAME = 1e-14


@dataclass(frozen=True, eq=False)
class TollPoints:
    """A point is a site, a site for one group of payers, or a listed route.

    site, link, group, route    what each point is, with -1 for what it is not. Sites are numbered
                as the index's places, and links as those of `Supernetwork.roads`.
    charge      loads × points: the cost of one unit of toll
    payers      points × loads: the vehicles that pay, each times its multiple of the toll
    conversion  points × loads: the tolls that charge a given price, if any do
    pricing     loads × loads: the cost to travellers of the tolls for a goal's gradient. Unless
                all feel a toll `alike`, the two differ. A multiplier times `money` is in money.
    """

    index: Index
    site: Ints
    link: Ints
    group: Ints
    route: Ints
    route_layer: Ints

    @classmethod
    def of(cls, index: Index, route_layer: Ints) -> Self:
        """Given the layer of each listed route."""
        group, site, route = index.toll_labels()
        link = np.append(place_among(index.links, index.totals), -1)[site]
        return cls(index, site, link, group, route, route_layer)

    def __len__(self) -> int:
        return len(self.link)

    @cached_property
    def charge(self) -> sparse.csr_array:
        return self._by_load(1 / self._value_of_time)

    @cached_property
    def payers(self) -> sparse.csr_array:
        return sparse.csr_array(self._by_load(self._pays / self.index.of_layers("pce")).T)

    @cached_property
    def conversion(self) -> sparse.csr_array:
        return _scaled(self._value_of_time[self._standing[0]], self._standing[1])

    @cached_property
    def pricing(self) -> sparse.csr_array:
        layer = self._standing[0]
        at_site, on_route = (own[layer] for own in self._cost_per_toll)
        factor = self.money * np.where(self.route < 0, at_site, on_route)
        return sparse.csr_array(self.charge @ _scaled(factor, self.conversion))

    @cached_property
    def money(self) -> float:
        return float(1 / self._cost_per_toll[0].max())

    @cached_property
    def alike(self) -> bool:
        at_site, on_route = self._cost_per_toll
        on_route = on_route[np.flatnonzero(np.bincount(self.route_layer))]
        return np.allclose(np.append(at_site, on_route), at_site.max(), rtol=SAME, atol=0)

    @cached_property
    def _pays(self) -> Floats:
        """By layer. A route has a toll point whoever takes it, though the exempt feel no toll."""
        return np.where(self.index.of_layers("exempt"), 1.0, self.index.of_layers("pays"))

    @cached_property
    def _value_of_time(self) -> Floats:
        """Half the toll is felt as the whole would be at twice the value of time."""
        return np.asarray(self.index.of_layers("value_of_time") / self._pays)

    @cached_property
    def _cost_per_toll(self) -> tuple[Floats, Floats]:
        """By layer, the cost of the toll for one car: at a site, and on a route."""
        felt = ~self.index.of_layers("exempt") / self._value_of_time
        return felt * _toll_units(self.index), felt * self.index.of_layers("pce")

    def _by_load(self, of_layer: Floats) -> sparse.csr_array:
        """Loads × points: this value of each layer, where its load is charged."""
        index = self.index
        point, value = np.zeros(index.traffic.stop, int), np.zeros(index.traffic.stop)
        for points, layers in zip(index.by_group, index.payers, strict=True):
            point[index.by_layer[layers]] = points
            value[index.by_layer[layers]] = of_layer[layers, None]
        point[index.routes], value[index.routes] = index.route_tolls, of_layer[self.route_layer]
        return selection(point, len(self), value)

    @cached_property
    def _standing(self) -> tuple[Ints, sparse.csr_array]:
        """At each point the smallest vehicles that pay stand for all: their layer and loads."""
        index, pce = self.index, self.index.of_layers("pce")
        layers = np.array([own[pce[own].argmin()] for own in index.payers])
        rows = np.arange(index.by_layer.size).reshape(index.by_layer.shape)[layers].ravel()
        at_sites = index.loading[rows]
        at_sites.resize(len(rows), index.traffic.stop)
        on_routes = selection(np.r_[index.routes], index.traffic.stop)
        layer = np.append(np.repeat(layers, len(index.totals)), self.route_layer)
        return layer, sparse.vstack([at_sites, on_routes], format="csr")

    @cached_property
    def passing(self) -> sparse.csr_array:
        """Points × loads: 1 for those who pass a point, whether or not they pay there."""
        index, groups = self.index, list(self.index.toll_groups)
        found = sparse.csr_array(self.payers > 0, dtype=float)
        for k in np.flatnonzero(index.of_layers("exempt")).tolist():
            group = index.group_of(index.layers[k])
            if not groups or group in groups:
                at = (
                    index.by_group[groups.index(group) if group in groups else 0],
                    index.by_layer[k],
                )
                found += sparse.csr_array((np.ones(len(index.totals)), at), found.shape)
        return found

    def gradients(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        """The tolls that one unit of each goal's multiplier brings about: (4.1)."""
        return sparse.csr_array(jacobian @ self.pricing.T @ self.conversion.T)

    @property
    def sizes_differ(self) -> bool:
        """Whether vehicles of different sizes pay the same toll."""
        pce = self.index.of_layers("pce")
        return any(np.ptp(pce[layers]) > 0 for layers in self.index.payers)

    def exempt_loads(self, size: int) -> sparse.csr_array | None:
        """Loads × loads: the part of each load that exempt classes make, if there are any."""
        index = self.index
        exempt = np.repeat(index.of_layers("exempt"), len(index.totals))
        if not exempt.any():
            return None
        rows = index.loading[exempt]
        rows.resize(rows.shape[0], size)
        return sparse.csr_array(rows.T @ selection(index.by_layer.ravel()[exempt], size))

    def unsteerable(self, pattern: sparse.csr_array) -> Flags:
        """The goals that count some of the classes that pay the same toll, and not others."""
        counted, found = pattern > 0, np.zeros(pattern.shape[0], bool)
        for first, *others in self.index.payers:
            for k in others if counted[:, self.index.by_layer.ravel()].nnz else ():
                ours, theirs = (counted[:, self.index.by_layer[j]] for j in (first, k))
                found |= (ours != theirs).sum(axis=1) > 0
        return found


def _toll_units(index: Index) -> Floats:
    """How many times the toll for one car each layer's vehicles pay, by (4.1).

    With tolls by class a vehicle pays for its car equivalents, and otherwise all pay alike. The
    share of a passenger in the flow already allows for the size of the class.
    """
    return np.array([c.pce if index.tolls_by_class or not c.drives else 1.0 for c in index.layers])


def _scaled(factor: Floats, rows: sparse.csr_array) -> sparse.csr_array:
    found = rows.astype(float)
    found.data *= np.repeat(factor, np.diff(rows.indptr))
    found.eliminate_zeros()
    return found
