"""The tolls that can be set, and how they turn into costs for those who pay them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, selection
from tollset.network.supernetwork.index import Index

# Two factors are the same if they differ by no more than this share, which is rounding.
SAME = 1e-14


@dataclass(frozen=True, eq=False)
class TollPoints:
    """A point is a site, a site for one group of payers, or a listed route.

    site, link, group, route    what each point is, with -1 for what it is not
    charge      loads × points: the cost of one unit of toll
    payers      points × loads: the vehicles that pay
    conversion  points × loads: the tolls that charge a given price, if any do
    pricing     loads × loads: the price that travellers pay for a goal's gradient, where tolls in
                money make the two differ. A multiplier times `money` is then in money.
    """

    index: Index
    site: Ints
    link: Ints
    group: Ints
    route: Ints
    charge: sparse.csr_array
    payers: sparse.csr_array
    conversion: sparse.csr_array
    pricing: sparse.csr_array | None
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
        pce, value_of_time, exempt = (
            index.of_layers(name)[layer] for name in ("pce", "value_of_time", "exempt")
        )
        own_load = selection(np.append(index.by_layer, np.r_[index.routes]), loads)
        on_sites = index.loading.copy()
        on_sites.resize(index.by_layer.size, loads)
        on_arc = sparse.vstack([on_sites, own_load[~at_site]], format="csr")
        # A route has a toll point whoever takes it, though an exempt class feels no toll.
        charged = ~exempt | ~at_site
        to_point = selection(point, len(site), charged.astype(float))
        first = np.flatnonzero(charged)[np.unique(point[charged], return_index=True)[1]]
        cost_per_toll = ~exempt * np.where(at_site, _toll_units(index)[layer], pce) / value_of_time
        most = cost_per_toll[at_site].max()
        alike = np.allclose(cost_per_toll, most, rtol=SAME, atol=0)
        return cls(
            index=index,
            site=site,
            link=np.where(np.isin(site, index.links), site, -1),
            group=group,
            route=route,
            charge=sparse.csr_array(_scaled(1 / value_of_time, own_load).T @ to_point),
            payers=sparse.csr_array(to_point.T @ _scaled(1 / pce, own_load)),
            conversion=_scaled(value_of_time, on_arc)[first],
            pricing=None
            if alike
            else sparse.csr_array(own_load.T @ _scaled(cost_per_toll / most, on_arc)),
            money=float(1 / most),
        )

    def __len__(self) -> int:
        return len(self.link)

    def gradients(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        """The tolls that one unit of each goal's multiplier brings about: (4.1)."""
        priced = jacobian if self.pricing is None else jacobian @ self.pricing.T
        return sparse.csr_array(priced @ self.conversion.T)

    def exempt_loads(self, size: int) -> sparse.csr_array | None:
        """Loads × loads: the part of each load that exempt classes make, if there are any."""
        index = self.index
        exempt = np.repeat(index.of_layers("exempt"), len(index.totals))
        if not exempt.any():
            return None
        rows = index.loading[exempt]
        rows.resize(rows.shape[0], size)
        return sparse.csr_array(rows.T @ selection(index.by_layer.ravel()[exempt], size))

    def unsteerable(self, pattern: sparse.csr_array, gradients: sparse.csr_array) -> Flags:
        """The goals that tell classes apart which pay the same toll."""
        index, found = self.index, np.zeros(pattern.shape[0], bool)
        if index.classes and not index.toll_groups:
            return np.asarray(pattern[:, index.by_layer.ravel()].sum(axis=1) > 0)
        units = _toll_units(index)
        for first, *others in index.toll_groups.values():
            wanted = units[first] * gradients[:, index.by_layer[first]]
            for k in others:
                difference = abs(units[k] * gradients[:, index.by_layer[k]] - wanted).sum(axis=1)
                found |= difference > SAME * abs(wanted).sum(axis=1)
        return found


def _toll_units(index: Index) -> Floats:
    """How many times the toll for one car each layer's vehicles pay, by (4.1).

    With tolls by class a vehicle pays for its car equivalents, and otherwise all pay alike. The
    share of a passenger in the flow already allows for the size of the class.
    """
    return np.array([c.pce if index.tolls_by_class or not c.drives else 1.0 for c in index.layers])


def _scaled(factor: Floats, rows: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(factor) @ rows)
