"""Trips fitted to counts, by tollset and by Spiess's gradient method, judged on the other links."""

import time

import numpy as np
from measure import network

import tollset
from tollset.result import answer_of

QUIET = {"progress": False}
SEEDS, SPIESS_STEPS = range(3), 30


def with_volumes(net, volume):
    pairs = zip(net.trips.origin, net.trips.destination, strict=True)
    return net.with_demand(dict(zip(pairs, volume, strict=True)))


def spoiled(net, random, error):
    """With this error for each origin, each destination and each pair."""
    trips, zones = net.demand, len(net.zones.ids)
    out, into = random.lognormal(0, error, (2, zones))
    own = random.lognormal(0, error, len(trips))
    return with_volumes(net, trips.volume * out[trips.origin] * into[trips.destination] * own)


def spiess(net, counts):
    """Steepest descent on the squared misfit, in relative changes and at fixed route shares."""
    at, result = [net.position(a) for a in counts.index], False
    for _ in range(SPIESS_STEPS):
        result = tollset.Study(net).evaluate({}, gap=1e-6, warm_start=result, **QUIET)
        routes, volume = answer_of(result).state.routes, net.demand.volume
        counted, misfit = (
            routes.incidence()[:, at],
            (result.links.flow[counts.index] - counts).to_numpy(),
        )
        slope = np.bincount(routes.pair, routes.flow * (counted @ misfit)) / volume
        change = -(routes.flow * slope[routes.pair]) @ counted
        length = min(-(change @ misfit) / (change @ change), 0.99 / slope.max())
        net = with_volumes(net, volume * (1 - length * slope))
    return net


def own(net, counts):
    return tollset.Study(net).fit_demand(counts, **QUIET).study.network


def held_out(name, method, most=10_000, error=0.2, miscoded=0.0):
    """A quarter of the links with over 200 vehicles are counted, with an error of 2%.

    The share `miscoded` of the counts are those of other links.
    """
    net, errors, seconds = network(name), [], []
    truth = tollset.Study(net).evaluate({}, **QUIET).links.flow
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        prior, busy = spoiled(net, random, error), random.permutation(truth.index[truth > 200])
        seen, unseen = np.split(busy, [min(len(busy) // 4, most)])
        counts, wrong = truth[seen] * random.normal(1, 0.02, len(seen)), round(miscoded * len(seen))
        counts.iloc[:wrong] = truth[random.choice(unseen, wrong)].to_numpy()
        start = time.perf_counter()
        fitted = method(prior, counts)
        seconds.append(time.perf_counter() - start)
        results = (tollset.Study(trips).evaluate({}, **QUIET) for trips in (prior, fitted))
        errors.append([r.against_counts(truth[unseen]).summary["rmse_percent"] for r in results])
    before, after = np.mean(errors, axis=0)
    return {
        "seconds": np.median(seconds),
        "repeat": False,
        "remark": f"{len(seen)} counts; RMSE on other links {before:.1f}% → {after:.1f}%",
    }
