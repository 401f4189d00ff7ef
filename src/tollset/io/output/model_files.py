"""Pyomo models as LP, MPS or NL files."""

import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pyomo.core as pyo
from pyomo.core.base.component import Component

from tollset.errors import InputError, ModelError
from tollset.io.output.folder import write_file
from tollset.models.base import Model, active
from tollset.models.expressions import minimising

FORMATS = "lp", "mps", "nl"
# CBC takes names of 100 characters, and the writer adds to those of rows.
LONGEST_NAME = 70
# An LP file's own words.
KEYWORDS = {
    *("min", "max", "minimize", "maximize", "minimum", "maximum", "st", "subject", "such", "end"),
    *("bound", "bounds", "free", "inf", "infinity", "nan", "bin", "binary", "binaries", "sos"),
    *("gen", "general", "generals", "int", "integer", "integers", "semi", "semis"),
}


def model_format(path: Path) -> str:
    if (kind := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path}: the name must end in .lp, .mps or .nl")
    return kind


class _Labels:
    """Distinct names that every reader takes, and that still show the model's own."""

    def __init__(self) -> None:
        self._taken = {"one_var_constant", *KEYWORDS}

    def __call__(self, component: Component) -> str:
        name = component.getname(True).translate(str.maketrans("[]", "()", "'"))
        name = re.sub(r"[^\w()]", "_", name, flags=re.ASCII)[:LONGEST_NAME]
        name = label = f"_{name}" if re.match(r"[\d()]|[eE]\d", name) else name
        while label.lower() in self._taken:
            label = f"{name}_{len(self._taken)}" if label == name else f"{label}_"
        self._taken.add(label.lower())
        return label


def write_model(model: Model, path: Path) -> None:
    """MPS has no agreed way to ask for a maximum, so there the negated objective is minimised."""
    import pyomo.environ  # noqa: F401  (registers the writers)

    kind = model_format(path)
    options: dict[str, object] = {} if kind == "nl" else {"labeler": _Labels()}
    try:
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
            if kind == "mps":
                options["skip_objective_sense"] = True
                for objective in active(model, pyo.Objective):
                    stack.enter_context(
                        minimising(objective, int(objective.sense) * objective.expr)
                    )
            model.write(str(draft := Path(scratch) / f"model.{kind}"), io_options=options)
            content = draft.read_bytes()
    except (ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise ModelError(
            f"{path}: this model does not fit the format; try .nl ({cause})"
        ) from error
    except OSError as error:
        raise InputError(f"{path}: could not be written: {error}") from error
    write_file(path, lambda file: file.write(content))
