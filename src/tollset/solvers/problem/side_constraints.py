"""The goals as numbers: lower <= g(f) <= upper."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints
from tollset.solvers.problem.functions import Functions


@dataclass(frozen=True, eq=False)
class SideConstraints:
    """A multiplier is positive at an upper limit and negative at a lower one: p = ∇g β.

    Violations are measured against `scale`. Rows that are `targets` pin one link's flow.
    """

    names: list[str]
    functions: Functions
    lower: Floats
    upper: Floats
    weight: Floats
    scale: Floats
    targets: Flags

    @classmethod
    def none(cls, size: int) -> Self:
        empty = np.zeros(0)
        return cls([], Functions([], size, lambda _: None), empty, empty, empty, empty, empty > 0)

    def with_targets(self, links: Ints, flow: Floats, typical: float) -> "SideConstraints":
        """These goals, followed by a target on each of the links."""
        rows = sparse.eye_array(self.functions.size, format="csr")[links]
        return SideConstraints(
            names=self.names + [f"target {a + 1}" for a in links],
            functions=self.functions.stacked(rows),
            lower=np.append(self.lower, flow),
            upper=np.append(self.upper, flow),
            weight=np.append(self.weight, np.ones(len(links))),
            scale=np.append(self.scale, np.maximum(flow, 1e-3 * typical)),
            targets=np.append(self.targets, np.ones(len(links), bool)),
        )

    def __len__(self) -> int:
        return len(self.names)

    def excess(self, values: Floats) -> Floats:
        """How far each value lies above its upper limit, or (negative) below its lower one."""
        return values - np.clip(values, self.lower, self.upper)

    def violation(self, values: Floats) -> float:
        return float((abs(self.excess(values)) / self.scale).max(initial=0))

    def past(self, values: Floats, multipliers: Floats) -> Floats:
        """Each value less the limit that its multiplier belongs to."""
        lower_or_none = np.where(multipliers < 0, self.lower, values)
        return values - np.where(multipliers > 0, self.upper, lower_or_none)

    def slack(self, values: Floats, multipliers: Floats) -> Floats:
        """The distance to that limit: zero by (5.1d)."""
        return abs(self.past(values, multipliers))

    def tight(self, values: Floats, tolerance: float) -> tuple[Flags, Flags]:
        """Which rows stand at their lower limit, and which at their upper limit."""
        margin = tolerance * self.scale
        return values <= self.lower + margin, values >= self.upper - margin

    def adjusted(self, adjustment: Floats) -> Self:
        """These goals with each missed limit moved; an equality moves as a whole."""
        equal = self.lower == self.upper
        return replace(
            self,
            lower=self.lower + np.where(equal, adjustment, np.minimum(adjustment, 0)),
            upper=self.upper + np.where(equal, adjustment, np.maximum(adjustment, 0)),
        )


def row_norms(jacobian: sparse.csr_array) -> Floats:
    """The largest derivative in each row, or 1 for a row that has none."""
    largest, filled = np.zeros(jacobian.shape[0]), np.diff(jacobian.indptr) > 0
    if filled.any():
        largest[filled] = np.maximum.reduceat(abs(jacobian.data), jacobian.indptr[:-1][filled])
    return np.where(largest > 0, largest, 1.0)
