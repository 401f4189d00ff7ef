"""The figures of an answer: what `Result.summary` and summary.json hold."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from tollset.notes import Note, Stop, note
from tollset.solvers.certify.status import Status
from tollset.typed import require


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
    notes: list[Note] = field(default_factory=list)
    further: dict[str, float | None] = field(default_factory=dict)

    @property
    def is_leaders(self) -> bool:
        return "first_best_share" in self.further

    @property
    def has_given_tolls(self) -> bool:
        return "given_tolls" in self.further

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
        known = {name: further.pop(name) for name in names & further.keys()}
        return cls(**known, notes=notes, further=further)
