"""The appraisal that a file describes."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from tollset.appraisal import Appraisal, appraise
from tollset.errors import InputError
from tollset.result import Result, load_result
from tollset.scenarios.build import read_study
from tollset.scenarios.file import read_sections
from tollset.scenarios.schema import AppraisalFile


def read_appraisal(path: Path, trust: bool) -> tuple[Appraisal, str | None]:
    """With its title. Each scenario that it names is solved once."""
    stated, file = read_sections(path, AppraisalFile)

    @cache
    def result(name: str) -> Result:
        own = file.file(name)
        if os.path.isfile(own / "state.npz"):
            return load_result(own)
        return read_study(own / "scenario.toml" if os.path.isdir(own) else own, trust=trust).solve()

    years: dict[int, Any] = {}
    for number, own in enumerate(stated.years):
        with file.blaming("years", number):
            if any(other.year == own.year for other in stated.years[:number]):
                raise InputError(f"the year {own.year} is given twice")
            if own.scheme is not None:
                years[own.year] = (
                    result(own.scheme)
                    if own.base is None
                    else (result(own.base), result(own.scheme))
                )
            elif own.base is not None or not own.capital:
                raise InputError("a year needs a scheme, or else only its capital")
    capital = {own.year: own.capital for own in stated.years if own.capital}
    options = stated.arguments(appraise) | {"years": years, "capital": capital}
    with file.blaming("years"):
        return appraise(**options), stated.title
