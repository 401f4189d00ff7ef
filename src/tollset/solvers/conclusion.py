"""From the two stages to a checked answer: what the tolls really do, and what can be said of it."""

from dataclasses import replace

import numpy as np

from tollset.solvers.certify.answer import Answer, zero_toll
from tollset.solvers.certify.status import Facts
from tollset.solvers.certify.summary import Summary, summarise
from tollset.solvers.certify.uniqueness import enforcement_notes, instability_notes, with_optimum
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.tolls.cutting import Candidate
from tollset.solvers.tolls.phases import Tolls
from tollset.solvers.tolls.policy import site_notes, unlimited_toll_notes
from tollset.solvers.trial import Trial, within_policy, without_noise


def conclude(
    at: SideConstrainedEquilibrium, tolls: Tolls | None, assigner: Assigner, schedule: float = 0
) -> Answer:
    """Without `tolls`, the answer is the first stage's own."""
    monitor, costs = assigner.monitor, at.problem.costs
    monitor.notes[:0] = [note for note in at.notes if note not in monitor.notes]
    if tolls and (found := tolls.found):
        noted, first = len(monitor.notes), _on_trial(at, found, tolls, assigner)
        trial, offered = first, tolls
        circles, unsettled = first.circles, slice(noted, len(monitor.notes))
        if circles and (wary := tolls.wary()) and wary.found:
            del monitor.notes[unsettled]
            offered, trial = wary, _on_trial(at, wary.found, tolls, assigner)
            monitor.note(
                "The nearest tolls would pay for driving in circles at the flows that they "
                "produce. Under these, no cycle pays even on empty roads."
            )
        trial, permitted = within_policy(trial, offered, monitor)
        if trial is not first:
            # What was shown of the objectives was shown for other tolls.
            least = tolls.shortfall if tolls.kept_at_goal_flow else trial.excess
            tolls = Tolls(found, shortfall=least, blame=tolls.blame)
    else:
        trial = without_noise(Trial(at, at.toll, at.multipliers, {}, None, None))
        permitted = not tolls
        if tolls:
            monitor.note(f"No permitted tolls were found: {monitor.stop_reason}.")

    instability = instability_notes(costs, trial.flow)
    # Tolls that meet the goals at other flows were not compared with all that do.
    compared = not tolls or (tolls.proven and (trial.reproduces or not trial.meets_goals))
    facts = Facts(
        finished=at.converged,
        equilibrium=trial.checked.is_equilibrium(at.accuracy),
        permitted=permitted,
        goals_met=trial.meets_goals,
        adjusted=bool(at.adjusted.any()),
        searched=tolls is not None and tolls.shortfall is not None,
        optimal=compared and not at.local and not instability,
    )
    blame = tolls.blame() if tolls and facts.status == "tolls_insufficient" else {}
    monitor.note(*instability, *_notes(facts, trial, schedule, monitor))
    variables = trial.goals.variables
    return Answer(
        costs=costs,
        goals=at.problem.goals.at(variables.value) if variables else at.problem.goals,
        accuracy=at.accuracy,
        routes=trial.real[0],
        flow=trial.flow,
        toll=trial.toll,
        goal_flow=at.flow,
        multipliers=trial.multipliers,
        queue_multipliers=at.multipliers,
        adjustment=np.where(at.adjusted, at.adjustment, 0),
        summary=replace(_summary(facts, trial, tolls or Tolls(None), monitor), blame=blame),
        history=monitor.history,
        schedule=schedule,
    )


def _on_trial(
    at: SideConstrainedEquilibrium, found: Candidate, tolls: Tolls, assigner: Assigner
) -> Trial:
    return without_noise(
        Trial(at, found.toll, found.multipliers, found.own, tolls.policy, assigner)
    )


def _summary(facts: Facts, trial: Trial, tolls: Tolls, monitor: Monitor) -> Summary:
    at, variables = trial.at, dict(trial.own)
    if of_goals := trial.goals.variables:
        variables |= zip(of_goals.names, of_goals.value.tolist(), strict=True)
    booths = abs(trial.toll) > zero_toll(at.problem.costs, *trial.real, at.accuracy)
    shortfall = trial.excess if tolls.shortfall is None else tolls.shortfall
    return replace(
        summarise(facts, trial.checked, at.problem.costs, trial.flow, trial.toll, booths, monitor),
        adjustment_norm=at.adjustment_norm,
        adjustment_lower_bound=min(at.adjustment_bound, at.adjustment_norm),
        toll_shortfall=shortfall
        if tolls.found and not (facts.goals_met and trial.reproduces)
        else 0.0,
        objective_values=tolls.values,
        lower_bound=tolls.lower_bound,
        upper_bound=tolls.upper_bound,
        local=at.local,
        variables=variables,
    )


def _notes(facts: Facts, trial: Trial, schedule: float, monitor: Monitor) -> list[str]:
    at = trial.at
    if facts.status == "not_converged":
        if not facts.finished or not facts.permitted:
            return []
        if trial.assigner is not None and not trial.reproduces:
            gap = trial.at_goal_flow.part_gap
            return [
                f"These tolls do not reproduce the goal flow: they leave it a gap of {gap:.1e}."
            ]
        if trial.drifts:
            return [
                "These tolls leave routes of constant cost all but tied, and the flows settle on "
                "worse ones than the optimum's (6.5.2). A larger gap counts them as tied."
            ]
        return [f"The answer failed its check, with {trial.checked}."]
    notes = unlimited_toll_notes(trial.policy, trial.toll) if trial.policy else []
    notes += site_notes(trial.policy.variables.model, trial.toll) if trial.policy else []
    if facts.status == "tolls_insufficient":
        if len(trial.goals) and trial.checked.meets_goals(at.accuracy):
            notes.append(
                "The flows keep every limit, but they are not the optimum that is asked for."
            )
        return [
            *notes,
            "For the best that these tolls can do, solve again for min_goal_violation or "
            "min_total_cost. That search starts from this result.",
        ]
    if not trial.reproduces:
        notes.append(
            "These tolls meet the goals, but the goal flow f* is not reproduced. Other permitted "
            "tolls may meet them at less cost."
        )
    if len(trial.goals) and at.scales.jam.max() > 1:
        notes.append(
            "A few jammed links make up nearly all of the cost, so the gap says little about the "
            "others, and the tolls may not enforce goals there. Check the units of demand and "
            "capacity."
        )
    costs, (routes, flow) = at.problem.costs, trial.real
    goals = with_optimum(trial.goals, at.problem, flow, trial.toll)
    return notes + enforcement_notes(
        costs, goals, routes, flow, trial.toll, at.accuracy, schedule > 0, monitor.remaining
    )
