"""A program that was written against a release keeps working.

`python tests/test_releases.py > tests/stored/interface-COMMIT.json` records a release.
"""

import inspect
import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import tollset

RELEASES = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))
# Only tollset makes these, so their constructors are no part of the interface.
RETURNED = "Comparison", "EquilibriumProblem", "Result", "TollProblem", "TollRanges", "WhoPays"


def parameters(function):
    """Each as it would be written in a call: `name`, `name=default`, `*name=default`, `**name`."""
    try:
        stated = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "..."}
    return [
        marks.get(p.kind.name, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in stated
    ]


def interface():
    from typer.main import get_command

    from tollset.cli import app
    from tollset.io import detect
    from tollset.scenarios import schema
    from tollset.settings import Options

    found = {}
    for name in tollset.__all__:
        public = getattr(tollset, name)
        found[name] = None if name in RETURNED else parameters(public)
        if inspect.ismodule(public):
            members = {
                key: member
                for key, member in vars(public).items()
                if inspect.isfunction(member) and member.__module__ == public.__name__
            } | {key: getattr(public, key) for key in getattr(public, "__all__", ())}
        elif inspect.isclass(public) and not issubclass(public, Exception):
            members = dict.fromkeys(f.name for f in fields(public)) if is_dataclass(public) else {}
            members |= {key: getattr(public, key) for key in dir(public)}
        else:
            members = {}
        for key, member in members.items():
            if not key.startswith("_"):
                found[f"{name}.{key}"] = parameters(member) if inspect.isfunction(member) else None
    found |= {f"option {name}": None for name in Options.__annotations__}
    found |= {f"reading {f.name}": None for f in fields(detect.Reading) if f.init}
    for name, command in get_command(app).commands.items():
        found |= {f"tollset {name} {flag}": None for p in command.params for flag in p.opts}
    return found | dict.fromkeys(scenario_keys(schema.Scenario.model_json_schema()))


def scenario_keys(whole, part=None, path="scenario"):
    part = whole if part is None else part
    if "$ref" in part:
        part = whole["$defs"][part["$ref"].rpartition("/")[2]]
    for key, own in part.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from scenario_keys(whole, own, f"{path}.{key}")
    for own in [*part.get("anyOf", ()), *part.get("oneOf", ()), part.get("items")]:
        if isinstance(own, dict):
            yield from scenario_keys(whole, own, path)


def takes(now, then):
    """Whether every call that fitted the parameters `then` fits those `now`, and means the same."""
    positional = [p for p in then if p[0] != "*"]
    # A default of None is worked out in the call, and may stand for the earlier one. A parameter
    # that has another name now must still be taken by its old one.
    same = [
        new in (old, old.partition("=")[0] + "=None")
        or new.startswith(old + "=")
        or f"*{old.partition('=')[0]}=None" in now
        for old, new in zip(positional, now, strict=False)
    ]
    named = all(p in now or p[1:] in now for p in then if p[0] == "*")
    further = all("=" in p or p.startswith("**") for p in now[len(positional) :])
    return len(same) == len(positional) and all(same) and named and further


def exists(name):
    """A name may have moved to another module, as long as it is still found where it was."""
    owner, _, member = name.partition(".")
    return hasattr(getattr(tollset, owner, None), member)


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_every_name_and_argument_of_a_release_is_still_there(path):
    now, released = interface(), json.loads(path.read_text())
    assert len(released) > 200
    assert [name for name in released if name not in now and not exists(name)] == []
    for name, then in released.items():
        if then is not None:
            owner, _, member = name.partition(".")
            own = now.get(name) or parameters(
                getattr(getattr(tollset, owner), member or "__call__")
            )
            assert takes(own, then), name


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()))
    print("}")
