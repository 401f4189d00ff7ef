"""Figures that need no pyplot, and so no screen."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tollset.typed import require

GREY, RED, BLUE = "#c4c8cc", "#c0392b", "#2166ac"


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    figure.savefig(image := BytesIO(), format="png")
    return image.getvalue()


def axes_for(given: Any, width: float, height: float, columns: int = 1) -> Any:
    if given is not None:
        require("axes", given, Axes if columns == 1 else Sequence[Axes])
        return given
    return Picture(figsize=(width, height), dpi=110, layout="constrained").subplots(1, columns)


def literal(text: object) -> str:
    """Matplotlib would read dollar signs in a user's names as mathematics."""
    return str(text).replace("$", r"\$")
