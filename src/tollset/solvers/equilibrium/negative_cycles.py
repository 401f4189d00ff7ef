"""Negative cycles as columns of the master: the dual constraints of footnote 4.

They keep multipliers from making a cycle negative. No traveller drives them, so an answer is
accepted only once they carry nothing.
"""

from dataclasses import replace

import numpy as np

from tollset.network.arrays import Ints, offsets
from tollset.network.paths.routes import Routes


class NegativeCycles:
    """In the master they are the routes of one more pair, whose first route is to stay at home.

    They `persist` once they have carried flow in `patience` rounds in a row.
    """

    def __init__(self, patience: float = np.inf) -> None:
        self.allowed, self._patience, self._rounds = True, patience, 0
        # Whether a problem was solved to the end and still had flow on a cycle.
        self.needed = False
        self.worst: tuple[int, ...] | None = None
        self._flow: dict[tuple[int, ...], float] = {}

    @property
    def carry_flow(self) -> bool:
        return any(self._flow.values())

    @property
    def persist(self) -> bool:
        return self._rounds >= self._patience

    @property
    def were_used(self) -> bool:
        """Whether they have carried flow and been forbidden since."""
        return self.worst is not None and not self.allowed

    @property
    def known(self) -> bool:
        return bool(self._flow)

    def forbid(self) -> None:
        self.allowed, self._flow = False, {}

    def add(self, cycles: list[Ints]) -> None:
        for cycle in cycles if self.allowed else ():
            self._flow.setdefault(tuple(sorted(cycle.tolist())), 0.0)

    def joined(self, routes: Routes) -> Routes:
        if not self._flow:
            return routes
        demand, flow = routes.graph.demand, np.array(list(self._flow.values()))
        plenty = 2 * flow.sum() + demand.sum()
        graph = replace(routes.graph, demand=np.append(demand, plenty))
        pair = np.full(len(flow) + 1, len(demand))
        start, arcs = offsets([0, *map(len, self._flow)]), np.concatenate(list(self._flow))
        on_cycles = Routes.of(graph, pair, start, arcs).carrying(
            np.append(plenty - flow.sum(), flow)
        )
        return replace(routes, graph=graph).merge(on_cycles, np.ones(len(routes), bool))

    def parted(self, solved: Routes, routes: Routes) -> Routes:
        """The real routes with their flows in a solution of the joined ones."""
        if not self._flow:
            self._rounds = 0
            return solved
        self._flow = dict(zip(self._flow, solved.flow[len(routes) + 1 :].tolist(), strict=True))
        self._rounds = self._rounds + 1 if self.carry_flow else 0
        if self.carry_flow:
            self.worst = max(self._flow, key=self._flow.__getitem__)
        return routes.carrying(solved.flow[: len(routes)])
