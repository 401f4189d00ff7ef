"""An answer in plain words."""

import numpy as np

from tollset.errors import listing
from tollset.network.demand import describe_demand
from tollset.results import tables
from tollset.solvers.answer import Answer

HEADLINES = {
    "solved": "The goals hold, and the tolls achieve them.",
    "goals_adjusted": "No flow can meet all the goals. The tolls achieve the least adjusted goals.",
    "tolls_insufficient": (
        "No permitted tolls reproduce the goal flow. These come near it, and miss the goals."
    ),
    "not_converged": "The solve is unfinished. This is the last iterate, not an answer.",
}
MORE_FIGURES = {
    "trips": "Trips made",
    "public_trips": "Public trips",
    "consumer_surplus_change": "Surplus change",
    "welfare_change": "Welfare change",
}


def amount(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 1e5 else f"{number + 0:,.6g}"


def headline(answer: Answer) -> str:
    summary, status = answer.summary, answer.summary.status
    if summary.is_leaders and status == "solved":
        return "These are the best tolls and actions found, with the equilibrium that they produce."
    if summary.is_leaders and status == "tolls_insufficient":
        return "The best tolls and actions that were found miss the goals."
    if status == "goals_adjusted" and summary.local:
        return "No flow was found that meets all the goals. The tolls achieve adjusted goals."
    if status == "solved" and not len(answer.goals) and not answer.toll.any():
        return "This is the equilibrium; no toll is needed."
    return HEADLINES[status]


def facts(answer: Answer) -> dict[str, str]:
    summary, goals = answer.summary, tables.goals(answer)
    supernetwork = answer.supernetwork
    labels = [f"Demand, {c.name}" for c in supernetwork.travellers.classes] or ["Demand"]
    found = dict(zip(labels, map(describe_demand, supernetwork.demands), strict=True))
    figures = summary.further | ({"trips": summary.trips} if answer.costs.curves else {})
    for key, label in MORE_FIGURES.items():
        if (figure := figures.get(key)) is not None:
            found[label] = amount(figure)
    names = np.array(goals["goal"], object)
    if len(names):
        found["Goals"] = (
            f"{goals['met'].sum():,} of {len(names):,} met, {goals['tight'].sum():,} tight"
        )
    if (
        moved := np.argsort(-abs(answer.adjustment), kind="stable")[
            : np.count_nonzero(answer.adjustment)
        ]
    ).size:
        changes = listing((f"{names[k]} by {answer.adjustment[k]:+,.6g}" for k in moved), 4)
        found["Adjusted"] = f"{changes} (norm {amount(summary.adjustment_norm)})"
    if summary.status == "tolls_insufficient" and not goals["met"].all():
        found["Missed"] = listing(names[~goals["met"]], 4)
    if summary.toll_shortfall:
        found["Shortfall"] = f"{amount(summary.toll_shortfall)} of excess cost at the goal flow"
    found["Total cost"] = amount(summary.total_cost)
    if answer.booths.any():
        charged = answer.toll[answer.booths]
        spread = " to ".join(
            dict.fromkeys(f"{toll:.4g}" for toll in (charged.min(), charged.max()))
        )
        places = "links" if len(answer.toll) == supernetwork.link_count else "toll points"
        found["Tolls"] = f"{spread} on {summary.booths:,} of {len(answer.toll):,} {places}"
        found["Revenue"] = amount(summary.revenue)
    if summary.variables:
        found["Variables"] = listing(
            (f"{n} = {v or 0:.5g}" for n, v in summary.variables.items()), 6
        )
    if (share := summary.further.get("first_best_share")) is not None:
        found["Gain"] = f"{share:.1%} of the system optimum's"
    low, high = summary.lower_bound, summary.upper_bound
    if not summary.proven_optimal and low is not None and high is not None and low < high:
        found["Objective"] = f"between {amount(low)} and {amount(high)}"
    found["Check"] = (
        f"gap {summary.relative_gap:.1e}, goal violation {summary.max_violation:.1e}, "
        f"solved in {summary.solve_seconds:.2f} s"
    )
    return found


def aligned(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows))
    return [f"  {label:<{width}}  {text}" for label, text in rows.items()]


def summary_text(answer: Answer) -> str:
    notes = [f"Note: {note}" for note in answer.summary.notes]
    return "\n".join(
        [f"{answer.summary.status}: {headline(answer)}", *aligned(facts(answer)), *notes]
    )


def story(answer: Answer, cost_before: float) -> list[str]:
    """The headline, then what a planner asks first."""
    summary, found = answer.summary, facts(answer)
    lines = [headline(answer)]
    if "Goals" in found:
        goals = tables.goals(answer)
        lines.append(f"Goals met as stated: {goals['met'].sum():,} of {len(answer.goals):,}.")
    openings = {
        "Adjusted": "These limits had to move:",
        "Missed": "Missed:",
        "Variables": "Chosen:",
    }
    lines += [f"{opening} {found[key]}." for key, opening in openings.items() if key in found]
    if summary.blame:
        lines.append(f"The goals could be achieved by easing {listing(summary.blame, 4)}.")
    if "Tolls" in found:
        verb = "raise" if summary.revenue >= 0 else "cost"
        lines.append(f"Tolls of {found['Tolls']} {verb} {amount(abs(summary.revenue))}.")
    saved = cost_before - summary.total_cost
    if abs(saved) > 1e-7 * cost_before:
        lines.append(
            f"Travel time {'falls' if saved > 0 else 'rises'} by {amount(abs(saved))} "
            f"({abs(saved) / cost_before:.2%}) against no tolls, to {found['Total cost']} in all, "
            "in the network's units of cost."
        )
    return lines
