"""A study's everyday work: choices, a day, cases and searches, and how each grows."""

import time
import tracemalloc

import numpy as np
from cases import centre, cordon_study
from measure import network, timed

import tollset
from tollset import Case, Period, TimeChoice, UserClass, goals

QUIET = {"progress": False}
DAY = [Period("am", 3), Period("midday", 6, 0.6), Period("pm", 4), Period("night", 11, 0.2)]


def city(name, nodes=40):
    """The network, its cordon, today's flow over that, and what an average trip costs."""
    net = network(name)
    today = tollset.Study(net).solve(gap=1e-4, **QUIET)
    cordon = centre(net, today.links.flow, nodes)
    return (
        net,
        cordon,
        today.links.flow[cordon].sum(),
        today.summary["total_cost"] / today.summary["trips"],
    )


def cordon_with(name, **travellers):
    return timed(*cordon_study(name, 40, 0.93, 1e-6), travellers)[2]


def cordon_with_modes(name):
    net, cordon, _, trip = city(name)
    modes = {"modes": tollset.Modes(2 / trip, trip / 2, time_factor=1.3, pce=0.05)}
    cars = timed(net, None, modes, gap=1e-5)[1].links.flow_private[cordon].sum()

    def extend(model):
        model.goals.cordon = goals.total(model, cordon, 0.85 * cars, of="private")

    return timed(net, extend, modes)[2]


def day(name):
    net, cordon, entering, trip = city(name)

    def extend(model):
        for peak in DAY[::2]:
            limit = 0.93 * peak.hours * entering
            model.goals.add_component(
                peak.name, goals.total(model.period[peak.name], cordon, limit)
            )

    return timed(net, extend, {"periods": DAY, "time_choice": TimeChoice(1 / trip)})[2]


def evaluated(net, prices, gap=1e-8, **travellers):
    """Build a study, and evaluate each set of prices in turn."""
    start = time.perf_counter()
    study = tollset.Study(net, **travellers)
    for tolls in prices:
        result = study.evaluate(tolls, gap=gap, **QUIET)
    return {
        "seconds": time.perf_counter() - start,
        "gap": result.summary["relative_gap"],
        "remark": "" if result.status == "solved" else result.status,
    }


def priced_day(name, nodes, gap):
    net, cordon, _, trip = city(name, nodes)
    return evaluated(
        net, [dict.fromkeys(cordon, trip / 10)], gap, periods=DAY, time_choice=TimeChoice(1 / trip)
    )


def nearby_prices(name):
    net, cordon, _, trip = city(name)
    return evaluated(net, [dict.fromkeys(cordon, trip / 10 * 1.02**k) for k in range(10)])


def draws(name, count):
    net, cordon, _, trip = city(name)
    scales = np.random.default_rng(0).normal(1, 0.05, count)
    cases = [Case(str(k), 1 / count, scale) for k, scale in enumerate(scales)]
    return evaluated(net, [dict.fromkeys(cordon, trip / 10)], 1e-6, cases=cases)


def growth(name, what):
    """The time and the arrays' memory for 12 periods, classes or cases, over those for 3."""
    net, cordon, _, trip = city(name)
    found = []
    for count in 3, 12:
        sizes = np.linspace(0.8, 1.1, count).tolist()
        own = {
            "periods": [Period(f"p{k}", scale=size) for k, size in enumerate(sizes)],
            "classes": [
                UserClass(f"c{k}", 1 / count, value_of_time=size) for k, size in enumerate(sizes)
            ],
            "cases": [Case(f"c{k}", 1 / count, size) for k, size in enumerate(sizes)],
        }
        work = net, [dict.fromkeys(cordon, trip / 10)], 1e-6
        run = evaluated(*work, **{what: own[what]})
        tracemalloc.start()
        evaluated(*work, **{what: own[what]})
        found.append((run["seconds"], tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    slower, larger = np.divide(found[1], found[0])
    return run | {
        "repeat": False,
        "remark": f"{slower:.1f} times the time of 3, and {larger:.1f} times the memory",
    }
