"""The period, class, mode and case that a value is for, and where names and keys state them."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from tollset.errors import InputError

# What messages call each part of a key.
KINDS = "period", "class", "mode", "case"
# Where one word of a name ends and the next begins, as in toll_am, carAM and AMPeak.
EDGE = re.compile(r"^|$|(?<=[\W_])|(?=[\W_])|(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


class Key(NamedTuple):
    """None stands for no particular one. Among trips, no mode is the car."""

    period: str | None = None
    user_class: str | None = None
    mode: str | None = None
    case: str | None = None

    def __str__(self) -> str:
        return " and ".join(
            f"{kind} {name}" for kind, name in zip(KINDS, self, strict=True) if name
        )

    @classmethod
    def of(cls, kind: str, name: str | None) -> "Key":
        return cls(*(name if own == kind else None for own in KINDS))

    @property
    def depth(self) -> int:
        return len(self) - self.count(None)

    def covers(self, other: "Key") -> bool:
        return all(ours in (None, theirs) for ours, theirs in zip(self, other, strict=True))

    def joined(self, other: "Key") -> "Key":
        both = Key(*(ours or theirs for ours, theirs in zip(self, other, strict=True)))
        if not other.covers(both):
            raise InputError(f"no value can be for both {self} and {other}")
        return both


@dataclass(frozen=True)
class Labels:
    """The names that a study has, which match in any letter case. Periods have their hours."""

    periods: Mapping[str, float] = field(default_factory=dict)
    classes: Sequence[str] = ()
    cases: Sequence[str] = ()

    @cached_property
    def names(self) -> dict[str, Iterable[str]]:
        return {"case": self.cases, "class": self.classes, "period": self.periods}

    @cached_property
    def _keys(self) -> dict[str, Key]:
        return {n.casefold(): Key.of(kind, n) for kind, own in self.names.items() for n in own}

    def key(self, name: object) -> Key | None:
        return self._keys.get(name.casefold()) if isinstance(name, str) else None

    def unknown(self, key: Key) -> Key | None:
        """A label of the key that the study lacks."""
        strays = (
            Key.of(*own) for own in zip(KINDS, key, strict=True) if own[1] and not self.key(own[1])
        )
        return next(strays, None)

    def split(self, name: str, is_stem: Callable[[str], Any] | None = None) -> tuple[str, Key]:
        """What is left of a heading or a file's name without its labels, and those.

        A label must be a word of its own, unless `is_stem` can tell that the rest makes sense.
        """
        ways = self._splits(name, Key(), run_together=is_stem is not None)
        fitting = (way for way in ways if is_stem is None or is_stem(way[0]))
        return max(fitting, key=lambda way: (way[1].depth, -len(way[0])), default=(name, Key()))

    def _splits(self, name: str, key: Key, run_together: bool) -> Iterator[tuple[str, Key]]:
        yield name, key
        for word, own in self._keys.items():
            if word[0] not in name.casefold() or any(map(all, zip(key, own, strict=True))):
                continue
            pattern = "[ _-]*".join(map(re.escape, re.split("[ _-]", word)))
            for found in re.finditer(pattern, name, re.I):
                before, after = name[: found.start()], name[found.end() :]
                is_word = EDGE.match(name, found.start()) and EDGE.match(name, found.end())
                is_at_end = not before or after.lstrip()[:1] in "(["
                if found[0] and (is_word or (run_together and is_at_end)):
                    rest = (before.rstrip("_-. ") + after).strip("_-. ")
                    yield from self._splits(rest, key.joined(own), run_together)

    def flattened(
        self, given: Any, read: Callable[[Any], Any], path: Sequence[Any] = ()
    ) -> Iterator[tuple[Key, Any, Any]]:
        """The labels, place and value of each entry of a mapping, in which `read` takes tables.

        Labels may head a tuple, or be the keys of outer or inner mappings.
        """
        given = read(given) if hasattr(given, "columns") else given
        if is_mapping(given):
            for key, own in given.items():
                yield from self.flattened(own, read, [*path, *self._apart(key)])
            return
        places = [k for k, name in enumerate(path) if self.key(name) is None] or [len(path) - 1]
        if len(places) > 1:
            raise InputError(
                f"{path[places[0]]!r} has values within it, but there is no such period or class"
            )
        key = Key()
        for name in (*path[: places[0]], *path[places[0] + 1 :]):
            key = key.joined(self._keys[name.casefold()])
        yield key, path[places[0]], given

    def _apart(self, key: Any) -> list[Any]:
        if not (isinstance(key, tuple) and len(key) > 1 and self.key(key[0])):
            return [key]
        return [key[0], *self._apart(key[1] if len(key) == 2 else key[1:])]


def is_mapping(values: Any) -> bool:
    """Or a Series. Pyomo's scalar parameters have items too."""
    return hasattr(values, "items") and not hasattr(values, "is_potentially_variable")
