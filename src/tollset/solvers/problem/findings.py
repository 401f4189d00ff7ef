"""What a method has shown of the tolls that it offers, beyond what their check can see."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from tollset.notes import Note
from tollset.solvers.problem.objectives import Score


@dataclass(frozen=True)
class Findings:
    """The toll stage and the search both report in this form.

    Attributes:
        scores: each objective's value, and any bound on it.
        shortfall: the least excess cost that permitted tolls leave f*, if P ∩ T is empty.
        blame: gives, on demand, the least easing of the rules and what to say of it.
        exhausted: the method has ended without finding tolls that miss the goals less.
        impossible: it is proven that no permitted tolls meet the goals.
        searched: the tolls were judged at their real flows, so the bounds cover all tolls. Those of
            the toll stage cover only the tolls that reproduce f*.
        figures: further ones, for the summary.
    """

    scores: tuple[Score, ...] = ()
    shortfall: float | None = None
    blame: Callable[[], tuple[dict[str, float], list[Note]]] = lambda: ({}, [])
    exhausted: bool = False
    impossible: bool = False
    searched: bool = False
    figures: Mapping[str, float | None] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def noting(self, *notes: Note) -> Self:
        return replace(self, notes=(*self.notes, *notes))
