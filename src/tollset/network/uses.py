"""Who may use a link or a turn, as GMNS, Visum, Emme and AequilibraE write it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

CARS = {"auto", "car", "cars", "sov", "drive", "vehicle", "motor_vehicle", "motorcar", "passenger"}
EVERYONE, NOBODY = "all", "none"
# The groups that GMNS recommends, where a network defines none of its own by these names.
GROUPS = {"auto": "car, truck, bus", "car": "sov, hov2, hov3+"}
GROUPS |= dict.fromkeys(("drive", "vehicle", "motor_vehicle"), "auto")


def words(text: str) -> set[str]:
    return set(re.findall(r"[\w+]+", text.casefold()))


@dataclass(frozen=True)
class Uses:
    """How to read a list of uses. A blank one is open to all.

    Attributes:
        groups: the uses in each group; among letters, that of each mode's name.
        letters: whether each letter is a use, with capitals told apart.
        turns: the ids of the two links of each turn that has a list, and that list.
        elsewhere: the lists of other periods and cases. A use that they name exists here too.
    """

    groups: Mapping[str, str] = field(default_factory=dict)
    letters: bool = False
    turns: Sequence[Sequence[Any]] = ()
    elsewhere: Sequence[str] = ()

    def named(self, text: str) -> set[str]:
        """The uses in a list, with the members of its groups."""
        if self.letters:
            return {text} if text in (EVERYONE, NOBODY) else set(re.findall(r"\w", text))
        members = {name.casefold(): words(own) for name, own in {**GROUPS, **self.groups}.items()}
        found = words(text)
        while new := set().union(*(members.get(use, ()) for use in found)) - found:
            found |= new
        return found

    def use_of(self, name: str) -> str:
        """As the lists write it. A mode's name may be in the singular or the plural."""
        if not self.letters:
            return name.casefold()
        letter = {own.casefold().removesuffix("s"): use for own, use in self.groups.items()}
        return letter.get(name.casefold().removesuffix("s"), name) if len(name) > 1 else name

    def barring(self, texts: Iterable[str], traffic: Iterable[str]) -> set[str]:
        """The lists that admit none of the traffic's uses."""
        wanted = {EVERYONE, *map(self.use_of, traffic)}
        return {text for text in set(texts) if (own := self.named(text)) and not own & wanted}

    def barring_class(self, texts: Iterable[str], name: str) -> set[str]:
        """The lists that bar a class. They bind one that any of them names, or its parent."""
        texts = set(texts)
        known = set().union(
            *map(self.named, [*texts, *self.elsewhere]), map(self.use_of, self.groups)
        )
        for use in name, re.sub(r"_\d+$", "", name):
            if (use := self.use_of(use)) in known - {EVERYONE, NOBODY}:
                return self.barring(texts, CARS if use in CARS else [use])
        return set()
