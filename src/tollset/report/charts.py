"""Charts of convergence, toll ranges, the day, cases and trade-offs. They need no screen."""

from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tollset.analysis.counts import GOOD_GEH, geh
from tollset.analysis.tables import plain
from tollset.typed import require

GREY, RED, BLUE = "#c4c8cc", "#c0392b", "#2166ac"
SECOND_STAGE = "phase II", "heuristic", "leader"
MOST_RANGES = 40
# More names than this do not fit side by side.
MOST_LEVEL = 6


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    figure.savefig(image := BytesIO(), format="png")
    return image.getvalue()


def axes_for(given: Any, width: float, height: float, columns: int = 1) -> Any:
    if given is not None:
        require("axes", given, Axes if columns == 1 else Sequence[Axes])
        return given
    return Picture(figsize=(width, height), dpi=110, layout="constrained").subplots(1, columns)


def literal(text: object) -> str:
    """Matplotlib would read dollar signs in a user's names as mathematics."""
    return str(text).replace("$", r"\$")


def convergence(history: Mapping[str, Any], axes: Any = None) -> Any:
    """`axes` is a pair: the first stage's errors, and the second's bounds."""
    first, second = axes = axes_for(axes, 9, 3.4, columns=2)
    stage = np.array(history["stage"], object)
    searching = np.isin(stage, SECOND_STAGE)
    assigning = ~searching & (stage != "phase I")
    panels = (
        (first, assigning, {"gap": "relative gap", "violation": "goal violation"}),
        (second, searching, {"lower_bound": "lower bound", "upper_bound": "upper bound"}),
    )
    for panel, rows, series in panels:
        for (column, label), colour in zip(series.items(), (BLUE, RED), strict=True):
            values = np.array(history[column], float)[rows]
            shown = values > 0 if panel is first else np.isfinite(values)
            if shown.any():
                rounds = np.flatnonzero(shown) + 1
                panel.plot(rounds, values[shown], "o-", color=colour, markersize=3, label=label)
        if panel.lines:
            panel.legend(frameon=False)
        else:
            panel.text(0.5, 0.5, "no rounds were needed", ha="center", transform=panel.transAxes)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.grid(alpha=0.3)
    first.set(title="Equilibrium", xlabel="round", yscale="log")
    second.set(title="Toll objective", xlabel="round")
    return axes[0].figure


def ranges(table: Mapping[str, Any], chosen: Any, label: str, axes: Any = None) -> Any:
    """The widest ranges, with an arrow where there is no bound."""
    least, greatest = np.array(table["least"]), np.array(table["greatest"])
    possible = np.flatnonzero(np.maximum(abs(least), abs(greatest)) > 1e-6)
    rows = np.sort(possible[np.argsort((least - greatest)[possible], kind="stable")[:MOST_RANGES]])
    finite = np.concatenate([least[rows], greatest[rows], [] if chosen is None else chosen[rows]])
    edge = 1.15 * (abs(finite[np.isfinite(finite)]).max(initial=0) or 1)
    axes, height = axes_for(axes, 6.5, 1.3 + 0.22 * len(rows)), np.arange(len(rows))
    low, high = (np.clip(side[rows], -edge, edge) for side in (least, greatest))
    axes.hlines(height, low, high, color="#8fbadb", linewidth=5)
    for side, ends, arrow in (least, low, "<"), (greatest, high, ">"):
        endless = np.isinf(side[rows])
        axes.plot(ends[~endless], height[~endless], "|", color=BLUE)
        axes.plot(ends[endless], height[endless], arrow, color=BLUE)
    if chosen is not None:
        axes.plot(chosen[rows], height, "o", color=RED, markersize=4, label="chosen toll")
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    owners, streets = (table.get(column, [""] * len(least)) for column in ("class", "name"))
    names = [
        (table.get("site", table["link"])[i] or f"route {table['route'][i]}")
        if table["link"][i] is None
        else f"{owners[i] or ''} {streets[i]} {table['from'][i]} → {table['to'][i]}"
        for i in rows
    ]
    if "period" in table:
        names = [f"{name}, {table['period'][i]}" for name, i in zip(names, rows, strict=True)]
    axes.set_yticks(height, map(literal, names), fontsize=8)
    widest = f": the {len(rows)} widest of {len(possible):,}" if len(possible) > len(rows) else ""
    axes.set(title=f"Toll ranges{widest}", xlabel=literal(label), ylim=(max(len(rows), 1), -1))
    axes.grid(alpha=0.3, axis="x")
    return axes.figure


def gains(names: list[str], values: Any, label: str, every: Any, axes: Any = None) -> Any:
    """A bar for each class: blue for a gain, and red for a loss. The scale holds `every` value."""
    axes = axes_for(axes, 6.5, 1.2 + 0.4 * len(names))
    bars = axes.barh(range(len(names)), values, 0.6, color=np.where(values < 0, RED, BLUE))
    axes.bar_label(
        bars, ["+" * bool(value > 0) + plain(value, 2) for value in values], padding=3, fontsize=9
    )
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.axvline(0, color="#555", linewidth=0.8)
    axes.set(
        title="Gains and losses by class", xlabel=literal(label), ylim=(len(names) - 0.4, -0.6)
    )
    axes.use_sticky_edges = False
    axes.update_datalim(np.column_stack([every, 0 * every]))
    axes.margins(x=0.2)
    axes.spines[["top", "right"]].set_visible(False)
    return axes.figure


def day(periods: Any, before: Any, tolls: Any, label: str, axes: Any = None) -> Any:
    """`axes` is a pair, for the tolls and the trips. Each period is as wide as it is long."""
    first, second = axes = axes_for(axes, 9, 3.4, columns=2)
    edges = np.append(0, periods["hours"].cumsum())
    first.stairs(tolls, edges, fill=True, color=RED, alpha=0.8)
    first.set(title="Tolls through the day", ylabel=literal(f"mean {label}"))
    second.stairs(
        periods["trips"] / periods["hours"], edges, fill=True, color="#8fbadb", label="with tolls"
    )
    second.stairs(
        before["trips"] / before["hours"], edges, color="#222", linestyle="--", label="the base"
    )
    second.set(title="Traffic through the day", ylabel="trips an hour")
    second.margins(y=0.25)
    second.legend(frameon=False, ncols=2, loc="upper right")
    for panel in axes:
        slant = {"rotation": 60, "ha": "right", "fontsize": 8} if len(periods) > MOST_LEVEL else {}
        panel.set_xticks((edges[1:] + edges[:-1]) / 2, map(literal, periods["period"]), **slant)
        panel.set_xticks(edges, minor=True)
        panel.tick_params(axis="x", which="major", length=0)
        panel.set_xlim(0, edges[-1])
        panel.spines[["top", "right"]].set_visible(False)
    return first.figure


def spread(cases: Any, label: str, axes: Any = None) -> Any:
    """The chance that the revenue is at most each amount."""
    axes, cases = axes_for(axes, 6.5, 3.6), cases.sort_values("revenue")
    revenue, chance = cases["revenue"].to_numpy(), 100 * cases["probability"].cumsum().to_numpy()
    axes.step(np.append(revenue[0], revenue), np.append(0, chance), where="post", color=BLUE)
    axes.axvline(revenue @ cases["probability"], color=RED, linestyle="--", label="expected")
    if len(cases) <= MOST_LEVEL:
        axes.plot(revenue, chance, "o", color=BLUE)
        for name, x, y in zip(cases["case"], revenue, chance, strict=True):
            axes.annotate(literal(name), (x, y), (5, 5), textcoords="offset points", fontsize=9)
    axes.set(title="Revenue over the cases", xlabel=literal(label), ylabel="chance of no more (%)")
    axes.margins(x=0.15)
    axes.set_ylim(0, 110)
    axes.legend(frameon=False, loc="lower right")
    axes.grid(alpha=0.3)
    return axes.figure


def counted(count: Any, flow: Any, axes: Any = None) -> Any:
    """Hourly flows against counts, with the band in which the GEH is below 5."""
    axes, top = axes_for(axes, 4.8, 4.6), 1.05 * max(count.max(), flow.max(), 1)
    along = np.linspace(0, top, 200)
    middle, half = along + GOOD_GEH**2 / 4, GOOD_GEH * np.sqrt(along + GOOD_GEH**2 / 16)
    axes.fill_between(along, middle - half, middle + half, color="#e3edf6", label="GEH below 5")
    axes.plot([0, top], [0, top], color="#555", linewidth=0.8)
    axes.scatter(
        count, flow, 14, np.where(geh(count, flow, 1 + 0 * count) < GOOD_GEH, BLUE, RED), zorder=3
    )
    axes.set(title="Flows against counts", xlabel="count an hour", ylabel="flow an hour")
    axes.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    axes.legend(frameon=False, loc="upper left")
    return axes.figure


def fitted(before: Any, after: Any, zones: Any, lengths: Any) -> Any:
    """Counts before and after a fit, and how it changed the trips' ends and lengths."""
    figure = Picture(figsize=(9, 8.4), dpi=110, layout="constrained")
    (first, second), (ends, bands) = figure.subplots(2, 2)
    for axes, links, title in (first, before, "Before the fit"), (second, after, "After the fit"):
        hourly = links[["count", "flow"]].to_numpy().T / links["hours"].to_numpy()
        counted(hourly[0], hourly[1], axes)
        axes.set_title(title)
    for name, colour in ("starting", BLUE), ("ending", RED):
        ends.scatter(zones[f"{name}_before"], zones[name], 14, colour, label=name)
    ends.axline((0, 0), slope=1, color="#555", linewidth=0.8)
    ends.set(title="Trips by zone", xlabel="before", ylabel="after")
    edges = np.append(0, lengths.iloc[:, 1])
    bands.stairs(lengths["trips"], edges, fill=True, color="#8fbadb", label="after")
    bands.stairs(lengths["trips_before"], edges, color="#222", linestyle="--", label="before")
    bands.set(title="Trip lengths", xlabel=lengths.columns[0].removesuffix("_from"), ylabel="trips")
    ends.legend(frameon=False)
    bands.legend(frameon=False)
    return figure


def years(table: Any, parts: Mapping[str, str], label: str) -> Any:
    """Each year's parts, stacked above and below zero, and their sum."""
    axes, edges = axes_for(None, 8, 3.8), np.zeros((2, len(table)))
    colours = BLUE, RED, "#8fbadb", "#f5b041", "#4c9f8a", "#8e6bb0", "#777"
    for (part, name), colour in zip(parts.items(), colours, strict=False):
        if (values := table[part].to_numpy()).any():
            side = (values < 0).astype(int), np.arange(len(values))
            axes.bar(table["year"], values, bottom=edges[side], color=colour, label=name)
            edges[side] += values
    axes.plot(table["year"], table["net"], "o-", color="black", markersize=3, label=parts["net"])
    axes.axhline(0, color="#555", linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.yaxis.set_major_formatter(lambda value, _: plain(value))
    axes.set(ylabel=literal(label))
    axes.use_sticky_edges = False
    axes.margins(y=0.08)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    axes.spines[["top", "right"]].set_visible(False)
    return axes.figure


def trade_off(table: Any, x: str, y: str, varied: list[str], axes: Any = None) -> Any:
    """A line along the first varied quantity, for each combination of the others."""
    axes, (along, *others) = axes_for(axes, 6.5, 4), varied
    units = table.attrs.get("units", {})
    labels = [c.replace("_", " ") + (f" ({units[c]})" if c in units else "") for c in (x, y)]
    table = table.dropna(subset=[x, y])
    for label, line in table.groupby(others, sort=False) if others else [((), table)]:
        name = ", ".join(f"{key} = {value}" for key, value in zip(others, label, strict=True))
        axes.plot(line[x], line[y], "o-", label=literal(name) or None)
        for _, point in line.iterrows() if along not in (x, y) else ():
            shown = f"{point[along]:g}" if isinstance(point[along], float) else point[along]
            axes.annotate(
                literal(shown), (point[x], point[y]), (5, 5), textcoords="offset points", fontsize=8
            )
    if len(unmet := table[table["status"] != "solved"]):
        axes.plot(
            unmet[x], unmet[y], "x", color="black", markersize=10, label="goals not met as stated"
        )
    if others or len(unmet):
        axes.legend(frameon=False, fontsize=8)
    axes.set(
        xlabel=literal(labels[0]), ylabel=literal(labels[1]), title=literal(f"Varying {along}")
    )
    if table[x].dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    return axes.figure
