"""One decision in several cases. They are independent given it, so their adjoints add up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, offsets
from tollset.solvers.bilevel.response import Limits, Objective, Response
from tollset.solvers.equilibrium.sensitivity import Sensitivity

# The goals of a case that is given no probability still count.
LEAST_PROBABILITY = 1e-6


@dataclass(frozen=True, eq=False)
class JointResponse(Response):
    """Its limits are those of all cases. Its own flows, which guide the steps, are the first's."""

    each: Sequence[Response] = ()

    @property
    def cases(self) -> Sequence[Response]:
        return self.each

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self.each[0].sensitivity

    @cached_property
    def of_distribution(self) -> Response:
        return replace(self, each=[own.of_distribution for own in self.each])

    @cached_property
    def is_valid(self) -> bool:
        return all(own.is_valid for own in self.each)

    @cached_property
    def _rows(self) -> list[Ints]:
        """The limits of each case that count. A rule without flows is the same in all."""
        found: list[Ints] = [np.arange(len(own.limits.values)) for own in self.each]
        for k, own in list(enumerate(self.each))[1:]:
            used = own.problem.rules.functions.jacobian(None)[:, : len(own.state.flow)]
            found[k] = np.delete(found[k], np.flatnonzero(np.diff(used.indptr) == 0))
        return found

    @cached_property
    def limits(self) -> Limits:
        parts = [
            np.array(own.limits._replace(weight=own.limits.weight * _weight(own) ** 0.5))[:, rows]
            for own, rows in zip(self.each, self._rows, strict=True)
        ]
        return Limits(*np.hstack(parts))

    def violation_gradient(self) -> Floats:
        return np.asarray(sum(_weight(own) * own.violation_gradient() for own in self.each))

    def limit_gradients(self, rows: Ints, onto: sparse.csr_array) -> Floats:
        found, first = np.zeros((len(rows), onto.shape[1])), offsets(list(map(len, self._rows)))
        for k, own in enumerate(self.each):
            if (mine := (first[k] <= rows) & (rows < first[k + 1])).any():
                found[mine] = own.limit_gradients(self._rows[k][rows[mine] - first[k]], onto)
        return found


def _weight(case: Response) -> float:
    return max(case.problem.probability, LEAST_PROBABILITY)


class Expected(Objective):
    """Of an objective that is stated for each case."""

    def __init__(self, each: Sequence[Objective]) -> None:
        self._each, first = each, each[0]
        self.sense, self.is_violation = first.sense, first.is_violation
        self.at_fixed_flows, self.system_cost = first.at_fixed_flows, first.system_cost
        self.sees_spread = first.sees_spread
        self.stake = float(np.mean([own.stake for own in each]))

    def _mean(self, name: str, at: Response) -> Floats:
        own = zip(self._each, at.cases, strict=True)
        return np.asarray(sum(c.problem.probability * getattr(f, name)(c) for f, c in own))

    def value(self, at: Response) -> float:
        return float(self._mean("value", at))

    def gradient(self, at: Response) -> Floats:
        return self._mean("gradient", at)

    def size(self, at: Response) -> float:
        return float(self._mean("size", at))
