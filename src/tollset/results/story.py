"""What a council asks first: of one result, of several side by side, and of an appraisal."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.gains import Accounts, Differences
from tollset.analysis.tables import Measures, frame, plain
from tollset.errors import listing
from tollset.network.supernetwork.index import Area
from tollset.results.wording import (
    MOST_TOLD,
    base_name,
    changes,
    described,
    facts,
    headline,
    in_order,
    is_cordon,
    noise,
    out_of_reach,
    toll_range,
)
from tollset.solvers.certify.answer import Answer

# The digits of a figure that is meant for a planner.
HEADLINE = 4
# The figures that are set side by side, each with its label and its kind of unit.
COMPARED = {
    "trips": ("Trips", ""),
    "public_trips": ("Public trips", ""),
    "total_time": ("Travel time", "hours"),
    "total_cost": ("Total cost", "hours"),
    "total_distance": ("Distance", "travelled"),
    "booths": ("Tolled sites", ""),
    "revenue": ("Revenue", "money"),
    "fare_revenue": ("Fares", "money"),
    "surplus_change": ("Travellers' gain", "money"),
    "welfare_change": ("Gain with revenue", "money"),
}
# A smaller change would be printed as 0.0%.
SHOWN_CHANGE = 5e-4
RELATIVE = COMPARED.keys() - {"booths", "surplus_change", "welfare_change"}
# The notes that say what stands in the way of the goals.
CAUSES = "ceiling_too_low", "blame"
PARTS = {
    "time_gain": "Travellers' time",
    "payment_gain": "Travellers' payments",
    "revenue_change": "Revenue",
    "collection": "Collection",
    "emission_gain": "Emissions",
    "operating": "Operating",
    "capital": "Capital",
    "net": "Net gain",
}


def story(answer: Answer, before: Answer) -> list[str]:
    """The headline, the goals and what became of them, the tolls, and the time."""
    summary, measures = answer.summary, Measures.of(answer.supernetwork)
    lines = [headline(answer), *changes(answer, before), *out_of_reach(answer)]
    lines += [str(note) for note in summary.notes if note.code in CAUSES]
    if chosen := facts(answer).get("Variables"):
        lines.append(f"Chosen: {chosen}.")
    if answer.booths.any():
        lines += _tolls(answer, before, measures)
    then, now = (case.totals["total_time"] for case in (before, answer))
    if abs(saved := then - now) > answer.accuracy.violation * then:
        lines.append(
            f"Travel time {'falls' if saved > 0 else 'rises'} by "
            f"{measures.say(abs(saved), 'hours', HEADLINE)} "
            f"({plain(100 * abs(saved) / (then or now), 2)}%) against {base_name(answer)}, to "
            f"{measures.say(now, 'hours', HEADLINE)} in all"
            + ("." if measures.names else ", in the network's unit of time.")
        )
    return [*lines, span(answer)]


def _tolls(answer: Answer, before: Answer, measures: Measures) -> list[str]:
    s, revenue = answer.supernetwork, answer.summary.revenue
    places = s.toll_points.site[answer.booths]
    sites = list(dict.fromkeys(s.index.label(place)[2] for place in places[places >= 0].tolist()))
    price = measures.say(toll_range(measures, answer.toll[answer.booths]), "toll")
    if (places < 0).any():
        rule = f"Tolls are {price}, on {answer.summary.booths:,} sites and routes."
    elif is_cordon(answer.network, sites):
        rule = f"Each entry into the cordon pays {price}, on its {len(sites):,} links."
    elif all(isinstance(site, Area) for site in sites):
        rule = f"A trip pays {price} once for using {listing(sites)}."
    else:
        once = ", and an area once a trip" * any(isinstance(site, Area) for site in sites)
        where = "the tolled site" if len(sites) == 1 else f"one of the {len(sites):,} tolled sites"
        rule = f"A vehicle pays {price} each time that it passes {where}{once}."
    terms = {
        f"{c.name} pays {'nothing' if c.exempt else f'{c.pays:g} times the price'}": None
        for c in s.travellers.classes
        if c.pays != 1
    }
    charged = s.toll_period[answer.booths] if answer.period is None else range(len(s.index.periods))
    free = [name for p, name in enumerate(s.index.periods) if p not in charged]
    terms |= {f"there is no toll in {listing(free)}": None} if free else {}
    if cap := s.travellers.trip_cap:
        terms[f"no trip pays more than {measures.say(cap, 'toll', HEADLINE)}"] = None
    say = partial(measures.say, kind="money", digits=HEADLINE)
    raised = f"The tolls {'raise' if revenue >= 0 else 'cost'} {say(abs(revenue))}"
    if before.toll.any():
        raised += f", against a revenue of {say(before.totals['revenue'])} today"
    return [rule + f" But {'; '.join(terms)}." * bool(terms), f"{raised}."]


def span(answer: Answer) -> str:
    periods = answer.supernetwork.travellers.periods
    if answer.period is not None:
        own = periods[answer.period]
        what = f"the period {own.name}, of {own.hours:g} hour{'s' * (own.hours != 1)}"
    elif periods:
        what = f"one day of {sum(p.hours for p in periods):g} modelled hours"
    elif (hours := answer.network.details.hours) != 1:
        what = f"the {hours:g} hours that were modelled"
    else:
        what = "the span that the trips cover, which is one hour if the capacities are hourly"
    expected = (
        f" They are expectations over {len(answer.cases.cases):,} cases." if answer.cases else ""
    )
    return f"The revenue and all other totals are for {what}.{expected}"


def verdict(differences: Differences) -> list[str]:
    """Which result is best, by its goals and then by its gain with revenue; and why."""
    table, base = differences.table, next(iter(differences.answers))
    if table["welfare_change"].isna().any() or (table["status"] == "not_converged").any():
        return ["These results cannot be ranked: see the notes."]
    say = partial(Measures.of(differences.base.supernetwork).say, kind="money", digits=HEADLINE)
    gain, lines = table["welfare_change"], []
    alike = (
        len({tuple(own.goals.names) for own in differences.answers.values()}) == 1
        and table["goals"].any()
    )
    meets = table["goals_met"] == table["goals"] if alike else gain == gain
    rivals = gain[meets] if meets.any() else gain
    unclear = sum(map(noise, differences.answers.values()))
    tied = [f"“{name}”" for name in rivals.index[rivals >= rivals.max() - unclear]]
    if len(tied) > 1:
        lines.append(f"{listing(tied)} do equally well.")
    elif meets.all() or not meets.any():
        lines.append(f"{tied[0]} does best, with the greatest gain once the revenue is counted.")
    elif meets.sum() == 1:
        lines.append(f"{tied[0]} does best, as the only one that meets the goals.")
    else:
        lines.append(
            f"{tied[0]} does best, with the greatest gain among those that meet the goals."
        )
    for name, own in table.iloc[1:].iterrows():
        surplus, paid = own["surplus_change"], own["welfare_change"] - own["surplus_change"]
        goals = f" It {'meets' if meets[name] else 'misses'} the goals." * bool(alike)
        lines.append(
            f"With “{name}”, travellers {'gain' if surplus >= 0 else 'lose'} {say(abs(surplus))} "
            "and the "
            f"revenue {'rises' if paid >= 0 else 'falls'} by {say(abs(paid))}: a "
            f"{'gain' if gain[name] >= 0 else 'loss'} of {say(abs(gain[name]))} against "
            f"“{base}”.{goals}"
        )
    return lines


def side_by_side(differences: Differences) -> Any:
    """A DataFrame of text, with a row for each headline figure and a column for each answer."""
    import pandas as pd

    table, rows = differences.table, dict[str, list[str]]()
    measures = [Measures.of(answer.supernetwork) for answer in differences.answers.values()]
    for column, (label, kind) in COMPARED.items():
        if column not in table or not table[column].any():
            continue
        if column == "total_cost" and np.allclose(table[column], table["total_time"]):
            continue
        # A unit that all share is said once.
        units = {own.names.get(kind, "") for own in measures}
        shared = units.pop() if len(units) == 1 else ""
        base, cells = table[column].iloc[0], []
        for value, own in zip(table[column], measures, strict=True):
            is_relative = base > 0 and column in RELATIVE and own == measures[0]
            changed = is_relative and abs(value / base - 1) >= SHOWN_CHANGE
            change = f" ({value / base - 1:+.1%})" if changed else ""
            said = own.say(value, kind, HEADLINE).removesuffix(shared).strip()
            cells.append("unknown" if np.isnan(value) else said + change)
        rows[f"{label} ({shared})" if shared else label] = cells
    if table["goals"].any():
        counts = zip(table["goals_met"], table["goals"], strict=True)
        rows["Goals met"] = [f"{met:,} of {goals:,}" for met, goals in counts]
    return pd.DataFrame.from_dict(
        rows | _goal_rows(differences), orient="index", columns=table.index
    )


def _goal_rows(differences: Differences) -> dict[str, list[str]]:
    """The values of the foremost goals. Each result is judged by its own limit."""
    answers, rows = list(differences.answers.values()), {}
    last = next((own for own in answers[::-1] if len(own.goals)), None)
    by_name = [frame(tables.goals(own), "goal") for own in answers]
    for goal in described(last, in_order(last)[:MOST_TOLD]) if last else ():
        cells = []
        for table in by_name:
            own = table.loc[goal.name] if goal.name in table.index else None
            if own is None or own["limit"] == goal.limit:
                cells.append("" if own is None else plain(own["value"]))
            else:
                cells.append(f"{plain(own['value'])} (limit {plain(own['limit'])})")
        rows[f"Goal {goal.name}: {goal.aim}"] = cells
    return rows


def worth(accounts: Accounts) -> list[str]:
    found, say = accounts.summary, partial(accounts.measures.say, kind="money", digits=HEADLINE)
    value, first, last = found["net_present_value"], accounts.first_year, accounts.until
    years = f"from {first} to {last}" if last > first else f"in {first}"
    lines = [
        f"The scheme {'gains' if value >= 0 else 'loses'} {say(abs(value))} {years}, at its "
        f"present value in {first}.",
        f"Travellers {'gain' if found['surplus_change'] >= 0 else 'lose'} "
        f"{say(abs(found['surplus_change']))} after tolls, "
        f"and the revenue {'rises' if found['revenue_change'] >= 0 else 'falls'} by "
        f"{say(abs(found['revenue_change']))}.",
    ]
    if not math.isnan(ratio := found["benefit_cost_ratio"]):
        lines.append(f"The benefits are {ratio:.2f} times the costs.")
    if len(accounts.cases):
        low, high = (found[f"net_present_value_p{q}"] for q in (10, 90))
        chance = accounts.cases["probability"][accounts.cases["net"] < 0].sum()
        lines.append(
            f"These are expectations over {len(accounts.cases):,} cases. From the 10th to the "
            "90th percentile "
            f"the value runs from {say(low)} to {say(high)}, and the chance of a loss is "
            f"{chance:.0%}."
        )
    return lines


def present_values(accounts: Accounts) -> Any:
    """A DataFrame of text, with a row for each part and a column for each class."""
    import pandas as pd

    whole = accounts.summary | {"net": accounts.summary["net_present_value"]}
    measures = accounts.measures
    classes = accounts.classes.to_dict("index") if len(accounts.classes) > 2 else {}
    columns = [*classes.values(), whole]
    rows = {
        label: [measures.number(own[part], "money", HEADLINE) for own in columns]
        for part, label in PARTS.items()
        if part == "net" or any(own[part] for own in columns)
    }
    return pd.DataFrame.from_dict(
        rows, "index", columns=[*classes, measures.label("net", "Present value")]
    )


def assumptions(accounts: Accounts) -> dict[str, str]:
    say, times = partial(accounts.measures.say, kind="money"), accounts.times_a_year

    def by_year(amounts: Mapping[int, float], form: str) -> str:
        each = (form.format(say(plain(own, 6)), year) for year, own in sorted(amounts.items()))
        return listing(each, 20) if any(amounts.values()) else "none"

    recurs = times.items() if hasattr(times, "items") else [("The modelled span", times)]
    price = accounts.emission_price
    return {
        "Modelled years": f"{listing(accounts.modelled, 20)}; those between are interpolated",
        "Last year": str(accounts.until),
        **{f"{name} recurs": f"{count:,g} times a year" for name, count in recurs},
        "Discount rate": f"{100 * accounts.discount:g}% a year, to {accounts.first_year}",
        "Growth in the value of time": f"{100 * accounts.value_growth:g}% a year",
        "Collection": f"{100 * accounts.collection:g}% of the rise in tolls and subsidies paid",
        "Operating": by_year(accounts.operating, "{} a year from {}"),
        "Capital": by_year(accounts.capital, "{} in {}"),
        "Emissions": "not counted" if price is None else by_year(price, "{} a unit in {}"),
    }
