"""Small networks, and answers about them that owe nothing to tollset's algorithms."""

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.optimize import linprog

import tollset


def linear(links, demand, **options):
    """A network from rows (from, to, a, b) with the cost a + b f, and demand by pair."""
    table = pd.DataFrame(links, columns=["from", "to", "free_time", "slope"])
    table = table.assign(capacity=1, power=1, b=(table.slope / table.free_time).fillna(0))
    return tollset.read_network(table, demand=demand, **options)


def two_roads(demand=10):
    """Parallel links that cost 1 + f and 5 + f. Untolled, ten trips split 7 to 3."""
    return tollset.Study(linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): demand}))


def random_network(seed, nodes=6):
    """A two-way ring with chords, some of them parallel, and a few OD pairs."""
    random = np.random.default_rng(seed)
    ring = [(n, (n + 1) % nodes) for n in range(nodes)]
    chords = [tuple(random.choice(nodes, 2, replace=False)) for _ in range(nodes)]
    links = pd.DataFrame(ring + [(j, i) for i, j in ring] + chords, columns=["from", "to"])
    links = links.assign(
        free_time=random.uniform(1, 6, len(links)),
        capacity=random.uniform(5, 20, len(links)),
        b=random.uniform(0.2, 1, len(links)),
        power=random.choice([1, 2, 2.5, 4], len(links)),
    )
    pairs = [tuple(random.choice(nodes, 2, replace=False).tolist()) for _ in range(nodes)]
    return tollset.read_network(links, demand={pair: random.uniform(8, 30) for pair in pairs})


def add_random_goals(study, seed, nonlinear=False):
    """Goals that bind but can be met: they lie just above the system optimum."""
    random, m = np.random.default_rng(seed), study.model
    other = tollset.Study(study.network)
    free = other.solve().links
    other.model.goals.optimum = tollset.goals.system_optimum(other.model)
    best = other.solve().links
    between = best.flow + 0.3 * abs(free.flow - best.flow) + 0.01
    heavy = (free.flow - best.flow).nlargest(4).index.tolist()
    m.goals.caps = tollset.goals.capacity(m, between[heavy[:3]])
    weights = {a: random.uniform(0.5, 2) for a in heavy[1:]}
    m.goals.cordon = tollset.goals.total(
        m, weights, sum(w * between[a] for a, w in weights.items())
    )
    if nonlinear:
        limit = sum(between[a] ** 2 for a in heavy[2:])
        m.goals.curved = pyo.Constraint(expr=sum(m.flow[a] ** 2 for a in heavy[2:]) <= limit)
    return study


def simple_routes(network):
    """Every simple route as a list of link positions, by OD pair, from networkx."""
    graph = nx.MultiDiGraph()
    for a, ends in enumerate(zip(network.tail, network.head, strict=True)):
        graph.add_edge(*ends, key=a)
    pairs = zip(network.demand.origin, network.demand.destination, strict=True)
    return [
        [
            [a for _, _, a in path]
            for path in nx.all_simple_edge_paths(graph, origin, destination)
            if all(network.through[node] for node, _, _ in path[1:])
        ]
        for origin, destination in pairs
    ]


def incidence(network):
    """The paper's Δᵀ and Γ."""
    routes = [(w, route) for w, found in enumerate(simple_routes(network)) for route in found]
    delta = np.zeros((len(routes), len(network.tail)))
    gamma = np.zeros((len(routes), len(network.demand)))
    for r, (w, route) in enumerate(routes):
        delta[r, route], gamma[r, w] = 1, 1
    return delta, gamma


def least_costs(network, price):
    return np.array(
        [min(np.asarray(price)[r].sum() for r in found) for found in simple_routes(network)]
    )


def wardrop_gap(result):
    links, network = result.links, result.network
    price = (links.cost + links.toll).to_numpy()
    excess = price @ links.flow - least_costs(network, price) @ network.demand.volume
    return excess / (links.cost @ links.flow)


def literal_toll_problem(result, gradient=None):
    """The system (5.1) as the paper writes it, with every route, as a Pyomo model.

    `gradient` holds the gradients of the tight goals; without it tolls are free, as for (6.1).
    """
    network = result.network
    flow = result.links.goal_flow.to_numpy()
    cost = result.links.cost.to_numpy()
    m, links = pyo.ConcreteModel(), range(len(flow))
    m.p, m.pi = pyo.Var(links), pyo.Var(range(len(network.demand)))
    m.rows = pyo.ConstraintList()
    for w, found in enumerate(simple_routes(network)):
        for route in found:
            m.rows.add(sum(cost[a] + m.p[a] for a in route) >= m.pi[w])
    m.revenue = pyo.Expression(expr=sum(flow[a] * m.p[a] for a in links))
    least = sum(d * m.pi[w] for w, d in enumerate(network.demand.volume))
    m.excess = pyo.Expression(expr=cost @ flow + m.revenue - least)
    m.equilibrium = pyo.Constraint(expr=m.excess <= 1e-11 * cost @ flow)
    if gradient is not None:
        m.beta = pyo.Var(range(len(gradient)), within=pyo.NonNegativeReals)
        for a in links:
            m.rows.add(m.p[a] == sum(row[a] * m.beta[k] for k, row in enumerate(gradient)))
    return m


def optimum(model, expression, sense=pyo.minimize, bounds=None):
    """The optimal value, through Pyomo's own interface to HiGHS."""
    for p in model.p.values() if bounds else ():
        p.bounds = bounds
    model.del_component("objective")
    model.objective = pyo.Objective(expr=expression, sense=sense)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    return pyo.value(model.objective)


def tight_gradients(study, result):
    """The gradients of the tight `<=` goals, by Pyomo's own differentiation."""
    from pyomo.core.expr.calculus.derivatives import differentiate

    m = study.model
    m.flow.set_values(result.links.flow.to_dict())
    rows = m.goals.component_data_objects(pyo.Constraint, active=True)
    tight = [row for row in rows if row.uslack() <= 1e-6 * abs(row.ub)]
    return [differentiate(row.body, wrt_list=list(m.flow.values())) for row in tight]


def one_shot(study, form="nodes", objective=None):
    """Flows from one nonlinear program over a whole form of F, by Ipopt."""
    network = study.network
    m = study.model.clone(memo={id(x): x for x in (network, study.model.supernetwork)})
    if form == "nodes":
        m.form = tollset.flows.node_form(m)
    else:
        m.form = tollset.flows.route_form(m)
        for found in simple_routes(network):
            tollset.flows.add_routes(m.form, [[network.link_ids[a] for a in r] for r in found])
    m.objective = (objective or tollset.potentials.beckmann)(m)
    assert tollset.Solver("ipopt").solve(m) == "optimal"
    return np.array([f.value for f in m.flow.values()])


def attainable(network, rows, limits):
    """Whether any route flows keep `rows @ f <= limits`."""
    delta, gamma = incidence(network)
    volume = network.demand.volume
    return linprog(np.zeros(len(delta)), rows @ delta.T, limits, gamma.T, volume).success


def codes(result):
    return [note["code"] for note in result.summary["coded_notes"]]
