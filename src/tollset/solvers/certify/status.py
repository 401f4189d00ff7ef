"""From checked facts to a status. Every solve ends here."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["solved", "goals_adjusted", "tolls_insufficient", "not_converged"]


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
