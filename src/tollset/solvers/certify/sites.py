"""An equilibrium's sums by period, mode, class and site.

After the sites that the index has comes one for the trip itself. It holds the trips, and what lies
on no road: rides at a cost by pair, fares, and tolls on routes.
"""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, totals
from tollset.network.delays import preload_of
from tollset.network.sums import TRACE, Label, Sums
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import TARIFFS
from tollset.solvers.problem import figures
from tollset.solvers.problem.solution import Equilibrium


def layer_labels(s: Supernetwork, period: Ints, layer: Ints) -> dict[str, Label]:
    return {
        "period": Label(period, s.index.periods),
        "mode": Label.of(layer, (own.mode for own in s.index.layers)),
        "class": Label.of(layer, (own.user_class for own in s.index.layers)),
    }


def _shape(s: Supernetwork) -> tuple[int, int, int]:
    return len(s.index.layers), len(s.index.periods), len(s.index.sites) + 1


def site_labels(s: Supernetwork) -> dict[str, Label]:
    layer, period, site = np.indices(_shape(s), np.int32).reshape(3, -1)
    return layer_labels(s, period, layer) | {"site": Label(site, range(_shape(s)[2]))}


def on_rows(s: Supernetwork, at_places: Floats | float, of_trips: Floats | float = 0.0) -> Floats:
    """From values by layer and place, and by layer and period."""
    rows = np.empty(_shape(s))
    rows[..., :-1] = np.broadcast_to(at_places, s.index.by_layer.shape).reshape(*_shape(s)[:2], -1)
    rows[..., -1] = of_trips
    return rows.ravel()


def spending(state: Equilibrium) -> Sums:
    """What travellers spend. `charged` is all money that changes hands in tolls and subsidies."""
    s, costs, flow = state.supernetwork, state.costs, state.flow
    index, legs, (layers, periods, _) = s.index, s.legs, _shape(s)
    vehicles, value = index.travellers(flow), s.value_of_time[:, None]

    def by_copy(layer: Ints, period: Ints, values: Floats) -> Floats:
        return totals(layer * periods + period, values, layers * periods).reshape(layers, periods)

    riders = s.public_trips(flow) if index.passengers else np.zeros(len(legs))

    def of_riders(each: Floats | float | None) -> Floats:
        spent = riders * np.nan_to_num(0.0 if each is None else each, posinf=0)
        return by_copy(legs.layer + min(index.passengers, default=0), legs.period, spent)

    routes, on_routes = s.routes, np.zeros((2, layers, periods))
    if routes is not None:
        paid = (state.toll * (s.toll_points.payers @ flow))[index.route_tolls]
        on_routes[:] = [
            by_copy(s.class_of(routes), s.period_of(routes), p) for p in (paid, abs(paid))
        ]
    tolls = index.felt(state.toll_cost) * value * vehicles
    existing = index.felt(s.transfers) * value * vehicles
    time, fares = index.felt(costs.time(flow)) * vehicles, of_riders(s.fare) * value
    length = index.vector(index.links, s.roads.length)[index.totals]
    driving = by_copy(legs.layer, legs.period, s.leg_trips(flow) - riders)
    found = {
        "trips": on_rows(s, 0.0, driving + of_riders(1.0)),
        "public_trips": on_rows(s, 0.0, of_riders(1.0)),
        "total_cost": on_rows(
            s,
            index.felt(costs.resource_cost(flow)) * flow[index.by_layer],
            of_riders(s.public_cost) * index.of_layers("pce")[:, None],
        ),
        "total_time": on_rows(s, time, of_riders(s.public_cost)),
        "total_distance": on_rows(s, vehicles * length),
    }
    if not index.passengers:
        del found["public_trips"]
    if units := s.travellers.units:
        found["vehicle_hours"] = on_rows(s, units.hours * time * index.of_layers("drives")[:, None])
    found["revenue"] = on_rows(s, tolls + _capped_revenue(state), on_routes[0])
    if index.passengers:
        found["fare_revenue"] = on_rows(s, 0.0, fares)
    found["transfers"] = on_rows(s, tolls + existing, on_routes[0] + fares)
    found["charged"] = on_rows(s, abs(tolls) + existing, on_routes[1])
    return Sums(site_labels(s), found)


def _capped_revenue(state: Equilibrium) -> Floats | float:
    """By layer and place: the caps that are paid, at the tolls that they stand for."""
    s, routes = state.supernetwork, state.routes
    if not s.travellers.trip_cap:
        return 0.0
    capped = routes.select(routes.costs(s.cap_revenue) * routes.flow > 0)
    passages = sparse.diags_array(capped.flow) @ capped.incidence() @ s.toll_points.passing.T
    keys = s.class_of(capped) << 32 | s.leg_of(capped.pair, s.period_of(capped))
    keys, group = np.unique(keys, return_inverse=True)
    paid = totals(group, capped.flow * capped.costs(s.cap_revenue))
    shares, found = (
        figures.capped_payments(state, group, passages, paid).tocoo(),
        np.zeros(s.index.by_layer.shape),
    )
    np.add.at(found, (keys[shares.row] >> 32, s.toll_points.site[shares.col]), shares.data)
    return found


def traffic(
    s: Supernetwork, toll: Floats, flow: Floats, goal_flow: Floats, cost: Floats, delay: Floats
) -> Sums:
    """The flows, and the means of the roads' own figures. All but `toll` are by load.

    `toll` is the price that the average payer is shown, and `paid` what a class pays of it.
    """
    index, share = s.index, s.index.of_layers("road_share")[:, None]
    vehicles, in_cars = index.travellers(flow), flow[index.by_layer] * share
    posted, is_payer = np.zeros(index.by_layer.shape), np.zeros(index.by_layer.shape, bool)
    for points, layers in zip(index.by_group, index.payers, strict=True):
        posted[layers] = toll[points]
        # Passengers count among the payers only where they are charged.
        is_payer[layers] = (toll[points] != 0) | index.layers[layers[0]].drives
    pays = index.of_layers("pays")[:, None]
    # With classes, a turn's penalty lies on the loads of each.
    penalties = np.broadcast_to(s.penalties, index.by_layer.shape)[0] if index.classes else 0.0

    def of_links(values: Floats) -> tuple[Floats, float]:
        return index.vector(index.links, values)[index.totals], 1.0

    means = {
        "cost": (cost[index.totals] + penalties, in_cars + TRACE),
        "toll": (posted, (vehicles * pays + TRACE) * is_payer),
        "queue_delay": (delay[index.totals], in_cars + TRACE),
        "capacity": of_links(s.roads.capacity),
        "preload": of_links(preload_of(s.roads.delay)),
        "felt": (index.felt(cost), vehicles + TRACE),
        "paid": ((posted * pays)[index.first_alike], vehicles + TRACE),
    }
    found = {"flow": in_cars, "goal_flow": goal_flow[index.by_layer] * share, "vehicles": vehicles}
    if s.travellers.trip_cap:
        found["capped"] = vehicles * (index.of_layers("tariff") == TARIFFS[1])[:, None]
    found |= {name: values for name, (values, _) in means.items()}
    weights = {name: on_rows(s, weight) for name, (_, weight) in means.items()}
    return Sums(site_labels(s), {name: on_rows(s, own) for name, own in found.items()}, weights)
