"""Pyomo models as LP, MPS or NL files."""

import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pyomo.core as pyo
from pyomo.core.base.component import Component
from pyomo.core.base.label import ShortNameLabeler

from tollset.errors import InputError, ModelError
from tollset.io.output.writers import write_file
from tollset.models.base import Model, active
from tollset.models.expressions import minimising

FORMATS = "lp", "mps", "nl"
# CBC takes names of 100 characters, and the writer adds to those of rows.
LONGEST_NAME = 70
# A name must be none of an LP file's own words, and must not look like a number.
LEGAL = (
    r"(?i)(?![\d()]|e\d|((min|max)(imize|imum)?|st|subject|such|end|bounds?|free|inf(inity)?|nan|"
    r"bin(ary|aries)?|sos|gen(erals?)?|int(egers?)?|semis?|one_var_constant)$)"
)


def model_format(path: Path) -> str:
    if (kind := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path}: the name must end in .lp, .mps or .nl")
    return kind


def _plain_name(component: Component) -> str:
    name = component.getname(True).translate(str.maketrans("[]", "()", "'"))
    return re.sub(r"[^\w()]", "_", name, flags=re.ASCII)


def write_model(model: Model, path: Path) -> None:
    """MPS has no agreed way to ask for a maximum, so there the negated objective is minimised."""
    import pyomo.environ  # noqa: F401  (registers the writers)

    kind = model_format(path)
    labeler = ShortNameLabeler(
        LONGEST_NAME, "_", labeler=_plain_name, prefix="x_", caseInsensitive=True, legalRegex=LEGAL
    )
    options: dict[str, object] = {} if kind == "nl" else {"labeler": labeler}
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
