"""The figures that `Result.summary` holds, and the status that follows from checked facts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self

from tollset.notes import Note, Stop, note
from tollset.solvers.problem.objectives import Method
from tollset.typed import require

Status = Literal["solved", "goals_adjusted", "tolls_insufficient", "not_converged"]
FIGURE_OF_METHOD = {"given_tolls": "given", "first_best_share": "leader"}


@dataclass(frozen=True)
class Facts:
    """What was shown of the tolls that are returned, and of the flows that they really produce.

    Attributes:
        finished: the drivers came to an end with tolls to offer.
        equilibrium: the flows are conserved, and are an equilibrium under the tolls.
        permitted: the tolls keep the policy.
        goals_met: the flows meet the goals, as adjusted.
        adjusted: some goals had to be moved.
        exhausted: the methods found no permitted tolls that do better.
        optimal: a bound shows that no permitted tolls do better by the objectives.
        impossible: a proof shows that no permitted tolls meet the goals.
    """

    finished: bool
    equilibrium: bool
    permitted: bool
    goals_met: bool
    adjusted: bool = False
    exhausted: bool = False
    optimal: bool = False
    impossible: bool = False

    @property
    def status(self) -> Status:
        if not (self.finished and self.equilibrium):
            return "not_converged"
        if self.goals_met and self.permitted:
            return "goals_adjusted" if self.adjusted else "solved"
        return "tolls_insufficient" if self.exhausted else "not_converged"

    @property
    def proven_optimal(self) -> bool:
        return self.optimal and self.permitted and self.status != "not_converged"

    @property
    def proven_insufficient(self) -> bool:
        return self.impossible and self.status == "tolls_insufficient"


@dataclass(frozen=True)
class Summary:
    """docs/formats.md explains each figure. `further` holds those that only some studies have."""

    status: Status
    beckmann: float | None
    total_cost: float
    revenue: float
    booths: int
    max_toll: float
    min_toll: float
    trips: float
    conservation: float
    relative_gap: float
    max_violation: float
    complementarity: float
    adjustment_norm: float = 0.0
    adjustment_lower_bound: float = 0.0
    toll_shortfall: float | None = 0.0
    objective_values: list[float] = field(default_factory=list)
    lower_bound: float | None = None
    upper_bound: float | None = None
    proven_optimal: bool = False
    local: bool = False
    blame: dict[str, float] = field(default_factory=dict)
    variables: dict[str, float | None] = field(default_factory=dict)
    solve_seconds: float = 0.0
    method: Method = "stages"
    notes: list[Note] = field(default_factory=list)
    further: dict[str, float | None] = field(default_factory=dict)

    def noting(self, *notes: Note) -> Self:
        return replace(self, notes=[*self.notes, *notes])

    def cut_short(self, reason: Stop) -> Self:
        """With no verdict, since the work that these figures are a part of was not finished."""
        return replace(
            self,
            status="not_converged",
            proven_optimal=False,
            blame={},
            notes=[
                *(n for n in self.notes if n.code == "input"),
                note("unfinished", reason=reason),
            ],
            further={k: v for k, v in self.further.items() if k != "proven_insufficient"},
        )

    def to_dict(self) -> dict[str, Any]:
        found = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "further"}
        coded = [{"code": own.code, **own.figures} for own in self.notes]
        return found | {"notes": list(map(str, self.notes)), "coded_notes": coded} | self.further

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Notes keep the words that they were stored with. Before format 3 they had no codes."""
        names, further = {f.name for f in fields(cls)}, dict(stored)
        texts = require("notes", further.pop("notes"), list[str])
        coded = further.pop("coded_notes", [{"code": "uncoded"}] * len(texts))
        notes = [
            Note(own["code"], {k: v for k, v in own.items() if k != "code"}, text)
            for own, text in zip(coded, texts, strict=True)
        ]
        # Before format 4 only the figures told how the tolls were found.
        told = (method for figure, method in FIGURE_OF_METHOD.items() if figure in further)
        further["method"] = require("method", further.get("method", next(told, "stages")), Method)
        known = {name: further.pop(name) for name in names & further.keys()}
        for figure in (f.name for f in fields(cls) if f.type in (float, int)):
            # A figure that was not finite is stored as null.
            require(figure, known.get(figure), float | None)
        return cls(**known, notes=notes, further=further)
