"""An answer's tables, as plain columns. The command line writes them without loading pandas."""

from typing import Any

import numpy as np

from tollset.solvers.answer import Answer

Columns = dict[str, Any]
HISTORY = (
    "stage",
    "round",
    "seconds",
    "gap",
    "violation",
    "routes",
    "cuts",
    "lower_bound",
    "upper_bound",
)


def links(answer: Answer) -> Columns:
    network = answer.costs.network
    tails, heads = network.ends()
    return {
        "link": network.link_ids,
        "from": tails,
        "to": heads,
        "flow": answer.flow,
        "cost": answer.costs.cost(answer.flow),
        "toll": answer.toll,
        "goal_flow": answer.goal_flow,
        "queue_delay": answer.queue_multipliers @ answer.goals.functions.jacobian(answer.goal_flow),
        "capacity": network.capacity,
    }


def goals(answer: Answer) -> Columns:
    stated, tolerance = answer.goals, answer.accuracy.violation
    values = stated.functions.values(answer.flow)
    at_lower, at_upper = stated.adjusted(answer.adjustment).tight(values, tolerance)
    nearer_upper = abs(values - stated.upper) <= abs(values - stated.lower)
    return {
        "goal": stated.names,
        "value": values,
        "limit": np.where(nearer_upper, stated.upper, stated.lower),
        "multiplier": answer.multipliers,
        "adjustment": answer.adjustment,
        "sense": np.where(
            stated.lower == stated.upper, "equal", np.where(nearer_upper, "at most", "at least")
        ),
        "weight": stated.weight,
        "tight": at_lower | at_upper,
        "met": abs(stated.excess(values)) <= tolerance * stated.scale,
    }


def contributions(answer: Answer) -> Columns:
    """Each toll, split into β_k ∂g_k/∂f_a by (4.1). What no goal accounts for is "free"."""
    stated, ids = answer.goals, answer.costs.network.link_ids
    entries = stated.functions.jacobian(answer.goal_flow).tocoo()
    shares = answer.multipliers[entries.row] * entries.data
    rest = answer.toll - np.bincount(entries.col, shares, len(ids))
    rows = [
        (a, stated.names[k], s)
        for a, k, s in zip(entries.col, entries.row, shares, strict=True)
        if s
    ]
    rows += [(a, "free", rest[a]) for a in np.flatnonzero(abs(rest) > 1e-8)]
    rows.sort(key=lambda row: row[0])
    return {
        "link": [ids[row[0]] for row in rows],
        "goal": [row[1] for row in rows],
        "toll": np.array([row[2] for row in rows], float),
    }


def routes(answer: Answer) -> Columns:
    network, used = answer.costs.network, answer.routes.select(answer.routes.flow > 0)
    zones, ids = network.zones.ids, np.array(network.link_ids, object)
    return {
        "origin": [zones[z] for z in network.demand.origin[used.pair]],
        "destination": [zones[z] for z in network.demand.destination[used.pair]],
        "links": [tuple(ids[used[r]]) for r in range(len(used))],
        "flow": used.flow,
        "cost": used.costs(answer.costs.cost(answer.flow)),
        "toll": used.costs(answer.toll),
    }


def history(answer: Answer) -> Columns:
    return {name: [record.get(name) for record in answer.history] for name in HISTORY}
