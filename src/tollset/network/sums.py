"""Long tables of figures that add up, and the one aggregation that makes every other table.

A period is a filter on the rows, and an expectation is a weight on them. Bins and tariffs vanish
where they are not among the labels that are kept. It is written on NumPy, since importing pandas
takes an eighth of a command's time.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tollset.network.arrays import Flags, Floats, Ints, offsets, totals

# The weight of a site or a pair without traffic. It has a mean too, unless others outweigh it.
TRACE = 1e-100


class Label(NamedTuple):
    """Each row's place among the `names`. A label that a study lacks has the one name None."""

    code: Ints
    names: Sequence[Any]

    @classmethod
    def of(cls, code: Ints, names: Iterable[Any]) -> "Label":
        """Places with the same name become one."""
        place: dict[Any, int] = {}
        merged = np.array([place.setdefault(name, len(place)) for name in names], np.int32)
        return cls(merged[code], list(place))

    def tolist(self) -> list[Any]:
        return list(np.fromiter(self.names, object, len(self.names))[self.code])


@dataclass(frozen=True, eq=False)
class Sums:
    """A figure that has `weights` is a mean: the ratio of its weighted sum to their sum."""

    labels: dict[str, Label] = field(default_factory=dict)
    figures: dict[str, Floats] = field(default_factory=dict)
    weights: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.figures.values()), ()))

    def __getitem__(self, figure: str) -> Floats:
        return self.figures[figure]

    def rows(self, chosen: Flags | Ints) -> "Sums":
        return Sums(
            {name: Label(own.code[chosen], own.names) for name, own in self.labels.items()},
            {name: own[chosen] for name, own in self.figures.items()},
            {name: own[chosen] for name, own in self.weights.items()},
        )

    def where(self, **wanted: Any) -> "Sums":
        """The rows whose labels have these names."""
        table = self
        for label, name in wanted.items():
            code, names = table.labels[label]
            table = table.rows(code == names.index(name))
        return table

    def only(self, *names: str, suffix: str = "") -> "Sums":
        """With those of these figures that it has, perhaps renamed."""
        figures, weights = (
            {name + suffix: own[name] for name in names if name in own}
            for own in (self.figures, self.weights)
        )
        return Sums(self.labels, figures, weights)

    def having(self, **figures: Floats) -> "Sums":
        return replace(self, figures=self.figures | figures)

    def times(self, factor: Floats | float) -> "Sums":
        figures = {k: own if k in self.weights else factor * own for k, own in self.figures.items()}
        return Sums(self.labels, figures, {k: factor * own for k, own in self.weights.items()})

    def stacked(self, *others: "Sums") -> "Sums":
        """The rows of all. A figure that one table lacks is nothing there."""
        tables, labels = (self, *others), {}
        for name in self.labels:
            each = [own.labels[name] for own in tables]
            first = offsets([len(own.names) for own in each])
            code = np.concatenate([own.code + n for own, n in zip(each, first, strict=False)])
            labels[name] = Label.of(code, chain(*(own.names for own in each)))

        def joined(each: list[dict[str, Floats]]) -> dict[str, Floats]:
            parts = [(own, np.zeros(len(table))) for own, table in zip(each, tables, strict=True)]
            names = dict.fromkeys(chain(*each))
            return {k: np.concatenate([own.get(k, none) for own, none in parts]) for k in names}

        return Sums(
            labels, joined([t.figures for t in tables]), joined([t.weights for t in tables])
        )

    def plus(self, other: "Sums") -> "Sums":
        """With the rows of the same labels added up."""
        return self.stacked(other).aggregate(*self.labels) if self.figures else other

    def groups(self, *by: str) -> tuple[Ints, Ints]:
        """Each row's group, in the order of these labels' names; and a row of each group."""
        shape = [len(self.labels[name].names) for name in by]
        codes = [self.labels[name].code for name in by]
        key = np.ravel_multi_index(codes, shape) if by else np.zeros(len(self), int)
        if prod(shape) > 4 * len(key):
            _, row, group = np.unique(key, return_index=True, return_inverse=True)
            return group, row
        # Most keys occur, so a table of them all is quicker than sorting.
        row = np.full(prod(shape), -1)
        row[key] = np.arange(len(key))
        return (np.cumsum(row >= 0) - 1)[key], row[row >= 0]

    def aggregate(self, *by: str, **where: Any) -> "Sums":
        """A row for each combination of the labels `by`, from those that have the names `where`.

        A label that is filtered by is left out. A mean without any weight is NaN.
        """
        table, by = self.where(**where), tuple(name for name in by if name not in where)
        group, row = table.groups(*by)
        weights = {name: totals(group, own, len(row)) for name, own in table.weights.items()}
        figures = {}
        for name, values in table.figures.items():
            if (weight := table.weights.get(name)) is None:
                figures[name] = totals(group, values, len(row))
                continue
            # Around one of its values, the mean of equal ones is exact.
            counts, pivot = weight > 0, np.full(len(row), np.nan)
            pivot[group[counts]] = values[counts]
            off = totals(group, np.where(counts, weight * (values - pivot[group]), 0), len(row))
            figures[name] = pivot + off / np.where(weights[name] > 0, weights[name], 1)
        labels = {k: Label(table.labels[k].code[row], table.labels[k].names) for k in by}
        return Sums(labels, figures, weights)

    def columns(self) -> dict[str, Any]:
        """As tables show it. A mode is a part of the name of its class."""
        labels = dict(self.labels)
        if mode := labels.pop("mode", None):
            code, classes = labels["class"]
            names = ["_".join(filter(None, [c, m])) or None for c in classes for m in mode.names]
            labels["class"] = Label(code * len(mode.names) + mode.code, names)
        shown = {name: own.tolist() for name, own in labels.items() if list(own.names) != [None]}
        return shown | self.figures
