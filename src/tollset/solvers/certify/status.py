"""From checked facts to a status. Both stages and the leader's problem end here."""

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
        searched: the search for permitted tolls that do better came up empty.
        optimal: a bound shows that no permitted tolls do better by the objectives.
    """

    finished: bool
    equilibrium: bool
    permitted: bool
    goals_met: bool
    adjusted: bool = False
    searched: bool = False
    optimal: bool = False

    @property
    def status(self) -> Status:
        if not (self.finished and self.equilibrium and self.permitted):
            return "not_converged"
        if self.goals_met:
            return "goals_adjusted" if self.adjusted else "solved"
        return "tolls_insufficient" if self.searched else "not_converged"

    @property
    def proven(self) -> bool:
        return self.optimal and self.status != "not_converged"
