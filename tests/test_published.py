"""The published results that docs/validation.md lists, with their sources."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tollset
from tollset import Study, leader, policies

# The ten-link instance of Rey (2020): each road's ends, capacity, time and cost for one direction.
NEW_ROADS = {
    (7, 16): (10881.2, 3, 750),
    (19, 22): (13747.1, 1, 825),
    (11, 15): (8601.72, 1, 900),
    (9, 11): (18400.8, 2, 975),
    (13, 14): (9839.95, 1, 1050),
}


def both_ways(roads):
    return roads | {(j, i): value for (i, j), value in roads.items()}


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_best_known_flows(data, name):
    result = Study(tollset.read_network(data / name)).solve(gap=1e-13)
    published = np.loadtxt(data / name / f"{name}_flow.tntp", skiprows=1)
    assert result.links.flow.to_numpy() == approx(published[:, 2], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "beckmann"),
    [
        ("SiouxFalls", {}, 4_231_335.28710744),
        ("Barcelona", {}, 1_265_654.92203176),
        ("Winnipeg", {}, 827_911.494629963),
        ("Chicago-Sketch", {"toll_factor": 0.02, "distance_factor": 0.04}, 17_313_018.7387477),
    ],
)
def test_beckmann_objectives(data, name, options, beckmann):
    result = Study(tollset.read_network(data / name, **options)).solve(gap=1e-12)
    assert result.summary["beckmann"] == approx(beckmann, rel=1e-12)


def test_hearn_and_ramanas_tolls(nine):
    optimum = nine.equilibrium()
    assert optimum.summary["total_cost"] == approx(2253.918, abs=1e-3)
    assert nine.tolls(optimum, "marginal_cost").summary["revenue"] == approx(1493.5, rel=1e-4)
    assert nine.tolls(optimum, "min_revenue").summary["revenue"] == approx(887.57, rel=1e-4)
    assert nine.tolls(optimum, "min_max_toll").summary["max_toll"] == approx(8, rel=1e-4)
    assert nine.tolls(optimum, "min_booths").summary["booths"] == 5


def least_sum_of_link_times(network):
    study = Study(network)
    m = study.model
    m.policy.limits = policies.bounds(m, 0, 1000)
    return study.solve(leader.minimise(sum(m.cost.values()))).summary


def test_macmpec_tap_09():
    summary = least_sum_of_link_times(tollset.example("ninenode"))
    assert summary["objective_values"][0] == approx(109.131, abs=1e-3) and summary["proven_optimal"]


def test_macmpec_tap_15():
    further = {
        "from": [2, 10, 10, 14, 14, 12, 12, 6, 8, 13, 13, 13, 8, 15, 15],
        "to": [14, 14, 12, 6, 12, 8, 13, 13, 13, 8, 15, 11, 15, 4, 11],
        "free_time": [2, 5, 3, 5, 4, 3, 2, 7, 8, 5, 3, 9, 7, 5, 6],
        "capacity": [22, 43, 32, 52, 41, 35, 21, 36, 42, 31, 23, 26, 37, 26, 42],
    }
    links = pd.concat([tollset.example("ninenode").links[list(further)], pd.DataFrame(further)])
    trips = {1: (10, 20, 12), 2: (22, 24, 10), 10: (12, 16, 21)}
    demand = {(o, d): q for o in trips for d, q in zip((3, 4, 11), trips[o], strict=True)}
    network = tollset.read_network(links.reset_index(drop=True), demand=demand, through_zones=True)
    summary = least_sum_of_link_times(network)
    assert summary["objective_values"][0] == approx(184.295, abs=1e-3) and summary["proven_optimal"]


@pytest.fixture
def in_thousands(sioux_falls):
    """The variant of Sioux Falls that the literature on network design uses."""
    links = sioux_falls.links[["from", "to", "free_time", "capacity"]].copy()
    links["capacity"] = (links.capacity / 1000).round(4)
    changed = {(10, 16): (5, 5.1335), (15, 19): (4, 15.6508), (15, 22): (4, 10.315)}
    for ends, values in both_ways(changed).items():
        links.loc[sioux_falls.link(ends), ["free_time", "capacity"]] = values
    trips = sioux_falls.trips.set_index(["origin", "destination"]).volume * 0.0011
    return links, trips.to_dict()


def test_macmpec_siouxfls(in_thousands):
    links, trips = in_thousands
    demand = both_ways({(o, d): volume for (o, d), volume in trips.items() if o < d})
    study = Study(tollset.read_network(links, demand=demand, through_zones=True))
    m, sites = study.model, [(4, 5), (4, 11), (10, 15)]
    lower, upper = (dict(zip(sites, side, strict=True)) for side in ((38, 50, 34), (45, 55, 38)))
    m.policy.sites, m.policy.limits = policies.tollable(m, sites), policies.bounds(m, lower, upper)
    # That model counts a hundredth of each toll, once for each of 23 destinations.
    revenue = study.solve("max_operator_revenue").summary["revenue"]
    assert 0.23 * revenue == approx(208.258, abs=2e-3)
    times = study.solve(leader.minimise(sum(m.cost.values()))).links.cost.sum()
    assert times == approx(979.386, abs=2e-3)


@pytest.mark.slow
def test_widening_ten_links(in_thousands):
    links, trips = in_thousands
    links["free_time"] /= 100
    network = tollset.read_network(links, demand=trips | {(16, 9): 1.64}, through_zones=True)
    price = both_ways({(6, 8): 26, (7, 8): 40, (9, 10): 25, (10, 16): 48, (13, 24): 34})
    study = Study(network)
    m = study.model
    m.actions.widen = widen = leader.investment(m, 25, list(price))
    expense = sum(0.001 * k * widen.added[network.link(a)] ** 2 for a, k in price.items())
    result = study.solve(leader.minimise(sum(m.flow[a] * m.cost[a] for a in m.links) + expense))
    assert result.summary["objective_values"][0] == approx(80.74, abs=0.005)


@pytest.mark.slow
def test_building_ten_links(sioux_falls):
    links, costs = sioux_falls.links, {}
    for (i, j), (capacity, time, cost) in both_ways(NEW_ROADS).items():
        links.loc[f"{i}-{j}", ["from", "to", "capacity", "free_time"]] = [i, j, capacity, time]
        costs[f"{i}-{j}"] = cost
    study = Study(sioux_falls.with_links(links))
    study.model.actions.build = leader.candidates(study.model, costs, sum(costs.values()) / 4)
    summary = study.solve().summary
    assert summary["total_cost"] == approx(6_227_900, abs=100) and summary["proven_optimal"]


@pytest.mark.slow
def test_ten_chosen_sites(sioux_falls):
    study = Study(sioux_falls)
    study.model.policy.sites = policies.at_most(study.model, 10)
    summary = study.solve("min_total_cost").summary
    assert summary["booths"] == 10 and summary["total_cost"] <= 7_265_672
