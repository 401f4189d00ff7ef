"""The split of greatest entropy, against one over every simple route."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from truth import incidence, least_costs, linear

import tollset
from tollset import Study, goals


def lattice(seed):
    """A two-way grid with few distinct costs, so that routes tie. Some links cost nothing."""
    random = np.random.default_rng(seed)
    steps = [(n, n + 1) for n in range(9) if n % 3 < 2] + [(n, n + 3) for n in range(6)]
    time = np.tile(random.choice([0, 1, 1, 1], len(steps)), 2)
    links = pd.DataFrame(steps + [(j, i) for i, j in steps], columns=["from", "to"])
    links = links.assign(free_time=time, capacity=10, b=1, power=1)
    demand = {pair: random.uniform(5, 20) for pair in [(0, 8), (0, 5), (2, 6), (1, 7), (8, 0)]}
    return tollset.read_network(links, demand=demand)


def by_proportional_fitting(network, flow, price):
    """Route flows, scaled in turn to meet each link's flow and each pair's demand."""
    delta, gamma = incidence(network)
    usable = (delta @ price <= gamma @ least_costs(network, price) + 1e-7) & (
        delta @ (flow == 0) == 0
    )
    rows = np.hstack([delta, gamma])[usable].T.astype(bool)
    h, wanted = np.ones(usable.sum()), np.append(flow, network.demand.volume)
    for _ in range(1500):
        for row, total in zip(rows[wanted > 0], wanted[wanted > 0], strict=True):
            h[row] *= total / h[row].sum()
        if abs(rows @ h - wanted).max() < 1e-6:
            break
    return (gamma[usable].T * h) @ delta[usable], abs(rows @ h - wanted).max()


@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_each_pair_passes_each_toll_as_if_all_routes_were_listed(seed):
    study = Study(network := lattice(seed))
    study.model.goals.optimum = goals.system_optimum(study.model)
    result = study.solve("marginal_cost", gap=1e-13)
    links = result.links
    price = (links.cost + links.toll).to_numpy()
    expected, error = by_proportional_fitting(network, links.flow.to_numpy(), price)
    zones, demand, found = network.zones.ids, network.demand, result.who_pays()
    pairs = [(zones[o], zones[d]) for o, d in zip(demand.origin, demand.destination, strict=True)]
    passes = np.zeros_like(expected)
    for row in found.payments.itertuples():
        passes[pairs.index((row.origin, row.destination)), network.position(row.link)] = row.flow
    tolled = links.toll.to_numpy() > 1e-5
    # Fitting is slow where a cheapest route must stay empty, and knows its own error.
    assert passes[:, tolled] == approx(expected[:, tolled], abs=1e-4 + 10 * error)
    assert found.pairs.tolls_paid.to_numpy() == approx(passes @ links.toll.to_numpy(), abs=1e-4)


def test_more_routes_than_could_ever_be_listed():
    """Two origins merge before 60 pairs of parallel roads, and share each in proportion."""
    ladder = [(n, n + 1, time, 1) for n in range(60) for time in (1, 3)]
    study = Study(linear([*ladder, (-1, 0, 1, 0), (-2, 0, 1, 0)], {(-1, 60): 6, (-2, 60): 4}))
    study.model.goals.cap = goals.capacity(study.model, {61: 5})
    payments = study.solve().who_pays().payments
    assert payments.set_index("origin").flow.to_dict() == approx({-1: 3, -2: 2}, abs=1e-5)


def test_trips_end_at_any_node_of_their_zone():
    nodes = pd.DataFrame({"node_id": [1, 2, 3, 4, 5], "zone_id": [1, 2, None, 3, 3]})
    roads = [(1, 3, 1, 0), (2, 3, 1, 0), (3, 4, 1, 1), (3, 5, 3, 1)]
    study = Study(linear(roads, {(1, 3): 6, (2, 3): 4}, nodes=nodes))
    study.model.goals.cap = goals.capacity(study.model, {3: 5})
    payments = study.solve().who_pays().payments
    assert payments.set_index("origin").flow.to_dict() == approx({1: 3, 2: 2}, abs=1e-5)
