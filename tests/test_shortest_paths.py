from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from truth import least_costs, random_network, simple_routes

import tollset
from tollset.network.paths import hierarchy, kernels, trees
from tollset.network.paths.differences import (
    KnownDifferences,
    detours,
    differences,
    independent_parts,
    is_clearly_one_part,
)
from tollset.network.paths.shortest import RouteFinder, all_routes, reweight
from tollset.network.supernetwork.steps import build
from tollset.network.supernetwork.travellers import Travellers

seeds = st.integers(0, 10**6)


@given(seeds)
def test_repeated_searches_match_enumeration_for_costs_of_any_sign(seed):
    network, random = random_network(seed), np.random.default_rng(seed)
    finder, count = RouteFinder(network.graph), len(network.tail)
    for low in 0, 0, -0.3, 0, -3:
        cost = random.uniform(low, 5, count) * (random.random(count) > 0.2)
        cheapest = finder.search(cost)
        assert cheapest.least == pytest.approx(least_costs(network, cost), abs=1e-9)
        traced = cheapest.trace(np.arange(len(network.demand)))
        assert traced.costs(cost) == pytest.approx(cheapest.least, abs=1e-9)


@given(seeds)
def test_without_enumeration_negative_cycles_still_give_a_true_bound(seed):
    network = random_network(seed)
    cost = np.random.default_rng(seed).uniform(-3, 5, len(network.tail))
    cheapest = RouteFinder(network.graph).search(cost, enumerate_if_needed=False)
    demand = network.demand.volume
    assert cheapest.total(demand) <= least_costs(network, cost) @ demand + 1e-9
    for cycle in reweight(network.graph, cost).cycles:
        assert cost[cycle].sum() < 0
        assert (network.head[cycle] == np.roll(network.tail[cycle], -1)).all()


@given(seeds, st.sampled_from([1, 2, 4]))
def test_pairs_are_one_part_if_shared_links_join_them_all(seed, count):
    network = random_network(seed, nodes=9)
    routes = all_routes(network.graph)
    luck = np.random.default_rng(seed).random((count, len(routes)))
    routes = routes.select(np.isin(np.arange(len(routes)), [routes.lowest(own) for own in luck]))
    used = sparse.csr_array((np.ones(len(routes)), (routes.pair, np.arange(len(routes)))))
    used = used @ routes.incidence()
    parts = connected_components((used @ used.T).toarray())[0]
    links = np.arange(len(network.tail)), len(network.tail)
    assert independent_parts(routes, *links)[0].max() + 1 == parts
    assert parts == 1 or not is_clearly_one_part(routes, *links)


@given(seeds)
def test_all_routes_are_those_of_networkx(seed):
    network = random_network(seed)
    routes = all_routes(network.graph)
    ours = sorted((routes.pair[r], routes[r].tolist()) for r in range(len(routes)))
    assert ours == sorted((w, r) for w, found in enumerate(simple_routes(network)) for r in found)


@given(seeds)
def test_detours_add_up_to_the_whole_difference(seed):
    routes = all_routes(random_network(seed).graph)
    every, first = np.arange(len(routes)), routes.pair_start[routes.pair]
    parts = detours(routes, every, routes, first)
    total = np.zeros((len(routes), routes.graph.arc_count))
    np.add.at(total, parts.owner, differences(routes, routes, parts.spans).toarray())
    whole = routes.incidence().toarray()
    assert (total == whole - whole[first]).all()


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(kernels, "THREAD_WORTHY", 0)
    found = []
    for threads in 1, 3:
        monkeypatch.setattr(kernels, "thread_count", lambda threads=threads: threads)
        study = tollset.Study(tollset.example("town"))
        study.model.goals.cap = tollset.goals.volume_capacity(study.model, 1.3)
        found.append(study.solve().links[["flow", "toll"]])
    assert found[0].equals(found[1])


@given(seeds, st.sampled_from([(0, 1, 2), (0,), (0, 0, 0.1, 0.2, 0.3), (0, 1e-17, 1, 1e9)]))
def test_several_batches_of_origins_match_dijkstra_where_cycles_cost_nothing(seed, sizes):
    network, random = tollset.example("town"), np.random.default_rng(seed)
    graph, demand, size = network.graph, network.demand, len(network.node_ids)
    assert graph.origin_count > trees.LEAST_BATCH
    cost = random.choice(sizes, len(network.tail)).astype(float)
    ends = network.tail.astype(np.int32), network.head.astype(np.int32)
    distance = dijkstra(sparse.csr_array((cost + 1e-300, ends), (size, size)))
    first, last = (network.zones.node[zones] for zones in (demand.origin, demand.destination))
    with patch.object(trees, "CACHED_LABELS", 0):
        cheapest = RouteFinder(graph).search(cost)
        routes = cheapest.trace(np.arange(len(demand)))
    assert cheapest.least == pytest.approx(distance[first, last])
    assert routes.costs(cost) == pytest.approx(cheapest.least, rel=1e-13, abs=0)
    for r in range(0, len(routes), 17):
        nodes = [first[r], *network.head[routes[r]]]
        assert (network.tail[routes[r]] == nodes[:-1]).all() and len(set(nodes)) == len(nodes)


def test_each_mode_gives_its_own_cheapest_route_if_that_beats_the_bound():
    network, random = tollset.example("ninenode"), np.random.default_rng(0)
    graph = build(network, Travellers(modes=tollset.Modes(theta=1))).graph
    cost, every = random.uniform(1, 5, graph.load_count), all_routes(graph)
    mode = every.arcs[every.start[1:] - 1] - graph.road_count
    least = np.array([every.costs(cost)[mode == k].min() for k in range(graph.choice_count)])
    bound = np.full(graph.pair_count, np.median(least))
    found = RouteFinder(graph).search(cost).each_choice(np.arange(graph.pair_count), bound)
    assert found.costs(cost) == pytest.approx(least[least < bound[0]])


@given(seeds)
def test_rows_that_are_taken_over_are_the_differences_of_their_routes(seed):
    routes, random = all_routes(random_network(seed).graph), np.random.default_rng(seed)
    known, incidence = KnownDifferences(), routes.incidence().toarray()
    for _ in range(3):
        left = random.permutation(np.arange(1, len(routes)))[: len(routes) // 2]
        assert (known.between(routes, left, 0 * left) == incidence[left] - incidence[0]).all()


@given(seeds)
def test_a_network_with_hubs_matches_dijkstra(seed):
    """A toll road's entries each reach every exit, so they are left to the end of the order."""
    random, size = np.random.default_rng(seed), 2 * hierarchy.HUB_DEGREE
    ring = [(a, (a + 1) % size) for a in range(size)]
    spokes = [(hub, a) for hub in range(size, size + 3) for a in range(size)]
    tail, head = np.array([*ring, *spokes, *((a, hub) for hub, a in spokes)], np.int32).T
    cost = random.uniform(0.1, np.where(np.maximum(tail, head) < size, 1, 9))
    links = pd.DataFrame({"from": tail, "to": head, "capacity": 1, "free_time": cost})
    pairs = [(a, (a + 40) % size) for a in range(size)]
    network = tollset.read_network(links, demand=dict.fromkeys(pairs, 1), through_zones=True)
    with patch.object(trees, "CACHED_LABELS", 0):
        least = RouteFinder(network.graph).search(cost).least
    distance = dijkstra(sparse.csr_array((cost, (tail, head))))
    ends = network.trips
    assert least == pytest.approx(distance[ends.origin, ends.destination])
