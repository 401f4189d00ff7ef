"""Run a modeller's `--block` file."""

import runpy
import traceback
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.io.tables.text import require_file


def run_block(path: Path, model: Any) -> None:
    require_file(path)
    try:
        extend = runpy.run_path(str(path)).get("extend")
        if callable(extend):
            extend(model)
    except Exception as error:
        # The modeller's own code may raise anything.
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None) or 1
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {error}") from error
    if not callable(extend):
        raise InputError(f"{path}: the file defines no function extend(model)")
