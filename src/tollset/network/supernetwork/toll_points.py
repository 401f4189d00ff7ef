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
    charge: sparse.csr_array
    payers: sparse.csr_array
    conversion: sparse.csr_array
    pricing: sparse.csr_array
    alike: bool
    money: float

    @classmethod
    def of(cls, index: Index, route_layer: Ints) -> Self:
        """From a row for each layer at each place, and for each listed route, given its layer."""
        loads, (group, site, route) = index.traffic.stop, index.toll_labels()
        group_of = np.zeros(len(index.layers), int)
        for number, members in enumerate(index.toll_groups.values()):
            group_of[members] = number
        point = np.append(index.by_group[group_of], index.route_tolls)
        layer = np.append(np.indices(index.by_layer.shape)[0], route_layer)
        at_site = np.arange(len(layer)) < index.by_layer.size
        pce, exempt = (index.of_layers(name)[layer] for name in ("pce", "exempt"))
        pays = np.where(exempt, 1, index.of_layers("pays")[layer])
        # Half the toll is felt as the whole would be at twice the value of time.
        value_of_time = index.of_layers("value_of_time")[layer] / pays
        own_load = selection(np.append(index.by_layer, np.r_[index.routes]), loads)
        on_sites = index.loading.copy()
        on_sites.resize(index.by_layer.size, loads)
        on_arc = sparse.vstack([on_sites, own_load[~at_site]], format="csr")
        # A route has a toll point whoever takes it, though an exempt class feels no toll.
        charged = ~exempt | ~at_site
        to_point = selection(point, len(site), charged.astype(float))
        # The smallest vehicles that pay a toll stand for all who do.
        by_size = np.flatnonzero(charged)[np.argsort(pce[charged], kind="stable")]
        first = np.full(len(site), len(by_size))
        np.minimum.at(first, point[by_size], np.arange(len(by_size)))
        first = by_size[first]
        cost_per_toll = ~exempt * np.where(at_site, _toll_units(index)[layer], pce) / value_of_time
        most = cost_per_toll[at_site].max()
        charge = sparse.csr_array(_scaled(1 / value_of_time, own_load).T @ to_point)
        per_gradient = _scaled(cost_per_toll / most * value_of_time, on_arc)[first]
        return cls(
            index=index,
            site=site,
            link=place_among(index.links, site),
            group=group,
            route=route,
            charge=charge,
            payers=sparse.csr_array(to_point.T @ _scaled(pays / pce, own_load)),
            conversion=_scaled(value_of_time, on_arc)[first],
            pricing=sparse.csr_array(charge @ per_gradient),
            alike=np.allclose(cost_per_toll, most, rtol=SAME, atol=0),
            money=float(1 / most),
        )

    def __len__(self) -> int:
        return len(self.link)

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
