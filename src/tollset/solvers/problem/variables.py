"""What a model's variables stand for among the drivers' loads and toll points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from tollset.errors import ModelError
from tollset.models.base import Model, is_within, lineage, route_model
from tollset.models.declarations import RouteSums
from tollset.models.sites import Expression, SiteKind, kinds, name_of, periods_of, sites_in_use
from tollset.network.arrays import Flags, Floats
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.problem.functions import Column


class Variables:
    """Reads the variables of a model, and of `others` that state the same supernetwork.

    That is the model's own, or else one that extends it by tolls for each class or by further
    routes. The model has no variables for such routes, so they get a model of their own.
    """

    def __init__(
        self, model: Model, *others: Model, supernetwork: Supernetwork | None = None
    ) -> None:
        self.supernetwork = s = supernetwork or model.supernetwork
        known = len(model.supernetwork.index.route_number)
        self.added_routes = list(range(known + 1, len(s.index.route_number) + 1))
        if self.added_routes and not others:
            others = (route_model(s, self.added_routes),)
        self.model, self._models = model, (model, *others)
        index, listed = self.supernetwork.index, self.supernetwork.routes is not None
        # The kind of site of each component of flows and of tolls; None for routes. A modeller may
        # use the names of those that the study does not have.
        flows: dict[str, SiteKind | None] = {"route_flow": None} if listed else {}
        tolls: dict[str, SiteKind | None] = {"route_toll": None} if listed else {}
        for kind in kinds(model):
            flows |= {kind.flow: kind} | ({kind.class_flow: kind} if index.classes else {})
            tolls[kind.toll] = kind
        periods = [m for source in self._models for m in _with_flows(source)]
        self._flows, self._tolls = (
            ComponentMap(
                (component, (kind, name_of(block)))
                for block in periods
                for name, kind in names.items()
                if (component := block.component(name)) is not None and component.ctype is pyo.Var
            )
            for names in (flows, tolls)
        )

    def also(self, model: Model) -> "Variables":
        return Variables(*self._models, model, supernetwork=self.supernetwork)

    def on_added_routes(self, row: ConstraintData) -> Expression:
        """What the added routes add to a row that is a sum over all routes."""
        if not isinstance(family := row.parent_component(), RouteSums):
            return 0
        return family.route_terms(row.index(), self._models[1], self.added_routes)

    def flows(self) -> list[VarData]:
        """The model's flow variables that exist. Most are only made once they are used."""
        return [v for own in self._flows if own.model() is self.model for v in own.values()]

    def tolls(self) -> list[VarData]:
        return [v for own in self._tolls if own.model() is self.model for v in own.values()]

    def is_flow(self, component: Component) -> bool:
        return component.parent_component() in self._flows

    def knows(self, component: Component) -> bool:
        return any(component.model() is model for model in self._models)

    def is_own(self, variable: VarData) -> bool:
        """Whether the modeller declared it, so that it is neither a flow nor a toll."""
        return not self.is_flow(variable) and not self.is_toll(variable)

    def is_toll(self, component: Component) -> bool:
        return component.parent_component() in self._tolls

    def load(self, variable: VarData) -> dict[int, float] | None:
        """A flow variable as a weighted sum of loads."""
        if (component := variable.parent_component()) not in self._flows:
            return None
        s, index = self.supernetwork, self.supernetwork.index
        kind, period = self._flows[component]
        if kind is None:
            load = index.route_load(variable.index())
            pair = index.choice_pair[load - index.choices.start]
            return {load: 1 / float(s.pairs.unit[pair])}
        name, site = kind.labels(variable.index())
        if name is None:
            return {index.load(site, None, period): 1.0}
        return {index.load(site, k, period): 1 / index.layers[k].pce for k in index.names[name]}

    def point(self, variable: VarData) -> int | None:
        """A toll variable's place among the toll points."""
        if (component := variable.parent_component()) not in self._tolls:
            return None
        if self.is_of_all_periods(variable):
            raise ModelError(f"{variable} differs by period here: use period[name].{variable}")
        kind, period = self._tolls[component]
        if kind is None:
            return self.supernetwork.index.route_toll(variable.index())
        group, site = kind.labels(variable.index())
        return self.supernetwork.index.toll(site, group, period)

    def is_of_all_periods(self, variable: VarData) -> bool:
        """Whether it is a toll of a day's model, which stands for that of each period."""
        kind, period = self._tolls.get(variable.parent_component(), (None, None))
        return kind is not None and period is None and bool(self.supernetwork.parts)

    def value_at(self, variable: VarData, flow: Floats, toll: Floats) -> float | None:
        """A flow's or a toll's value; None for a variable of the modeller's own."""
        if (point := self.point(variable)) is not None:
            return float(toll[point])
        load = self.load(variable)
        return None if load is None else float(sum(weight * flow[j] for j, weight in load.items()))

    def points_at_sites(self) -> Flags:
        """The toll points at links, areas and the turns in use."""
        s = self.supernetwork
        used = [s.index.site_position[a] for a in sites_in_use(self.model)]
        return np.isin(s.toll_points.site, s.index.by_period(s.index.totals)[:, used])

    def columns(self, further: Sequence[VarData] = ()) -> Column:
        """For `Functions`: the loads, then these variables. Fixed and dormant ones are numbers."""
        position = {id(v): j for j, v in enumerate(further, self.supernetwork.graph.load_count)}

        def column(variable: VarData) -> Any:
            found = self.load(variable) or position.get(id(variable))
            if found is None and not variable.fixed and not self.is_dormant(variable):
                raise ModelError(
                    f"it uses the variable {variable}. Costs depend on flows and on the variables "
                    "of model.actions, and goals also on their own; limits on tolls belong in "
                    "model.policy"
                )
            return found

        return column

    def is_dormant(self, variable: VarData) -> bool:
        """Whether it is an action in a deactivated block. It then keeps its value."""
        blocks = lineage(variable.parent_block())
        return is_within(variable, self.model.component("actions")) and not all(
            block.active for block in blocks
        )

    def is_of_goals(self, variable: VarData) -> bool:
        """Whether goals may have it as a variable of their own."""
        elsewhere = (
            self.model.component(name) for name in ("policy", "actions", "queues", "polytope")
        )
        return (
            self.is_own(variable)
            and not variable.fixed
            and variable.model() is self.model
            and not is_within(variable, *elsewhere)
        )


def _with_flows(model: Model) -> list[Model]:
    has_periods = model.supernetwork.parts and model.component("period") is not None
    return [model, *periods_of(model)] if has_periods else [model]
