"""Goals in plain words. What a goal counts is read off its gradient, so one's own get words too."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.analysis import tables
from tollset.analysis.measures import Measures, plain
from tollset.errors import listing
from tollset.network.arrays import Floats, Ints, owners, totals
from tollset.network.network import Network
from tollset.network.supernetwork.index import BEYOND_LINKS, Site
from tollset.solvers.cases import case_of
from tollset.solvers.certify.answer import Answer

# So many goals get a sentence each.
MOST_TOLD = 4
# Two ways to add up the same figure differ by no more than this share.
SAME = 1e-6


@dataclass(frozen=True)
class Goal:
    """`subject` says what it counts, in the `unit`. `moved` is its limit as adjusted."""

    name: str
    subject: str
    unit: str
    sense: str
    limit: float
    value: float
    moved: float
    is_met: bool

    def say(self, number: float) -> str:
        return f"{plain(number)} {self.unit}".strip()

    @property
    def aim(self) -> str:
        return f"{'exactly' if self.sense == 'equal' else self.sense} {self.say(self.limit)}"


def in_order(answer: Answer) -> Ints:
    """The goals that are missed, by how far; then those that bind, and then the others."""
    table = tables.goals(answer)
    off = abs(table["value"] - table["limit"]) * table["weight"]
    return np.lexsort(
        (
            -abs(table["multiplier"]),
            -off * ~table["met"],
            ~table["tight"] & table["met"],
            table["met"],
        )
    )


def units_of(answer: Answer) -> list[str]:
    """Vehicles for a sum of flows, the unit of time for a sum of times, and otherwise none."""
    s, functions = answer.supernetwork, answer.goals.functions
    measures, rows = Measures.of(s), functions.jacobian(answer.flow)[:, s.index.roads]
    pattern, pce = functions.jacobian(None)[:, s.index.roads] != 0, np.ones(s.index.roads.stop)
    passengers = np.isin(np.arange(len(pce)), s.index.by_layer[s.index.passengers])
    pce[s.index.by_layer] = s.index.of_layers("pce")[:, None]
    odd = totals(
        owners(rows.indptr), 1.0 * (abs(rows.data * pce[rows.indices] - 1) > SAME), rows.shape[0]
    )
    of_class = pattern[:, len(s.index.totals) :].sum(axis=1) > 0
    mixed = "car equivalents" if (pce != 1).any() else "vehicles"
    counted = np.where(pattern @ passengers, "passengers", np.where(of_class, "vehicles", mixed))
    times = pattern @ answer.costs.time(answer.flow)[s.index.roads]
    is_time = np.isclose(times, functions.values(answer.flow), SAME, 0) & (times > 0)
    is_sum = ~functions.nonlinear & (odd == 0) & (np.diff(rows.indptr) > 0)
    return np.where(
        is_sum, counted, np.where(is_time, measures.names.get("cost", "units of time"), "")
    ).tolist()


def described(answer: Answer, chosen: Ints) -> list[Goal]:
    table = tables.goals(answer)
    units = units_of(answer)
    pattern = answer.goals.functions.jacobian(None)
    found = []
    for k in chosen.tolist():
        name, limit = table["goal"][k], float(table["limit"][k])
        subject = _subject(answer, name, units[k], pattern[[k]].indices)
        subject += f" in the case “{table['case'][k]}”" if "case" in table else ""
        moved = limit + float(table["adjustment"][k])
        found.append(
            Goal(
                name,
                subject,
                units[k],
                str(table["sense"][k]),
                limit,
                float(table["value"][k]),
                moved,
                bool(table["met"][k]),
            )
        )
    return found


def _subject(answer: Answer, name: str, unit: str, loads: Ints) -> str:
    index = answer.supernetwork.index
    labels = [index.label(load) for load in loads[loads < index.roads.stop].tolist()]
    if not unit or not labels:
        return f"the figure “{name}”"
    periods, sites = (list(dict.fromkeys(own[k] for own in labels)) for k in (0, 2))
    who = listing(dict.fromkeys(layer.label for _, layer, _ in labels if layer))
    when = f" in {listing(periods)}" if len(periods) < len(index.periods) else ""
    place = f"{'' if isinstance(sites[0], BEYOND_LINKS) else 'link '}{sites[0]}"
    if len(sites) > 1:
        kind = "sites" if any(isinstance(a, BEYOND_LINKS) for a in sites) else "links"
        place = f"the {len(sites):,} {kind} of “{name}”"
    if unit not in ("vehicles", "passengers", "car equivalents"):
        return f"the time on {place}{when}"
    where = f"into “{name}”" if is_cordon(answer.network, sites) else f"on {place}"
    return f"{who} traffic {where}{when}".strip()


def is_cordon(network: Network, sites: Sequence[Site]) -> bool:
    """Whether these are all the links into some smaller part of the network."""
    if len(sites) < 2 or any(isinstance(a, BEYOND_LINKS) for a in sites):
        return False
    at, size = [network.position(a) for a in sites], len(network.node_ids)
    tail, head = network.tail.astype(np.int64), network.head.astype(np.int64)
    road = np.minimum(tail, head) * size + np.maximum(tail, head)
    kept = ~np.isin(road, road[at])
    joined = sparse.csr_array((np.ones(kept.sum()), (tail[kept], head[kept])), (size, size))
    part = connected_components(joined, directed=False)[1]
    inside = np.isin(part, part[head[at]])
    return 2 * inside.sum() < size and set(
        np.flatnonzero(inside[head] & ~inside[tail]).tolist()
    ) == set(at)


def out_of_reach(answer: Answer) -> list[str]:
    """What no traffic can do, and how far the limits had to move."""
    if not (count := int(np.count_nonzero(answer.adjustment))):
        return []
    order = np.argsort(-abs(answer.adjustment * answer.goals.weight), kind="stable")
    goals = described(answer, order[: min(count, MOST_TOLD)])
    if count == 1 and not answer.summary.local:
        (goal,) = goals
        side = "below" if goal.moved > goal.limit else "above"
        fact = f"{_capital(goal.subject)} cannot go {side} {goal.say(goal.moved)}"
        if goal.subject.startswith("traffic into") and side == "below":
            fact = f"At least {goal.say(goal.moved)} must enter{goal.subject.partition(' into')[2]}"
        return [f"{fact}, whatever the tolls. The goal was {goal.aim}."]
    moves = [f"{goal.name} from {plain(goal.limit)} to {goal.say(goal.moved)}" for goal in goals]
    more = f", and {count - len(goals):,} more" * (count > len(goals))
    return [f"For the goals to hold together, these limits had to move: {'; '.join(moves)}{more}."]


def missed(answer: Answer) -> list[str]:
    """The goals that the tolls miss, with their values."""
    table = tables.goals(answer)
    order = in_order(answer)[: min(np.count_nonzero(~table["met"]), MOST_TOLD)]
    return [
        f"{_capital(goal.subject)} is {goal.say(goal.value)}. The goal was {goal.aim}."
        for goal in described(answer, order)
    ]


def changes(answer: Answer, before: Answer) -> list[str]:
    """What the foremost goals were, and what became of each."""
    table, lines = tables.goals(answer), []
    order = in_order(answer)[:MOST_TOLD]
    for goal, old in zip(
        described(answer, order), values_before(answer, before)[order].tolist(), strict=True
    ):
        if np.isnan(old):
            change = f"is {plain(goal.value)}"
        elif plain(old) == plain(goal.value):
            change = f"stays at {plain(old)}"
        else:
            way = "falls" if goal.value < old else "rises"
            change = f"{way} from {plain(old)} to {plain(goal.value)}"
        share = (goal.value - old) / (goal.limit - old) if goal.limit != old else 0
        outcome = (
            "which meets it"
            if goal.is_met
            else f"which is {share:.0%} of the way"
            if 0.005 <= share < 0.995
            else "which misses it"
        )
        lines.append(f"The goal for {goal.subject} was {goal.aim}. It {change}, {outcome}.")
    if len(table["met"]) > len(order):
        lines.append(
            f"In all, {table['met'].sum():,} of {len(table['met']):,} goals are met as stated."
        )
    return lines


def values_before(answer: Answer, before: Answer) -> Floats:
    """In the base; with cases, in that in which each goal binds. A variant's base has no goals."""
    if len(before.goals) < len(answer.goals):
        return np.full(len(answer.goals), np.nan)
    if answer.cases is None:
        return before.goal_values
    found = np.zeros(len(answer.goals))
    for case in np.unique(binding := answer.cases.binding).tolist():
        found[binding == case] = case_of(before, case).goal_values[binding == case]
    return found


def _capital(text: str) -> str:
    """A class's name keeps its case."""
    return text[0].upper() + text[1:] if text.startswith(("traffic", "the ")) else text
