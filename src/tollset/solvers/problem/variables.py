"""What a model's variables stand for among the drivers' loads and toll points."""

from collections.abc import Sequence
from typing import Any

from tollset.errors import ModelError
from tollset.models.base import Model, is_within, lineage
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.problem.functions import Column

FLOWS, TOLLS = ("flow", "class_flow", "route_flow"), ("toll", "route_toll")


class Variables:
    """Reads the variables of the given models, which all state the same supernetwork."""

    def __init__(self, model: Model, *others: Model) -> None:
        self.model, self._models = model, (model, *others)
        self.supernetwork: Supernetwork = model.supernetwork
        self._kind = {
            id(component): name
            for source in (model, *others)
            for name in (*FLOWS, *TOLLS)
            if (component := source.component(name)) is not None
        }
        self._layer = {c.name: k for k, c in enumerate(self.supernetwork.classes)}
        self._paying = [c.name for c in self.supernetwork.classes if not c.exempt]
        self._position = {a: i for i, a in enumerate(model.network.link_ids)}

    def declared(self, names: tuple[str, ...]) -> list[Any]:
        """The variables of these kinds that exist. Most are only made once they are used."""
        components = (self.model.component(name) for name in names)
        return [v for component in components if component is not None for v in component.values()]

    def knows(self, component: Any) -> bool:
        return any(component.model() is model for model in self._models)

    def is_own(self, variable: Any) -> bool:
        """Whether the modeller declared it, so that it is neither a flow nor a toll."""
        return id(variable.parent_component()) not in self._kind

    def load(self, variable: Any) -> dict[int, float] | None:
        """A flow variable as a multiple of one load."""
        kind, supernetwork = self._kind.get(id(variable.parent_component())), self.supernetwork
        if kind == "flow":
            return {self._position[variable.index()]: 1.0}
        if kind == "class_flow":
            name, link = variable.index()
            first = supernetwork.class_loads(layer := self._layer[name]).start
            return {first + self._position[link]: 1 / supernetwork.classes[layer].pce}
        if kind == "route_flow":
            return {supernetwork.choices.start + variable.index() - 1: 1.0}
        return None

    def point(self, variable: Any) -> int | None:
        """A toll variable's place among the toll points."""
        kind, links = self._kind.get(id(variable.parent_component())), len(self._position)
        if kind not in TOLLS:
            return None
        if kind == "route_toll":
            return int(links + variable.index() - 1)
        if not isinstance(index := variable.index(), tuple):
            return self._position[index]
        return self._paying.index(index[0]) * links + self._position[index[1]]

    def columns(self, further: Sequence[Any] = ()) -> Column:
        """For `Functions`: the loads, then these variables. Fixed and dormant ones are numbers."""
        position = {id(v): j for j, v in enumerate(further, self.supernetwork.graph.load_count)}

        def column(variable: Any) -> Any:
            found = self.load(variable) or position.get(id(variable))
            if found is None and not variable.fixed and not self.is_dormant(variable):
                raise ModelError(
                    f"it uses the variable {variable}. Costs depend on flows and on the variables "
                    "of model.actions, and goals also on their own; limits on tolls belong in "
                    "model.policy"
                )
            return found

        return column

    def is_dormant(self, variable: Any) -> bool:
        """Whether it is an action in a deactivated block. It then keeps its value."""
        blocks = lineage(variable.parent_block())
        return is_within(variable, self.model.component("actions")) and not all(
            block.active for block in blocks
        )

    def is_of_goals(self, variable: Any) -> bool:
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
