"""Turns and area charges, held to a program over enumerated routes."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from truth import linear, random_network

import tollset
from tollset import InputError, RouteChoice, Study, Turn, UserClass, goals, policies


class Case:
    """A seeded network with penalties, bans and two areas, and every route that repeats no link."""

    def __init__(self, seed):
        plain, random = random_network(seed, nodes=4), np.random.default_rng(seed)
        links = plain.links
        turns = [(a, b) for a in links.index for b in links.index[links["from"] == links.to[a]]]
        listed = [turns[i] for i in random.choice(len(turns), len(turns) // 2, replace=False)]
        # The ring stays open, so every trip has a route.
        self.penalty = {
            turn: np.inf if max(turn) > 4 and random.random() < 0.6 else random.choice([0, 1, 4.5])
            for turn in listed
        }
        table = pd.DataFrame(listed, columns=["from_link", "to_link"])
        table["penalty"] = list(self.penalty.values())
        self.network = tollset.read_network(links, demand=plain.trips, turns=table)
        self.areas = {name: random.choice(links.index, 4, replace=False).tolist() for name in "AB"}
        graph = nx.DiGraph(turn for turn in turns if self.penalty.get(turn, 0) < np.inf)
        self.routes = []
        for origin, destination, _ in plain.trips.itertuples(index=False):
            ends = [("start", a) for a in links.index[links["from"] == origin]]
            ends += [(a, "end") for a in links.index[links.to == destination]]
            paths = nx.all_simple_paths(nx.DiGraph([*graph.edges, *ends]), "start", "end", cutoff=7)
            self.routes.append([path[1:-1] for path in paths])

    def uses(self, route, site):
        if isinstance(site, Turn):
            return (site.from_link, site.to_link) in pairwise(route)
        return bool(set(route) & set(self.areas.get(site, [site])))

    def extra(self, route, tolls):
        paid = sum(toll for site, toll in tolls.items() if self.uses(route, site))
        return paid + sum(self.penalty.get(turn, 0) for turn in pairwise(route))

    def flows(self, tolls=None, limits=None):
        """Link flows from Beckmann's program over all routes."""
        m, links = pyo.ConcreteModel(), self.network.links
        routes = [(w, route) for w, own in enumerate(self.routes) for route in own]
        m.h, m.f = (
            pyo.Var(range(len(routes)), bounds=(0, None)),
            pyo.Var(links.index, bounds=(0, None)),
        )
        m.rows = pyo.ConstraintList()

        def at(site):
            return sum(m.h[r] for r, (_, route) in enumerate(routes) if self.uses(route, site))

        for w, volume in enumerate(self.network.demand.volume):
            m.rows.add(sum(m.h[r] for r, (own, _) in enumerate(routes) if own == w) == volume)
        for a in links.index:
            m.rows.add(m.f[a] == at(a))
        for site, limit in (limits or {}).items():
            m.rows.add(at(site) <= limit)
        areas = sum(
            t.free_time
            * (m.f[a] + t.b * t.capacity * (m.f[a] / t.capacity) ** (t.power + 1) / (t.power + 1))
            for a, t in links.iterrows()
        )
        extras = sum(m.h[r] * self.extra(route, tolls or {}) for r, (_, route) in enumerate(routes))
        m.objective = pyo.Objective(expr=areas + extras)
        assert tollset.Solver("ipopt").solve(m) == "optimal"
        return [m.f[a].value for a in links.index]

    def gap(self, result):
        """The excess cost of the result's routes over the cheapest that were enumerated."""
        tolls = result.links.toll.to_dict() | result.areas.toll.to_dict()
        tolls |= {Turn(t.from_link, t.to_link): t.toll for t in result.turns.itertuples()}
        cost = result.links.cost.to_dict()

        def price(route):
            return sum(map(cost.get, route)) + self.extra(route, tolls)

        least = [min(map(price, own)) for own in self.routes] @ self.network.demand.volume
        return result.routes.flow @ result.routes.links.map(price) / least - 1


@pytest.mark.parametrize("seed", range(8))
def test_given_tolls_on_turns_and_areas(seed, tmp_path):
    case = Case(seed)
    study = Study(case.network, areas=case.areas)
    turn = Turn(*study.evaluate({}).turns.nlargest(1, "flow")[["from_link", "to_link"]].iloc[0])
    tolls = {"A": 3, "B": 1.5, turn: 2, 5: 1}
    result = study.evaluate(tolls)
    assert result.links.flow.tolist() == approx(case.flows(tolls), abs=2e-3)
    assert case.gap(result) == approx(0, abs=1e-8)
    paid = [sum(t for site, t in tolls.items() if case.uses(r, site)) for r in result.routes.links]
    assert result.summary["revenue"] == approx(result.routes.flow @ paid)
    assert result.who_pays().payments.revenue.sum() == approx(result.summary["revenue"])
    skims = result.skims()
    assert skims.trips @ skims.toll == approx(result.summary["revenue"])
    assert skims.trips @ skims.time == approx(result.summary["total_time"], rel=1e-6)
    result.save(tmp_path)
    assert tollset.load(tmp_path).verify() and tollset.load(tmp_path).turns.equals(result.turns)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("options", [{}, {"solver": "ipopt"}], ids=["native", "ipopt"])
def test_goals_on_turns_and_areas(seed, options):
    case = Case(seed)
    study = Study(case.network, areas=case.areas)
    free = study.evaluate({})
    row = free.turns.flow.idxmax()
    turn = Turn(free.turns.from_link[row].item(), free.turns.to_link[row].item())
    charged = study.evaluate({"A": 4, turn: 4})
    limits = {"A": charged.areas.flow["A"] + 0.1, turn: charged.turns.flow[row] + 0.1}
    study.model.goals.limit = goals.capacity(study.model, limits)
    result = study.solve(warm_start=False, **options)
    assert result.status == "solved" and not result.links.toll.any()
    assert result.links.flow.tolist() == approx(case.flows(limits=limits), abs=2e-3)
    assert case.gap(result) == approx(0, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_and_classes_with_turns_and_areas(seed):
    case = Case(seed)
    classes = [UserClass("a", 0.3), UserClass("b", 0.7)]
    results = []
    for travellers in {}, {"classes": classes}:
        study = Study(case.network, areas=case.areas, **travellers)
        study.model.goals.optimum = goals.system_optimum(study.model)
        results.append(study.solve())
        assert results[-1].status == "solved" and case.gap(results[-1]) == approx(0, abs=1e-7)
    assert results[1].summary["revenue"] == approx(
        results[0].summary["revenue"], rel=1e-4, abs=1e-4
    )


# Link 1 leads to node 2. The turn from it into link 2 is the short way, and links 3 to 5 a loop.
LOOP = [(1, 2, 1, 0), (2, 3, 1, 0), (2, 4, 1, 0), (4, 5, 1, 0), (5, 2, 1, 0)]


def with_turn(penalty, links=LOOP, **options):
    turns = pd.DataFrame({"from_link": [1], "to_link": [2], "penalty": [penalty]})
    return linear(links, {(1, 3): 10}, turns=turns, **options)


@pytest.mark.parametrize(
    "choice", [None, RouteChoice(), RouteChoice(1.0), RouteChoice(1.0, "generated")]
)
def test_a_route_passes_a_node_twice_to_avoid_a_ban(choice):
    result = Study(with_turn(np.inf), route_choice=choice).solve()
    assert result.routes.links.tolist() == [(1, 3, 4, 5, 2)] and result.verify()


def test_trips_that_a_ban_cuts_off_are_accounted_for():
    with pytest.raises(InputError, match="unreachable.*turns are banned"):
        with_turn(np.inf, LOOP[:2])
    assert with_turn(np.inf, LOOP[:2], drop_unreachable=True).demand.account.unreachable == 10


def test_turns_follow_their_links_through_edits():
    network = with_turn(2)
    assert network.with_links(network.links[::-1]).turns.equals(network.turns)
    assert Study(network.with_links(network.links[::-1])).solve().summary["total_cost"] == 40


def test_a_listed_turn_without_a_penalty_leaves_logit_choice_alone():
    for network in with_turn(0), linear(LOOP, {(1, 3): 10}):
        assert Study(network, route_choice=RouteChoice(0.1)).routes.links.tolist() == [(1, 2)]


def test_second_best_tolls_on_an_area_and_on_a_turn():
    """The centre costs 1 + f and the bypass 5 + f, so a toll of 2 gives the optimum."""
    rows = [(1, 2, 0.5, 0.5), (2, 3, 0.5, 0.5), (1, 3, 5, 1)]
    for site in "centre", Turn(1, 2):
        study = Study(with_turn(0, rows), areas={"centre": [1, 2]})
        study.model.policy.only = policies.tollable(study.model, [site])
        result = study.solve("min_total_cost")
        tolls = [result.areas.toll.sum(), result.turns.toll.sum(), result.links.toll.sum()]
        assert tolls == approx([2, 0, 0] if site == "centre" else [0, 2, 0], abs=1e-3)


def test_a_ceiling_binds_turns_whichever_is_stated_first():
    rows = [(1, 2, 0.5, 0.5), (2, 3, 0.5, 0.5), (1, 3, 5, 1)]
    for ceiling_first in False, True:
        study = Study(with_turn(0, rows))
        m = study.model
        if ceiling_first:
            m.policy.ceiling = policies.bounds(m, upper=1)
        m.goals.left = goals.capacity(m, {Turn(1, 2): 6})
        if not ceiling_first:
            m.policy.ceiling = policies.bounds(m, upper=1)
        result = study.solve()
        assert (result.status, result.turns.toll[0]) == ("tolls_insufficient", approx(1))


GMNS = {
    "link.csv": "link_id,from_node_id,to_node_id,directed,capacity,vdf_fftt,vdf_alpha,vdf_beta\n"
    "a,2,1,false,9,1,0,1\nb,2,3,true,9,1,0,1\nc,2,3,true,9,5,0,1\n",
    "demand.csv": "o_zone_id,d_zone_id,volume\n1,3,10",
}


def test_gmns_movements(read):
    movements = "mvmt_id,node_id,ib_link_id,ob_link_id,type,penalty\n1,2,a,c,left,30\n"
    network = read(GMNS | {"movement.csv": movements})
    turns = network.turns.set_index("to_link")
    assert turns.penalty.to_dict() == {"c": 0.5, "a": np.inf, "b": np.inf}
    assert set(turns.from_link) == {"a:back"} and "Set movements" in network.notes[0]
    partial = read({}, movements="partial")
    assert (partial.turns.penalty.tolist(), partial.notes) == ([0.5], ())
    assert read({}, movements="taplite").turns.penalty.tolist() == [np.inf]
    with pytest.raises(InputError, match="line 2: link b does not start where link c ends"):
        read({"movement.csv": movements.replace("a,c", "c,b")})


def test_taplite_bans_by_column(read):
    links = "from,to,capacity,free_time,restricted_turn_nodes,non_uturn_flag\n"
    links += "1,2,9,1,3;4,1\n2,3,9,1,,0\n2,4,9,1,,0\n2,1,9,1,,0\n1,3,9,9,,0\n"
    network = read({"links.csv": links, "demand.csv": GMNS["demand.csv"]})
    assert network.turns.to_numpy().tolist() == [[1, b, np.inf] for b in (2, 3, 4)]
