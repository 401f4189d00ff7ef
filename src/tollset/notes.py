"""What a result says beside its figures. A note is a code with figures, and this is its wording."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from tollset.errors import listing


class Stop(StrEnum):
    """Why a method ended before it was done."""

    INTERRUPTED = "the solve was interrupted"
    TIME_LIMIT = "the time limit was reached"
    SOLVER_LIMIT = "the solver reached a limit of its own"
    SOLVER_GAP = "the solver stopped at a gap of its own"
    LOST_ACCURACY = "the solver lost accuracy"
    STALLED = "the iterations stopped making progress"
    OPEN = "it needs more rounds, or solve()"
    BUDGET = "it had used up its equilibria"


SENTENCES = {
    # The input, and the model as stated.
    "input": "{text}",
    "bins_too_coarse": "The spread has as many bins as a study takes. The {what} may be off "
    "by {error:.1%} from those of the distribution itself.",
    "parts_too_coarse": "These {what} depend on how few parts the class was split into. Give it a "
    "spread instead, for the distribution itself.",
    "bins_unmeasured": "How far the spread's bins are from the distribution itself is known only "
    "roughly, since the equations for that did not converge.",
    "cases_unfinished": "Not all {count:,} cases were finished, so there are no expectations. "
    "These figures are those of case {case} alone.",
    "notes_by_case": "Other cases have such notes too: see each result.case[name].",
    "optimum_set_aside": "{block} is not held as a goal: the leader minimises the whole network's "
    "cost instead.",
    "optimum_not_judged": "{block} has no limit to meet or miss: compare this result with its "
    "optimum.",
    "rules_not_held": "The tolls were taken as given, and not held to {rules}.",
    "policy_not_applied": "This is the first stage: the policy does not bind these tolls.",
    "stale_equilibrium": "This equilibrium is for other goals, costs or demand than the study now "
    "has.",
    "fixed_tolls_without_goals": "This study fixes tolls and has no goals, so solve seeks further "
    "tolls that keep the flows of the base. To see what the fixed tolls do, call "
    "study.evaluate(), or "
    "state them in a scenario as [[tolls.given]].",
    "revenue_without_goals": "Without goals, max_revenue seeks tolls that keep the base's flows. "
    "For the most that an operator can earn, solve for max_operator_revenue.",
    "constant_objective": "An objective is the same for all tolls, since flows are fixed at f*. To "
    "choose flows, put it in model.goals or give it to leader.minimise.",
    "route_tolls_unlimited": "The policy's limits on links leave the route tolls free. Limit "
    "route_toll[r] too.",
    "tolls_unlimited": "No rule of the policy limits the toll on {sites}.",
    "site_ceiling": "A toll has reached {ceiling}, the ceiling that goes with {block}. Raise it "
    "with `most`.",
    "cap_binds": "OD pairs at the limit of {rule}: {count:,}, such as {pairs}. To limit what a "
    "group loses on average instead, use policies.mean_loss.",
    "one_direction": "{subject} cover two-way links in one direction only. Name {links} too if the "
    "way back is meant as well.",
    # Travellers.
    "free_travel": "Travel costs nothing for {pairs}, so demand there responds to a change in cost "
    "as that of an average trip does.",
    "demand_saturated": "Demand has reached the most that the model allows for some OD pairs.",
    "routes_added": "The generated set lacked routes that these tolls make attractive. This result "
    "has {count:,} more, and its gains are against the base on the same routes.",
    "routes_missing": "The generated set lacks {count:,} routes that these tolls make attractive. "
    "study.solve and study.evaluate add such routes.",
    # The first stage.
    "unfinished": "The equilibrium is unfinished: {reason}.",
    "goals_need_cycles": "The goals call for subsidies that would pay for driving in circles, such "
    "as the negative cycle over links {links}. Ease the floors or targets there.",
    "unbounded_variable": "A variable of the goals grows without end. Give it bounds.",
    "goal_flow_by_queues": "The first stage found no multiplier tolls that meet the goals, since "
    "classes feel a toll differently or are exempt. So the goal flow is the one that queues would "
    "bring about.",
    "goal_flow_by_class": "No tolls were found that hold the optimum's link flows for classes that "
    "pay alike or are exempt. So the goal flow is the whole optimum, class by class.",
    "adjustment_not_least": "The goals are unattainable, but the adjustment is not proven least: "
    "its norm cannot be below {bound:.6g}.",
    "targets_unbalanced": "The targets do not conserve flow at the nodes, so no traffic can meet "
    "them. The adjustment is not proven least: its norm cannot be below {bound:.6g}.",
    "adjusted_to_edge": "A curved goal was adjusted to the very edge of what is possible, where "
    "tolls can be huge. Easing it a little further may lower them a great deal.",
    "goals_not_convex": "Not shown to be convex: {goals}. The result, and any adjustment, may be "
    "only local.",
    # The second stage.
    "no_tolls": "No permitted tolls were found: {reason}.",
    "booth_bound": "Counting booths needs bounds on tolls, so {bound:.4g} stood in for the missing "
    "ones. Give bounds of your own for a proof.",
    "tolls_not_convex": "The toll problem is not shown to be convex, so the tolls may be best only "
    "locally.",
    "not_proven": "The tolls are valid but not proven best: {reason}.",
    "reference_ruled_out": "The policy rules out the {objective} tolls; these are the nearest.",
    "revenue_unbounded": "Revenue has no least value, because subsidies can grow without end. "
    "These are the multiplier tolls, or the nearest permitted. To choose, give bounds or an "
    "objective.",
    "tolls_freed": "The policy admits no tolls that are tied to the goals by (4.1), so these are "
    "not. Set free tolls to drop that tie.",
    "nearer_may_exist": "Nearer tolls may exist: {reason}.",
    "nearest_not_chosen": "With so many tolls, the objective does not choose among the nearest "
    "ones.",
    "blame": "The traffic that the goals call for could be brought about by easing {rules}.",
    "ceiling_too_low": "The ceiling of {ceiling:,.12g} on tolls ({rule}) is too low to bring "
    "about the traffic that the goals call for. About {needed:,.12g} would do.",
    "only_cycles": "Only subsidies that pay for driving in circles could reproduce the goal flow.",
    "bound_dropped": "The objective's value is that at the real flows. The toll stage's bound is "
    "for the goal flow f*, so it proves nothing here.",
    # Ties.
    "margin": "The best tolls leave travellers all but indifferent where a goal depends on their "
    "choice (6.5.2). These differ from them by up to {margin:.2g}, which breaks the tie.",
    "only_permitted": "Tolls can make the goal flow an equilibrium, but travellers then tie, and "
    "their likeliest flows miss {goals} (6.5.2). No permitted margin on those tolls mends that. "
    "With logit route choice flows are unique, and fixed tolls can hold them (6.5.3). So can a "
    "price_schedule, for goals on classes or pairs.",
    "optimum_on_tie": "These tolls leave routes of constant cost tied. The flows shown are the "
    "optimum, and the likeliest ones are worse by {share:.3%} (6.5.2).",
    # The search.
    "searched": "No permitted tolls reproduce the goal flow f*, so a search judged others at the "
    "flows that they really produce.",
    "searched_on": "The real flows under the tolls of the two stages are not the goal flow f*, so "
    "a search judged others at the flows that they really produce.",
    "objective_unbounded": "The objective has no best value, because tolls or subsidies can grow "
    "without end and still meet the goals. These are the nearest to the multiplier tolls that do. "
    "To choose, give bounds.",
    "search_cut_short": "The search was cut short: {reason}.",
    "all_choices_tried": "The discrete choice is proven: all {count:,} that count were tried.",
    "all_choices_descended": "The discrete choice is proven: all {count:,} that count were tried, "
    "each with a local descent over what it leaves continuous.",
    "local_optimum": "The problem is not convex, so this is the best of a few local optima: small "
    "moves do not improve it.",
    "best_found": "The problem is not convex, so this is only the best point that a local search "
    "found.",
    "proven_insufficient": "It is proven that no permitted tolls meet the goals.",
    "none_found": "The search found no permitted tolls that meet the goals, which does not prove "
    "that there are none.",
    "more_tolls": "The search varied only the tolls at the goals' own sites. free_tolls opens the "
    "others.",
    "not_searched": "No search was made, so other permitted tolls may meet the goals at other "
    "flows.",
    # The check.
    "failed_check": "The check failed: {test} is {value:.1e}, and should be at most {limit:.1e}.",
    "not_reproduced": "These tolls do not reproduce the goal flow: they leave it a gap of "
    "{gap:.1e}.",
    "other_flow": "These tolls meet the goals, but the goal flow f* is not reproduced. Other "
    "permitted tolls may meet them at less cost.",
    "not_the_optimum": "The flows are not the optimum that is asked for. For the best that "
    "permitted tolls can do, solve again for min_total_cost, with no other objective among the "
    "goals.",
    "rules_broken": "The tolls break {rules} at the flows that they really produce.",
    "negative_cycle": "The subsidies would pay for driving in circles, such as the negative cycle "
    "over links {links}.",
    "jam": "A few jammed links make up nearly all of the cost, so the gap says little about the "
    "others, and the tolls may not enforce goals there. Check the units of demand and capacity.",
    "public_slowed": "Congestion slows public transport more than cars, so the equilibrium under "
    "these tolls may be neither unique nor stable.",
    "not_monotone": "The link costs are not monotone, so the equilibrium under these tolls may be "
    "neither unique nor stable.",
    "revenue_rests_on_split": "Where classes tie, the revenue may rest on how they share their "
    "routes. This is the likeliest split, that of greatest entropy.",
}


@dataclass(frozen=True)
class Note:
    """Figures are numbers, text, or lists of text. A stored note keeps the `text` that it had."""

    code: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    text: str | None = None

    def __str__(self) -> str:
        said = {k: listing(v) if isinstance(v, list) else v for k, v in self.figures.items()}
        if self.text is not None:
            return self.text
        where = f"In case {said['cases']}: " if "cases" in said else ""
        return where + SENTENCES[self.code].format(**said)

    def concerning(self, cases: list[str]) -> "Note":
        return Note(self.code, {**self.figures, "cases": cases})


def note(code: str, **figures: object) -> Note:
    """The figures become plain values, so that the note outlives the model that it speaks of."""
    assert code in SENTENCES, code

    def plain(figure: object) -> object:
        if isinstance(figure, list | tuple | dict):
            return list(dict.fromkeys(map(str, figure)))
        if isinstance(figure, float):
            return float(figure)
        return figure if isinstance(figure, int) else str(figure)

    return Note(code, {name: plain(figure) for name, figure in figures.items()})
