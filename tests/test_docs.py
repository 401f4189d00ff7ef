"""The code in the manual and the notebooks runs, and the reference names everything."""

import inspect
import re
import shlex
from operator import attrgetter
from pathlib import Path
from typing import get_args

import nbclient
import nbformat
import pytest
from pydantic import BaseModel

import tollset
from tollset.scenarios.file import Scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def fenced(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_python_examples(page, cli, capsys):
    text = page.read_text("utf-8")
    for name, content in re.findall(
        r"(?s)\n`(\S+/\S+)` [^`]*(?:`\w+`[^`]*)*```\w+\n(.*?)```", text
    ):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(content)
    names = {"__name__": "__main__"}
    for code in fenced(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert all(r.status == "solved" for r in names.values() if isinstance(r, tollset.Result))
    printed = capsys.readouterr().out
    for line in "".join(fenced(page, "text")).splitlines():
        assert line in printed, printed
    for line in "".join(fenced(page, "console")).splitlines():
        assert cli(*shlex.split(line)[1:]).exit_code == 0, line


@pytest.mark.slow
def test_commands_and_the_scenario(cli):
    for line in fenced(ROOT / "docs/commands.md", "console")[0].splitlines():
        assert cli(*shlex.split(line)[1:]).exit_code == 0, line
    Path("s.toml").write_text(fenced(ROOT / "docs/scenario.md", "toml")[0])
    assert cli("solve", "s.toml").exit_code == 0


def test_every_scenario_key_is_documented():
    def keys(kind):
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            for name, field in kind.model_fields.items():
                yield name
                yield from keys(field.annotation)
        for inner in get_args(kind):
            yield from keys(inner)

    text = "".join(
        (ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("scenario", "formats")
    )
    assert [key for key in keys(Scenario) if not re.search(rf"`\[*{key}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def documented():
    first_cells = "".join(re.findall(r"(?m)^\|[^|]*", (ROOT / "docs/api.md").read_text("utf-8")))
    return {name: attrgetter(name)(tollset) for name in re.findall(r"`([\w.]+)`", first_cells)}


def test_the_reference_lists_every_public_name():
    assert {name.partition(".")[0] for name in documented()} == set(tollset.__all__)
    for module in tollset.goals, tollset.policies, tollset.objectives, tollset.leader:
        own = [f for f in vars(module).values() if inspect.isfunction(f)]
        own = [f for f in own if f.__module__ == module.__name__ and f.__name__[0] != "_"]
        missing = {f.__name__ for f in own if f not in documented().values()}
        assert missing <= {"booths"}, "min_booths is a case of booth_cost"


def test_public_functions_explain_their_parameters_and_have_an_example():
    found = documented().values()
    functions = list(filter(inspect.isfunction, found))
    assert [f.__name__ for f in functions if ">>> " not in f.__doc__] == []
    for kind in tollset.Study, tollset.Result, tollset.Comparison, tollset.Sweep:
        functions += [f for n, f in vars(kind).items() if inspect.isfunction(f) and n[0] != "_"]
    for function in functions:
        for name in inspect.signature(function).parameters.keys() - {"self"}:
            assert re.search(rf"\n +\**{name}: ", function.__doc__), (function, name)


def run_notebook(path, folder):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/[!9]*")), ids=lambda p: p.stem)
def test_notebooks_run_and_draw(path, tmp_path):
    assert any("image/png" in output.get("data", {}) for output in run_notebook(path, tmp_path))


@pytest.mark.slow
def test_the_case_study(data, tmp_path):
    run_notebook(ROOT / "notebooks/9-anaheim-case-study.ipynb", tmp_path)
    assert "Anaheim" in (tmp_path / "anaheim.html").read_text("utf-8")
