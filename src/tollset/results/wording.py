"""An answer and its goals in plain words."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from itertools import cycle

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.analysis import tables
from tollset.analysis.tables import Measures, amount, plain
from tollset.errors import listing
from tollset.network.arrays import Floats, Ints, owners, totals
from tollset.network.demand import Account, Demand, describe_demand
from tollset.network.network import Network
from tollset.network.supernetwork.index import BEYOND_LINKS, Site
from tollset.network.supernetwork.supernetwork import Pairs
from tollset.solvers.cases import case_of
from tollset.solvers.certify.answer import Answer
from tollset.solvers.problem.tolerances import Accuracy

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
    unmet, slack = ~table["met"], ~table["tight"] & table["met"]
    return np.lexsort((-abs(table["multiplier"]), -off * unmet, slack, ~unmet))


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
        sense, value, is_met = str(table["sense"][k]), float(table["value"][k]), table["met"][k]
        found.append(Goal(name, subject, units[k], sense, limit, value, moved, bool(is_met)))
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


HEADLINES = {
    "solved": "The goals hold, and the tolls achieve them.",
    "goals_adjusted": "No flow can meet all the goals. The tolls achieve the least adjusted goals.",
    "tolls_insufficient": "No permitted tolls were found that meet the goals.",
    "not_converged": "The solve is unfinished. This is the last iterate, not an answer.",
}
MOST_VARIABLES = 6
MORE_FIGURES = {
    "trips": "Trips made",
    "public_trips": "Public trips",
    "fare_revenue": "Fares",
    "consumer_surplus_change": "Surplus change",
    "revenue_change": "Revenue change",
    "welfare_change": "Welfare change",
}


def base_name(answer: Answer) -> str:
    if answer.costs.anchor.base:
        return "the base"
    return "today" if answer.supernetwork.today.any() else "no tolls"


def headline(answer: Answer) -> str:
    summary, status = answer.summary, answer.summary.status
    if summary.method == "given" and status != "not_converged":
        under = "under the given tolls" if answer.toll.any() else "without tolls"
        if answer.toll.any() and np.array_equal(answer.toll, answer.supernetwork.today):
            under = "under today's tolls"
        goals = " It meets the goals." if status == "solved" else " It misses goals."
        return f"This is the equilibrium {under}.{goals * bool(len(answer.goals))}"
    if summary.method == "leader" and status == "solved":
        return "These are the best tolls and actions found, with the equilibrium that they produce."
    if summary.further.get("proven_insufficient"):
        return "No permitted tolls meet the goals. These are the best that were found."
    if summary.method == "leader" and status == "tolls_insufficient":
        return "The best tolls and actions that were found miss the goals."
    if status == "goals_adjusted" and summary.local:
        return "No flow was found that meets all the goals. The tolls achieve adjusted goals."
    if status == "solved" and not len(answer.goals) and not answer.toll.any():
        return "This is the equilibrium; no toll is needed."
    is_as_today = np.array_equal(answer.toll, answer.supernetwork.today)
    if status == "solved" and not len(answer.goals) and is_as_today:
        return "This is the equilibrium under today's tolls."
    return HEADLINES[status]


def facts(answer: Answer) -> dict[str, str]:
    summary, goals = answer.summary, tables.goals(answer)
    supernetwork, measures = answer.supernetwork, Measures.of(answer.supernetwork)
    say = measures.say
    labels = [f"Demand, {c.name}" for c in answer.given.travellers.classes] or ["Demand"]
    by_class, periods = dict[str, list[Demand]](), tables.periods(answer)["period"]
    for label, demand in zip(cycle(labels), answer.given.demands):
        by_class.setdefault(label, []).append(demand)
    found = {label: describe_demand(_joined(own)) for label, own in by_class.items()}
    if cap := supernetwork.travellers.trip_cap:
        found["Cap on a trip"] = say(cap, "toll")
    if (base := answer.costs.anchor.base) and base.supernetwork is not supernetwork:
        found["Base"] = "the study that this is a variant of, which all changes are measured from"
    elif supernetwork.today.any():
        found["Base"] = "today's tolls, which all changes are measured from"
    if periods:
        found["Periods"] = listing(periods)
    if answer.period is not None:
        found["Period"] = (
            f"{supernetwork.index.periods[answer.period]}; the goals and the check are the day's"
        )
    if cases := answer.cases:
        found["Cases"] = f"{listing(cases.names, 4)}; figures are expectations"
    figures = summary.further | ({"trips": summary.trips} if answer.costs.curves else {})
    for key, label in MORE_FIGURES.items():
        if (figure := figures.get(key)) is not None and (figure or key != "fare_revenue"):
            found[label] = say(figure, "" if key.endswith("trips") else "money")
            if key.endswith("change") and 0 < abs(figure) <= noise(answer):
                found[label] = "too small to tell"
    names = np.array(goals["goal"], object)
    if cases:
        names += np.array([f" in {name}" for name in goals["case"]], object)
    if len(names):
        # A goal that is missed is past its limit, not at it.
        tight = goals["tight"] & (goals["met"] | (answer.adjustment != 0))
        found["Goals"] = f"{goals['met'].sum():,} of {len(names):,} met, {tight.sum():,} tight"
        if cases and goals["tight"].any():
            found["Binding case"] = listing(
                dict.fromkeys(np.array(goals["case"])[goals["tight"]]), 4
            )
    if count := int(np.count_nonzero(answer.adjustment)):
        moved = np.argsort(-abs(answer.adjustment), kind="stable")[:count]
        changes = listing(
            (f"{names[k]} to {plain(goals['limit'][k] + answer.adjustment[k], 6)}" for k in moved),
            4,
        )
        found["Adjusted"] = changes + f" (norm {amount(summary.adjustment_norm)})" * (count > 1)
    if summary.status == "tolls_insufficient" and not goals["met"].all():
        found["Missed"] = listing(names[~goals["met"]], 4)
    if summary.toll_shortfall:
        found["Shortfall"] = (
            f"{say(summary.toll_shortfall, 'hours')} of excess cost at the goal flow"
        )
    if units := supernetwork.travellers.units:
        spent = answer.totals
        found["Travel time"] = say(spent["total_time"], "hours")
        if units.length and spent["total_distance"]:
            found["Distance"] = say(spent["total_distance"], "travelled")
    if not units or not np.isclose(spent["total_time"], summary.total_cost):
        found["Total cost"] = say(summary.total_cost, "hours")
    if answer.booths.any():
        charged = answer.toll[answer.booths]
        spread = toll_range(measures, charged)
        places = "links" if len(answer.toll) == len(supernetwork.index.links) else "toll points"
        sites = supernetwork.index.booths(answer.counted_tolls)
        found["Tolls"] = f"{say(spread, 'toll')} on {summary.booths:,} of {sites:,} {places}"
        found["Revenue"] = say(summary.revenue, "money")
        if (low := summary.further.get("revenue_p10")) is not None:
            most = say(summary.further["revenue_p90"] or 0, "money")
            found["Revenue"] += (
                f", and {measures.number(low, 'money')} to {most} from the 10th to the 90th "
                "percentile"
            )
    if variables := summary.variables:
        # Among many, such as a binary for each site, only those in use say anything.
        shown = {n: v for n, v in variables.items() if v or len(variables) <= MOST_VARIABLES}
        settings = [f"{name} = {value or 0:.5g}" for name, value in shown.items()]
        found["Variables"] = listing(settings, MOST_VARIABLES) if shown else "all are 0"
    if (share := summary.further.get("first_best_share")) is not None:
        found["Gain"] = f"{share:.1%} of the system optimum's"
    low, high = summary.lower_bound, summary.upper_bound
    if not summary.proven_optimal and low is not None and high is not None and low < high:
        found["Objective"] = f"between {amount(low)} and {amount(high)}"
        if distance := summary.further.get("bound_distance"):
            found["Objective"] = (
                f"{amount(summary.objective_values[0])}, within {distance:.2%} of a bound"
            )
    found["Check"] = (
        f"gap {summary.relative_gap:.1e}, {'adjusted ' * bool(answer.adjustment.any())}goal "
        f"violation {summary.max_violation:.1e}, "
        f"solved in {summary.solve_seconds:.2f} s"
    )
    return found


def noise(answer: Answer) -> float:
    """The money that the gap which was reached leaves unaccounted for."""
    gap = max(abs(answer.summary.relative_gap), min(answer.accuracy.gap, Accuracy.gap))
    return gap * answer.summary.total_cost * float(answer.supernetwork.value_of_time.max())


def toll_range(measures: Measures, tolls: Floats) -> str:
    return " to ".join(
        dict.fromkeys(measures.number(toll, "toll", 4) for toll in (tolls.min(), tolls.max()))
    )


def causes(answer: Answer) -> list[str]:
    """Why goals are not met, with the amounts. Rules in the way are among the notes."""
    is_short = answer.summary.status == "tolls_insufficient"
    return out_of_reach(answer) + (missed(answer) if is_short else [])


def _joined(demands: list[Demand]) -> Demand:
    """One class's trips in all periods and bins."""
    if len(demands) == 1:
        return demands[0]
    pairs = Pairs.of(demands, [1.0] * len(demands))
    account = Account(*np.sum([astuple(demand.account) for demand in demands], axis=0))
    return replace(Demand.of(pairs.origin, pairs.destination, pairs.trips), account=account)


def aligned(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows))
    return [f"  {label:<{width}}  {text}" for label, text in rows.items()]


def summary_text(answer: Answer) -> str:
    notes = [f"Note: {note}" for note in answer.summary.notes]
    title = f"{answer.summary.status}: {headline(answer)}"
    return "\n".join([title, *causes(answer), *aligned(facts(answer)), *notes])
