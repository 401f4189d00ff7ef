"""The code in the manual and the notebooks runs, and the reference names everything."""

import re
import shlex
from pathlib import Path
from typing import get_args

import nbclient
import nbformat
import pytest
from pydantic import BaseModel

import tollset
from tollset.scenarios.schema import Scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def fenced(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in fenced(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert all(r.status == "solved" for r in names.values() if isinstance(r, tollset.Result))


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


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
