"""tollset's own cases."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import figures, limited, limits, network, optimum, timed
from towns import town

import tollset
from tollset import goals
from tollset.result import answer_of


def equilibrium(name, gap):
    return timed(network(name), gap=gap)[2]


def with_limits(name, **options):
    net = network(name)
    return timed(net, limited(limits(net)), **options)[2]


def system_optimum(name, **options):
    _, result, found = timed(network(name), optimum, **options)
    rounds = (result.history.stage == "phase II").sum()
    proof = (
        "" if result.summary["proven_optimal"] else f", bound {result.summary['lower_bound']:,.1f}"
    )
    return found | {
        "remark": f"revenue {result.summary['revenue']:,.1f}{proof}; {rounds} rounds of cuts"
    }


def changed_limit(name):
    """The median over five re-solves, each after cutting one of the dearest limits by 2%."""
    net = network(name)
    limit = limits(net)
    study, result, first = timed(net, limited(limit))
    m, found = study.model, []
    for link in (result.links.toll * result.links.flow).nlargest(5).index:
        m.goals.limit[link].set_value(m.flow[link] <= 0.98 * limit[link])
        found.append(figures(study.solve(warm_start=result, progress=False)))
        m.goals.limit[link].set_value(m.flow[link] <= limit[link])
    median = sorted(found, key=lambda run: run["seconds"])[2]
    return median | {
        "repeat": False,
        "remark": f"{median['seconds'] / first['seconds']:.2f} of the first solve",
    }


def nominal(name):
    def extend(model):
        model.goals.nominal = goals.volume_capacity(model, 1)

    return timed(network(name), extend)[2]


def centre(net, flow, nodes):
    """The links into the nodes that lie nearest to the middle of the traffic."""
    middle = np.average(net.coordinates[net.tail], axis=0, weights=flow)
    nearest = np.argsort(np.linalg.norm(net.coordinates - middle, axis=1))[:nodes]
    return net.links_into(net.node_ids[n] for n in nearest)


def cordon_and_limits(name, count, gap):
    """Limits halfway between today's flows and those under trial charges, so all can be met."""
    net = network(name)
    study = tollset.Study(net)
    free = study.solve(gap=1e-3, progress=False).links
    cordon = centre(net, free.flow, 1000)
    inner = net.through[net.tail] & net.through[net.head] & (free.flow > 2000)
    busy = (free.flow / free.capacity)[inner].nlargest(2 * count).index
    for link in [*cordon, *busy]:
        study.model.cost[link] = study.model.cost[link].expr + 2
    charged = study.solve(gap=1e-3, progress=False).links.flow
    limit = (free.flow + charged) / 2
    relieved = (1 - charged / free.flow)[busy].nlargest(count).index
    del study

    def extend(model):
        model.goals.cordon = goals.total(model, cordon, limit[cordon].sum())
        model.goals.limit = goals.capacity(model, limit[relieved])

    _, result, found = timed(net, extend, gap=gap)
    tolled = result.goals.multiplier > 0
    binding = (
        f"{tolled.sum() - tolled['cordon']} limits{' and the cordon' * bool(tolled['cordon'])} bind"
    )
    return found | {"remark": f"{found['remark']} {binding}".strip()}


def cordon_study(name, nodes, share, gap, **reading):
    """Today's flows come from a study of their own, so the timed solve starts from cold."""
    net = network(name, **reading)
    flow = tollset.Study(net).solve(gap=gap, progress=False).links.flow
    links = centre(net, flow, nodes)

    def extend(model):
        model.goals.cordon = goals.total(model, links, share * flow[links].sum())

    return net, extend


def large_cordon(name):
    return timed(*cordon_study(name, 500, 0.95, 1e-4), gap=1e-6)[2]


def large_report(name):
    """Who pays and the report, for the cordon."""
    result = timed(*cordon_study(name, 500, 0.95, 1e-4), gap=1e-6)[1]
    with tempfile.TemporaryDirectory() as scratch:
        saved, page = Path(scratch, "result"), Path(scratch, "report.html")
        result.save(saved)
        size = sum(file.stat().st_size for file in saved.iterdir())
        start = time.perf_counter()
        result.who_pays()
        paying = time.perf_counter() - start
        result.report(page)
        seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "remark": f"who pays {paying:.0f} s; saved result {size / 1e6:.0f} MB",
    }


def cordon(name, classes):
    split = [("low", 0.3, 0.15), ("middle", 0.5, 0.25), ("high", 0.2, 0.5)] if classes else []
    travellers = {
        "classes": [tollset.UserClass(n, share, value_of_time=v) for n, share, v in split]
    }
    return timed(*cordon_study(name, 40, 0.93, 1e-6), travellers)[2]


def cordon_with_turns(name):
    """Every turn, U-turns too, gets a seeded penalty of 3, 9 or 18 seconds."""
    links = network(name).links.reset_index()
    turns = links.merge(links, left_on="to", right_on="from")[["link_x", "link_y"]]
    turns = turns.set_axis(["from_link", "to_link"], axis=1)
    turns["penalty"] = np.random.default_rng(0).choice([0.05, 0.15, 0.3], len(turns))
    found = timed(*cordon_study(name, 40, 0.93, 1e-6, turns=turns))[2]
    return found | {"remark": f"{found['remark']} {len(turns):,} turns".strip()}


def cordon_with_area(name):
    """The cordon as before, in a study that also follows who has been within it."""
    net, extend = cordon_study(name, 40, 0.93, 1e-6)
    flow = tollset.Study(net).solve(gap=1e-6, progress=False).links.flow
    areas = {"centre": net.links_at(set(net.links.to[centre(net, flow, 40)]))}
    inside = tollset.Study(net, areas=areas).solve(gap=1e-6, progress=False).areas.flow["centre"]

    def both(model):
        extend(model)
        model.goals.licences = goals.capacity(model, {"centre": 0.97 * inside})

    return timed(net, both, {"areas": areas})[2]


def skims(name):
    result = timed(*cordon_study(name, 40, 0.93, 1e-6))[1]
    start = time.perf_counter()
    pairs = len(result.skims(all_pairs=True))
    return {"seconds": time.perf_counter() - start, "remark": f"{pairs:,} pairs"}


def sites(name, count, time_limit):
    """Against the best tolls on the links with the largest marginal-cost tolls."""
    net = network(name)
    largest = timed(net, optimum, objective="marginal_cost")[1].links.toll.nlargest(count).index

    def guessed(model):
        model.policy.links = tollset.policies.tollable(model, largest)

    def chosen(model):
        model.policy.sites = tollset.policies.at_most(model, count)

    guess = timed(net, guessed, objective="min_total_cost")[1].summary
    _, result, found = timed(net, chosen, objective="min_total_cost", time_limit=time_limit)
    best = result.summary
    cut = "; cut short" * any("cut short" in n for n in result.summary["notes"])
    return found | {
        "repeat": False,
        "remark": f"total cost {best['total_cost']:,.0f}, {best['first_best_share']:.1%} of the "
        f"first-best gain; the largest marginal tolls reach {guess['first_best_share']:.1%}{cut}",
    }


def junctions(name, limited_links):
    """Priority junctions, with limits halfway to the flows under trial charges on busy links."""
    net, limit = network(name), {}
    if limited_links:
        study, result, _ = timed(net, tollset.junctions.give_way, gap=1e-4)
        free = result.links.flow
        busy = free[net.through[net.tail] & net.through[net.head]].nlargest(3 * limited_links).index
        for link in busy:
            study.model.cost[link] = study.model.cost[link].expr + 1
        charged = study.solve(gap=1e-4, progress=False).links.flow
        limit = ((free + charged) / 2)[(free - charged)[busy].nlargest(limited_links).index]

    def extend(model):
        tollset.junctions.give_way(model)
        model.goals.limit = goals.capacity(model, limit)

    _, result, found = timed(net, extend, gap=1e-6)
    return found | {
        "remark": f"{found['remark']} {(result.goals.multiplier > 0).sum()} limits bind".strip()
    }


def second_best(name, count):
    """Tolls on the links with the greatest external cost in the untolled equilibrium."""
    net = network(name)
    flow = tollset.Study(net).solve(progress=False).links.flow
    links = (flow**2 * net.delay.slope(flow.to_numpy())).nlargest(count).index

    def extend(model):
        model.policy.links = tollset.policies.tollable(model, links)

    _, result, found = timed(net, extend, objective="min_total_cost")
    return found | {"remark": f"{result.summary['first_best_share']:.1%} of the first-best gain"}


def grid(side, zones):
    links, nodes, demand = town(side, zones)
    _, result, found = timed(tollset.read_network(links, nodes=nodes, demand=demand), gap=1e-6)
    stored = len(answer_of(result).state.routes.arcs)
    size = zones * len(links) + stored
    return found | {
        "remark": f"size {size / 1e6:.1f} million; {found['seconds'] / size * 1e9:.0f} ns each"
    }


def command(*arguments, fresh_cache=False):
    """The quickest of several whole processes; with an empty cache, the first."""
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(os.environ.get("TOLLSET_DATA") or tollset.fetch("SiouxFalls").parent)
        scenario = (
            f"[network]\npath = '{data / 'SiouxFalls'}'\n[[goals]]\ntype = 'system_optimum'\n"
        )
        Path(scratch, "siouxfalls.toml").write_text(scenario)
        env = os.environ | ({"NUMBA_CACHE_DIR": scratch} if fresh_cache else {})
        times = []
        for _ in range(1 if fresh_cache else 5):
            start = time.perf_counter()
            line = [sys.executable, "-m", "tollset", *arguments]
            subprocess.run(line, cwd=scratch, env=env, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return {"seconds": min(times), "megabytes": None, "repeat": False}
