"""What a solve is asked to optimise, and what its method has shown of the tolls it offers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, Literal, Self, TypeAlias

import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData

from tollset.errors import InputError, ModelError, listing, suggestion
from tollset.models import leader, objectives
from tollset.models.base import Model, active, is_within
from tollset.models.declarations import Expense, SystemOptimum, declared
from tollset.models.sites import Expression
from tollset.notes import Note, note
from tollset.solvers.problem.tolerances import Accuracy

Method = Literal["stages", "leader", "given"]


class Reference(Enum):
    """The tolls that the first stage found, or the nearest that the policy permits."""

    MULTIPLIERS = "multipliers"
    MARGINAL_COST = "marginal_cost"


class Named(Enum):
    """A leader's objectives, which are judged at the flows that the tolls produce."""

    TOTAL_COST = "min_total_cost"
    WELFARE = "max_welfare"
    GOAL_VIOLATION = "min_goal_violation"
    OPERATOR_REVENUE = "max_operator_revenue"


# A function of the tolls, in which flows stand for f*. Several in a list are lexicographic.
TollObjective: TypeAlias = Reference | Callable[[Model], Any] | ObjectiveData | Expression


@dataclass(frozen=True, eq=False)
class LeadersObjective:
    """A `named` one with the `expression` of the actions' expenses, or else any expression."""

    named: Named | None
    expression: Expression
    sense: int = 1
    notes: tuple[Note, ...] = ()


def default_objective(model: Model) -> Model:
    """Least revenue, where the user named no objective."""
    return objectives.min_revenue(model)


def is_revenue(objective: TollObjective) -> bool:
    named = default_objective, objectives.min_revenue, objectives.max_revenue
    return any(objective is function for function in named)


def stated_objectives(model: Model) -> list[ObjectiveData]:
    """The model's active objectives, other than those over flows in `goals`."""
    return [o for o in active(model, pyo.Objective) if not is_within(o, model.goals)]


def is_expression(objective: Any) -> bool:
    return getattr(objective, "is_numeric_type", bool)() and not objective.is_indexed()


def asks_for_leader(chosen: Any) -> bool:
    return any(
        isinstance(one, leader.LeaderObjective) or (isinstance(one, str) and one in leader.NAMED)
        for one in _as_list(chosen)
    )


def _as_list(chosen: Any) -> list[Any]:
    return list(chosen) if isinstance(chosen, list | tuple) else [chosen]


def read_toll_objectives(model: Model, chosen: Any) -> list[TollObjective]:
    """In order of priority: those chosen, else the model's own, else least revenue."""
    stated = stated_objectives(model)
    if chosen is None:
        return stated or [default_objective]
    if not (given := _as_list(chosen)):
        raise InputError("the list of objectives is empty")
    if unused := [o for o in stated if not any(o is one for one in given)]:
        raise ModelError(f"{unused[0]} is active but not among the objectives: deactivate it")
    found = list(map(_toll_objective, given))
    if any(one is Reference.MARGINAL_COST for one in found) and not active(
        model.goals, pyo.Objective
    ):
        raise ModelError("marginal-cost tolls achieve the system optimum: add it as a goal")
    return found


def _toll_objective(given: Any) -> TollObjective:
    if not isinstance(given, str):
        if not (is_expression(given) if hasattr(given, "is_expression_type") else callable(given)):
            raise InputError(f"{given} is no objective: give a name or one Pyomo expression")
        return given
    known: dict[str, TollObjective] = objectives.NAMED | {one.value: one for one in Reference}
    if given in leader.NAMED:
        raise InputError(f"{given} is a leader's objective, which only study.solve takes")
    if given not in known:
        hint = suggestion(given, [*known, *leader.NAMED])
        raise InputError(f"there is no objective '{given}': {hint}")
    return known[given]


def read_leaders_objective(model: Model, chosen: Any) -> LeadersObjective:
    stated, notes = stated_objectives(model), list[Note]()
    given = (stated or [Named.TOTAL_COST.value]) if chosen is None else _as_list(chosen)
    first = given[0] if given else None
    own = first.expression if isinstance(first, leader.LeaderObjective) else first
    if len(given) != 1 or any(o is not own for o in stated):
        raise ModelError(
            "a leader's problem takes one objective: deactivate or leave out the others"
        )
    named = Named(first) if isinstance(first, str) and first in leader.NAMED else None
    for goal in active(model.goals, pyo.Objective):
        block = goal.parent_block()
        if not isinstance(block, SystemOptimum) or named not in (Named.TOTAL_COST, Named.WELFARE):
            raise ModelError(f"{goal} cannot be a goal of a leader's problem: deactivate it")
        notes.append(note("optimum_set_aside", block=block))
    if named is not None:
        return LeadersObjective(named, sum(declared(model.actions, Expense)), notes=tuple(notes))
    if own is first and not is_expression(first):
        raise InputError(
            f"with actions or queues, the objective is an expression or {listing(leader.NAMED)}"
        )
    if isinstance(own, ObjectiveData):
        return LeadersObjective(None, own.expr, int(own.sense))
    return LeadersObjective(None, own)


class Unbounded(ModelError):
    def __init__(self) -> None:
        super().__init__(
            "the toll objective is unbounded: tolls can grow without end and still do as much "
            "for the goals. Give bounds on tolls (max, and min for subsidies)"
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Unbounded, ()


@dataclass(frozen=True)
class Score:
    """An objective's value, its sense (1 to minimise), and any bound on the best value.

    `size` is that of the objective's terms, against which the two are compared.
    """

    value: float
    sense: int = 1
    bound: float | None = None
    size: float = 0.0

    def is_closed(self, accuracy: Accuracy) -> bool:
        """Whether the bound shows that no value is better."""
        room = accuracy.violation * self.size
        return self.bound is not None and abs(self.value - self.bound) <= room

    def valid_bound(self, accuracy: Accuracy) -> float | None:
        """A bound that the value passes by more than rounding is wrong, and proves nothing."""
        if self.bound is None or self.sense * self.bound <= self.sense * self.value:
            return self.bound
        return self.value if self.is_closed(accuracy) else None


@dataclass(frozen=True)
class Findings:
    """The toll stage and the search both report in this form.

    Attributes:
        method: whether the tolls come from the stages and their search, a leader, or were given.
        scores: each objective's value, and any bound on it.
        shortfall: the least excess cost that permitted tolls leave f*, if P ∩ T is empty.
        blame: the least easing of the rules that would let tolls reproduce f*.
        exhausted: the method has ended without finding tolls that miss the goals less.
        impossible: it is proven that no permitted tolls meet the goals.
        searched: the tolls were judged at their real flows, so the bounds cover all tolls. Those of
            the toll stage cover only the tolls that reproduce f*.
        figures: further ones, for the summary.
    """

    method: Method = "stages"
    scores: tuple[Score, ...] = ()
    shortfall: float | None = None
    blame: Mapping[str, float] = field(default_factory=dict)
    exhausted: bool = False
    impossible: bool = False
    searched: bool = False
    figures: Mapping[str, float | None] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def noting(self, *notes: Note) -> Self:
        return replace(self, notes=(*self.notes, *notes))
