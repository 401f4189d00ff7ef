"""What a model's variables stand for among the drivers' loads and toll points."""

from typing import Any

from tollset.errors import ModelError
from tollset.models.base import Model

FLOWS, TOLLS = ("flow", "class_flow", "route_flow"), ("toll", "route_toll")


class Variables:
    def __init__(self, model: Model) -> None:
        self.model, self.supernetwork = model, model.supernetwork
        self._kind = {
            id(c): name for name in (*FLOWS, *TOLLS) if (c := model.component(name)) is not None
        }
        self._layer = {c.name: k for k, c in enumerate(self.supernetwork.classes)}
        self._paying = [c.name for c in self.supernetwork.classes if not c.exempt]

    def declared(self, names: tuple[str, ...]) -> list[Any]:
        """The variables of these kinds that exist. Most are only made once they are used."""
        components = (self.model.component(name) for name in names)
        return [v for component in components if component is not None for v in component.values()]

    def load(self, variable: Any) -> dict[int, float] | None:
        """A flow variable as a multiple of one load."""
        kind, supernetwork = self._kind.get(id(variable.parent_component())), self.supernetwork
        if kind == "flow":
            return {supernetwork.network.position(variable.index()): 1.0}
        if kind == "class_flow":
            name, link = variable.index()
            first = supernetwork.class_loads(self._layer[name]).start
            return {
                first + supernetwork.network.position(link): 1
                / supernetwork.classes[self._layer[name]].pce
            }
        return (
            {supernetwork.choices.start + variable.index() - 1: 1.0}
            if kind == "route_flow"
            else None
        )

    def load_or_constant(self, variable: Any) -> dict[int, float] | None:
        if (
            (found := self.load(variable)) is None
            and not variable.fixed
            and not self._is_dormant(variable)
        ):
            raise ModelError(
                f"it uses the variable {variable}, but goals and costs may depend on flows alone; "
                "limits on tolls belong in model.policy, and a leader's variables in model.actions"
            )
        return found

    def _is_dormant(self, variable: Any) -> bool:
        """Whether it is an action in a deactivated block."""
        block, dormant = variable.parent_block(), False
        while block is not None and block is not self.model.actions:
            block, dormant = block.parent_block(), dormant or not block.active
        return block is not None and (dormant or not block.active)

    def point(self, variable: Any) -> int | None:
        """A toll variable's place among the toll points."""
        kind, links = self._kind.get(id(variable.parent_component())), self.supernetwork.link_count
        if kind not in TOLLS:
            return None
        if kind == "route_toll":
            return int(links + variable.index() - 1)
        if not isinstance(index := variable.index(), tuple):
            return int(self.supernetwork.network.position(index))
        return int(
            self._paying.index(index[0]) * links + self.supernetwork.network.position(index[1])
        )

    def toll_name(self, point: int) -> Any:
        """The index of a point in a toll model: a link's id wherever that is enough."""
        points = self.supernetwork.toll_points
        if points.route[point] >= 0:
            return f"route {points.route[point] + 1}"
        link, layer = self.supernetwork.network.link_ids[points.link[point]], points.layer[point]
        return link if layer < 0 else f"{self.supernetwork.classes[layer].name} on {link}"
