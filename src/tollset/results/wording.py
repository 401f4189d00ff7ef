"""An answer in plain words."""

from dataclasses import astuple, replace
from itertools import cycle

import numpy as np

from tollset.analysis import tables
from tollset.analysis.measures import Measures, amount, plain
from tollset.errors import listing
from tollset.network.arrays import Floats
from tollset.network.demand import Account, Demand, describe_demand
from tollset.network.supernetwork.supernetwork import Pairs
from tollset.results.goals import missed, out_of_reach
from tollset.solvers.certify.answer import Answer
from tollset.solvers.problem.tolerances import Accuracy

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
    if (
        status == "solved"
        and not len(answer.goals)
        and np.array_equal(answer.toll, answer.supernetwork.today)
    ):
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
    return "\n".join(
        [
            f"{answer.summary.status}: {headline(answer)}",
            *causes(answer),
            *aligned(facts(answer)),
            *notes,
        ]
    )
