"""Pyomo models as LP, MPS or NL files."""

import tempfile
from pathlib import Path
from typing import Any

from tollset.errors import InputError, ModelError
from tollset.io.output.folder import write_file

FORMATS = "lp", "mps", "nl"


def model_format(path: Path) -> str:
    if (kind := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path}: the name must end in .lp, .mps or .nl")
    return kind


def write_model(model: Any, path: Path) -> None:
    import pyomo.environ  # noqa: F401  (registers the writers)

    kind = model_format(path)
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / f"model.{kind}"
        try:
            model.write(str(draft), io_options={"symbolic_solver_labels": kind != "nl"})
        except (ValueError, RuntimeError) as error:
            cause = " ".join(str(error).split())[:200]
            raise ModelError(
                f"{path}: this model does not fit the format; try .nl ({cause})"
            ) from error
        write_file(path, lambda file: file.write(draft.read_bytes()))
