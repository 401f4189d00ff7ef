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
        groups: the uses in each group.
        letters: whether each letter is a use, with capitals told apart.
        turns: the ids of the two links of each turn that has a list, and that list.
    """

    groups: Mapping[str, str] = field(default_factory=dict)
    letters: bool = False
    turns: Sequence[Sequence[Any]] = ()

    def named(self, text: str) -> set[str]:
        """The uses in a list, with the members of its groups."""
        if self.letters:
            return {text} if text in (EVERYONE, NOBODY) else set(re.findall(r"\w", text))
        members = {name.casefold(): words(own) for name, own in {**GROUPS, **self.groups}.items()}
        found = words(text)
        while new := set().union(*(members.get(use, ()) for use in found)) - found:
            found |= new
        return found

    def barring(self, texts: Iterable[str], traffic: Iterable[str]) -> set[str]:
        """The lists that admit none of the traffic's uses."""
        wanted = {EVERYONE, *(use if self.letters else use.casefold() for use in traffic)}
        return {text for text in set(texts) if (own := self.named(text)) and not own & wanted}

    def barring_class(self, texts: Iterable[str], name: str) -> set[str]:
        """The lists that bar a class. They bind one that any of them names, or its parent."""
        texts = set(texts)
        known = set().union(*map(self.named, texts), map(str.casefold, self.groups))
        for use in name, re.sub(r"_\d+$", "", name):
            if (use := use if self.letters else use.casefold()) in known - {EVERYONE, NOBODY}:
                return self.barring(texts, CARS if use in CARS else [use])
        return set()
