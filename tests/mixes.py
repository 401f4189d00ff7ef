"""Random mixes of travellers and policies, with planted tolls that the policy permits."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from truth import random_network

import tollset
from tollset import Elastic, Modes, RouteChoice, Study, UserClass, goals, policies

RULES = "none", "tollable", "equal", "ceiling", "steps", "floor", "discount"


@dataclass(frozen=True)
class Mix:
    """`flow` and `time` change the units, `split` halves a class, and `shuffle` relabels."""

    seed: int
    flow: float = 1.0
    time: float = 1.0
    split: bool = False
    shuffle: bool = False

    def draws(self, purpose):
        return np.random.default_rng([self.seed, purpose])

    @property
    def base(self):
        return tollset.example("ninenode") if self.seed % 3 == 0 else random_network(self.seed, 5)

    def name(self, link):
        return f"road {100 - link}" if self.shuffle else link

    def network(self):
        links, trips = self.base.links, self.base.trips
        links = links.assign(capacity=links.capacity * self.flow)
        links = links.assign(free_time=links.free_time * self.time).rename(index=self.name)
        trips = trips.assign(volume=trips.volume * self.flow)
        if self.shuffle:
            links = links.sample(frac=1, random_state=self.seed)
            links[["from", "to"]] = 50 - links[["from", "to"]]
            trips[["origin", "destination"]] = 50 - trips[["origin", "destination"]]
        return tollset.read_network(links, demand=trips, through_zones=True)

    def travellers(self):
        random, found = self.draws(1), {}
        if random.random() < 0.5:
            classes = [
                UserClass("car", 0.6, value_of_time=random.choice([0.5, 1]) / self.time),
                UserClass("van", 0.25, value_of_time=2 / self.time, pce=random.choice([1, 2])),
                UserClass("local", 0.15, value_of_time=1 / self.time, exempt=random.random() < 0.5),
            ]
            if self.split:
                classes[:1] = [replace(classes[0], name=n, share=0.3) for n in ("one", "two")]
            found["classes"] = classes[:: -1 if self.shuffle else 1]
        if random.random() < 0.35:
            theta, constant, factor = random.uniform([0.03, 0, 0.8], [0.2, 15, 1.2])
            pce = random.choice([0, 0.05])
            found["modes"] = Modes(theta / self.time, constant * self.time, None, factor, pce)
        if random.random() < 0.4:
            function = str(random.choice(["linear", "exponential", "constant"]))
            found["elastic"] = Elastic(function, random.uniform(0.2, 0.8))
        if random.random() < 0.3:
            found["route_choice"] = RouteChoice(random.uniform(0.3, 1) / self.time)
        return found

    @property
    def money(self):
        """What a toll of 1 becomes in other units. Classes have values of time, and keep it."""
        return 1.0 if "classes" in self.travellers() else self.time

    def study(self):
        return Study(self.network(), **self.travellers())

    @property
    def rule(self):
        return RULES[self.draws(2).integers(len(RULES))]

    def planted(self):
        """Tolls on two or three of the busiest links."""
        random = self.draws(3)
        flow = Study(self.base).evaluate({}).links.flow.round(4)
        links = random.choice(flow.nlargest(6).index, random.integers(2, 4), replace=False).tolist()
        tolls = random.uniform(1, 6, len(links))
        if self.rule == "equal":
            tolls[:] = tolls[0]
        elif self.rule == "steps":
            tolls = 2 * np.ceil(tolls / 2)
        elif self.rule == "discount":
            tolls[1] = tolls[0] / 2
        return {self.name(a): float(p) * self.money for a, p in zip(links, tolls, strict=True)}

    def with_goals(self, under):
        """A study whose goals the planted tolls meet, on the links that they relieve most."""
        study = self.study()
        m, flow = study.model, under.links.flow
        relieved = (study.evaluate({}).links.flow - flow).nlargest(2).index.tolist()
        if self.draws(4).random() < 0.5:
            m.goals.caps = goals.capacity(m, 1.001 * flow[relieved] + 1e-3 * self.flow)
        else:
            m.goals.total = goals.total(
                m, relieved, 1.001 * flow[relieved].sum() + 1e-3 * self.flow
            )
        return study

    def add_policy(self, m, under):
        tolls = self.planted()
        links = list(tolls)
        if self.rule != "none":
            m.policy.sites = policies.tollable(m, links)
        if self.rule == "equal":
            m.policy.same = policies.equal(m, links)
        elif self.rule == "ceiling":
            m.policy.top = policies.bounds(m, upper=1.01 * max(tolls.values()))
        elif self.rule == "steps":
            m.policy.tariff = policies.steps(m, [p * self.money for p in (0, 2, 4, 6)], links)
        elif self.rule == "floor":
            m.policy.fund = policies.revenue(m, lower=0.99 * under.summary["revenue"])
        elif self.rule == "discount":
            key = (lambda a: ("private", a)) if "modes" in self.travellers() else (lambda a: a)
            m.policy.half = pyo.Constraint(expr=m.toll[key(links[0])] == 2 * m.toll[key(links[1])])
