"""The tolls that can be set, and how they turn into costs for those who pay them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints
from tollset.network.supernetwork.travellers import UserClass


@dataclass(frozen=True, eq=False)
class TollPoints:
    """A point is a link, a class on a link, or a listed route. The other two fields are then -1.

    charge      loads × points: the cost of one unit of toll
    payers      points × loads: the vehicles that pay
    conversion  points × loads: the tolls that charge a given price, if any do
    pricing     loads × loads: the price that travellers pay for a goal's gradient, where tolls in
                money make the two differ. A multiplier times `money` is then in money.
    """

    link: Ints
    layer: Ints
    route: Ints
    charge: sparse.csr_array
    payers: sparse.csr_array
    conversion: sparse.csr_array
    pricing: sparse.csr_array | None = None
    money: float = 1.0

    def __len__(self) -> int:
        return len(self.link)

    def gradients(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        """The tolls that one unit of each goal's multiplier brings about: (4.1)."""
        priced = jacobian if self.pricing is None else jacobian @ self.pricing.T
        return sparse.csr_array(priced @ self.conversion.T)


def toll_points(
    links: int,
    loads: int,
    classes: Sequence[UserClass],
    class_rows: sparse.csr_array | None,
    by_class: bool,
    listed: bool,
) -> TollPoints:
    if class_rows is None:
        point = np.arange(loads if listed else links)
        same = sparse.eye_array(len(point), loads, format="csr")
        link, route = np.where(point < links, point, -1), np.maximum(point - links, -1)
        return TollPoints(link, np.full(len(point), -1), route, same.T.tocsr(), same, same)

    layer, link = np.divmod(np.arange(len(classes) * links), links)
    value_of_time = np.array([c.value_of_time for c in classes], float)[layer]
    pce = np.array([c.pce for c in classes], float)[layer]
    pays = np.array([not c.exempt for c in classes])[layer]
    on_arc = class_rows.copy()
    on_arc.resize(len(link), loads)
    own_load = sparse.eye_array(len(link), loads, k=links, format="csr")

    def scaled(factor: Floats, rows: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(factor) @ rows)

    # By class a vehicle pays for its car equivalents, and otherwise all vehicles pay alike.
    cost_per_toll = pays * (pce if by_class else 1) / value_of_time
    pricing = sparse.csr_array(own_load.T @ scaled(cost_per_toll / cost_per_toll.max(), on_arc))
    points = TollPoints(
        link=link[pays],
        layer=layer[pays],
        route=np.full(pays.sum(), -1),
        charge=scaled(1 / value_of_time, own_load)[pays].T.tocsr(),
        payers=scaled(1 / pce, own_load)[pays],
        conversion=scaled(value_of_time, on_arc)[pays],
        pricing=None
        if np.allclose(cost_per_toll, cost_per_toll.max(), rtol=1e-14, atol=0)
        else pricing,
        money=float(1 / cost_per_toll.max()),
    )
    if by_class:
        return points
    merge = sparse.csr_array(sparse.eye_array(links, format="csr")[points.link])
    none = np.full(links, -1)
    return replace(
        points,
        link=np.arange(links),
        layer=none,
        route=none,
        charge=points.charge @ merge,
        payers=sparse.csr_array(merge.T @ points.payers),
        conversion=points.conversion[:links],
    )
