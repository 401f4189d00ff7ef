"""Appraisals against sums by hand, emissions by class and speed, and gains by district."""

import json
import os
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from pytest import approx
from scipy.special import ndtri
from truth import linear

import tollset
from tollset import (
    Case,
    Elastic,
    InputError,
    Modes,
    Period,
    Study,
    TimeChoice,
    Units,
    UserClass,
    appraise,
    goals,
)
from tollset.scenarios.build import read_appraisal

NINE = replace(tollset.example("ninenode"), length=np.linspace(2, 6, 18))
TWO = [
    UserClass("car", 0.8, value_of_time=0.5),
    UserClass("=lorry", 0.2, value_of_time=1.5, pce=2, pays=2),
]
RATES = {"car": [900, 60, 0, 0.01], "=lorry": lambda v: 400 + 3000 / v}
UNITS = Units("min", "km", "EUR")


def roads(trips):
    return Study(linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): trips}))


def test_years_by_hand():
    """A toll of 2 raises 2 (trips / 2 + 1), and costs each trip 1."""
    years = {year: roads(trips).evaluate({1: 2}) for year, trips in {2030: 10, 2033: 16}.items()}
    found = appraise(years, 10, 0.25, collection=0.05, capital={2029: 8, 2031: 5})
    assert found.years.revenue_change.tolist() == approx([0, 120, 140, 160, 180])
    assert found.years.time_gain.tolist() == approx([0, 20, 20, 20, 20])
    assert found.years.net.tolist() == approx([-8, 14, 8, 12, 11])
    assert found.net_present_value == approx(-10 + 14 + 8 * 0.8 + 12 * 0.64 + 11 * 0.512)
    gained = 20 * (1 + 0.8 + 0.64 + 0.512)
    assert found.benefit_cost_ratio == approx(gained / (gained - found.net_present_value))
    assert np.isnan(appraise(years, 10, 0).benefit_cost_ratio)


@pytest.mark.parametrize(
    "options",
    [
        {"elastic": Elastic("exponential", 0.4), "today": {11: 1}},
        {
            "periods": [Period("am"), Period("pm", 2, 0.4)],
            "time_choice": TimeChoice(0.1),
            "trip_cap": 3,
        },
        {"modes": Modes(0.2, 4, time_factor=1.2), "cases": [Case("a", 0.3, 0.8), Case("b", 0.7)]},
    ],
    ids=["elastic", "day", "cases"],
)
def test_the_parts_add_up_to_the_comparisons_welfare(options):
    study = Study(NINE, classes=TWO, units=UNITS, **options)
    base, scheme = study.evaluate({}), study.evaluate({6: 2, 9: 1})
    found = appraise({2030: (base, scheme)}, 1, 0.03, rates=RATES, emission_price=1e-4)
    compared, year = (
        tollset.compare({"base": base, "scheme": scheme}).table.loc["scheme"],
        found.years.loc[2030],
    )
    assert [year.surplus_change, year.net - year.emission_gain] == approx(
        [compared.surplus_change, compared.welfare_change]
    )
    assert found.classes.net.sum() == approx(found.net_present_value)
    paid = [own.who_pays().pairs.groupby("class").tolls_paid.sum() for own in (base, scheme)]
    classes, others = found.classes.iloc[:-1], found.classes.loc["everyone else"]
    assert classes.payment_gain.to_dict() == approx((paid[0] - paid[1]).to_dict(), rel=1e-5)
    assert others.revenue_change == approx(-classes.payment_gain.sum())
    gains = scheme.who_pays().pairs.groupby("class").gain.sum()
    assert classes.net.to_dict() == approx(gains.to_dict(), rel=1e-4)
    alone = appraise({2030: scheme}, 1, 0.03, rates=RATES, emission_price=1e-4)
    assert alone.net_present_value == approx(found.net_present_value, rel=1e-4)
    if "cases" in options:
        assert found.cases.net @ found.cases.probability == approx(found.net_present_value)
        assert {found.summary[f"net_present_value_p{q}"] for q in (10, 90)} == set(found.cases.net)


def test_a_goal_and_an_appraisal_count_the_same_emissions():
    def emitted(result):
        links = result.links
        v = 60 * NINE.length / links.cost
        return NINE.length @ (
            links.flow_car * (900 / v + 60 + 0.01 * v**2) + links["flow_=lorry"] * (400 + 3000 / v)
        )

    study = Study(
        NINE, classes=TWO, units=UNITS, tolls_by_class=True, elastic=Elastic("linear", 0.5)
    )
    base = study.evaluate({})
    study.model.goals.air = goals.emissions(study.model, 0.95 * emitted(base), rates=RATES)
    scheme = study.solve()
    assert scheme.status == "solved" and scheme.goals.value["air"] == approx(emitted(scheme))
    saved = emitted(base) - emitted(scheme)
    assert saved >= 0.04999 * emitted(base)
    year = appraise({2030: (base, scheme)}, 2, 0, rates=RATES, emission_price=0.5).years.loc[2030]
    assert [year.emission_change, year.emission_gain] == approx([-2 * saved, saved])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"years": {}}, "needs results"),
        ({"years": {2030: (1, 2)}}, "year 2030: give the results"),
        ({"discount": 3.5}, "discount must be less than 1"),
        ({"capital": {3030: 1}}, "at most 200"),
        ({"emission_price": 1}, "needs rates"),
        ({"rates": {"car": 1}}, "no rate of emission for =lorry"),
        ({"rates": {"bus": 1}}, "no such class"),
        ({"rates": [0, 1, -5]}, "no finite number from 0 at the speed"),
    ],
)
def test_what_cannot_be_appraised_is_refused(change, message):
    scheme = Study(NINE, classes=TWO, units=UNITS).evaluate({6: 1})
    with pytest.raises(InputError, match=message):
        appraise(**{"years": {2030: scheme}, "times_a_year": 1, "discount": 0} | change)


def test_from_files_to_a_report_and_a_workbook(cli, tmp_path):
    NINE.links.to_csv("links.csv", index=False)
    NINE.trips.to_csv("trips.csv", index=False)
    (tmp_path / "scheme.toml").write_text(
        '[network]\npath = "links.csv"\ndemand = "trips.csv"\nthrough_zones = true\n'
        '[[classes]]\nname = "=Car"\nshare = 1\n[[tolls.given]]\nlinks = [6]\ntoll = 8\n'
        '[[goals]]\ntype = "emissions"\nlimit = 1e9\nrates = { "=Car" = [10, 100] }\n'
    )
    assert cli("solve", "scheme.toml", "--out", "stored").exit_code == 0
    (tmp_path / "a.toml").write_text(
        'title = "Bridge"\ntimes_a_year = 10\ndiscount = 0.1\n'
        'rates = { "=Car" = 100 }\nemission_price = 1e-3\n'
        '[[years]]\nyear = 2029\ncapital = 5\n[[years]]\nyear = 2030\nscheme = "scheme.toml"\n'
        '[[years]]\nyear = 2031\nscheme = "stored"\n'
    )
    assert cli("appraise", "a.toml").exit_code == 0
    book, result = openpyxl.load_workbook("appraisal/appraisal.xlsx"), tollset.load("stored")
    found = appraise(
        {2030: result, 2031: result}, 10, 0.1, capital={2029: 5}, rates=100, emission_price=1e-3
    )
    assert book["Summary"]["B2"].value == approx(found.net_present_value, rel=1e-5)
    assert (book["Classes"]["A2"].value, book["Classes"]["A2"].data_type) == ("=Car", "s")
    assert "<title>Bridge</title>" in (tmp_path / "appraisal/appraisal.html").read_text("utf-8")
    (tmp_path / "a.toml").write_text("times_a_year = 10\ndiscount = 0.1\n[[years]]\nyear = 2030\n")
    assert "a.toml, line 3: a year needs a scheme" in cli("appraise", "a.toml").output


def test_districts_by_zone_and_by_polygon(tmp_path):
    town = tollset.example("town")
    paid, x = Study(town).evaluate({207: 1}).who_pays(), town.nodes.x
    cut = x.mean()
    boxes = {
        name: [(a, -50), (b, -50), (b, 50), (a, 50), (a, -50)]
        for name, a, b in [("west", -50, cut), ("east", cut, 50)]
    }
    features = [
        {
            "type": "Feature",
            "properties": {"Name": name},
            "geometry": {"type": "Polygon", "coordinates": [box]},
        }
        for name, box in boxes.items()
    ]
    (tmp_path / "d.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    table = paid.by((x < cut).map({True: "west", False: "east"}))
    assert table.gain["west"] == approx(
        paid.pairs.gain[(x[paid.pairs.origin] < cut).to_numpy()].sum()
    )
    assert paid.by(boxes).equals(table) and paid.by(tmp_path / "d.geojson").equals(table)
    with pytest.raises(InputError, match="in no district"):
        paid.by({"west": boxes["west"]})


def test_a_route_that_was_generated_for_a_toll_is_no_gain_of_that_toll():
    network, theta = linear([(1, 2, 1, 0), (1, 2, 9, 0)], {(1, 2): 10}), 0.3
    study = Study(network, route_choice=tollset.RouteChoice(theta, "generated"))
    base, scheme = study.evaluate({}), study.evaluate({1: 7})
    assert (len(base.routes), len(scheme.routes)) == (1, 2)
    before, after = (-np.logaddexp(-theta * cost, -theta * 9) / theta for cost in (1, 8))
    gain = approx(10 * (before - after))
    assert appraise({2030: (base, scheme)}, 1, 0).summary["surplus_change"] == gain
    found = tollset.compare({"base": base, "scheme": scheme})
    assert found.table.surplus_change["scheme"] == gain and not found.notes
    assert scheme.who_pays().pairs.gain.sum() == gain


def test_a_spread_with_a_choice_of_time_is_appraised_though_its_bins_differ():
    study = Study(
        linear([(1, 2, 1, 0), (1, 2, 9, 0)], {(1, 2): 10}),
        classes=[UserClass("car", 1, value_of_time=1, spread=0.5)],
        periods=[Period("peak"), Period("late")],
        time_choice=TimeChoice(0.2),
    )
    base, scheme = study.evaluate({}), study.evaluate({"peak": {1: 6}})
    value = np.exp(0.5 * ndtri((np.arange(100_000) + 0.5) / 100_000) - 0.5**2 / 2)
    logsum = -np.log((np.exp(-0.2 * np.minimum(6 / value, 8)) + 1) / 2) / 0.2
    found = appraise({2030: (base, scheme)}, 1, 0).summary["surplus_change"]
    assert found == approx(-20 * (value * logsum).mean(), rel=2e-3)


def test_a_workbook_that_is_held_open_keeps_the_old_report_too(cli, tmp_path, monkeypatch):
    Study(NINE).evaluate({6: 8}).save("scheme")
    years, real = '[[years]]\nyear = 2030\nscheme = "scheme"\n', os.replace

    def locked(source, target):
        if os.path.abspath(target) == os.path.abspath("out/appraisal.xlsx"):
            raise PermissionError(13, "The file is open in another program")
        real(source, target)

    (tmp_path / "a.toml").write_text(f"times_a_year = 100\ndiscount = 0\n{years}")
    assert cli("appraise", "a.toml", "--out", "out").exit_code == 0
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    (tmp_path / "a.toml").write_text(f"times_a_year = 900\ndiscount = 0\n{years}")
    monkeypatch.setattr(os, "replace", locked)
    assert cli("appraise", "a.toml", "--out", "out").exit_code == 2
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_a_horizon_with_running_costs_growth_and_a_factor_for_each_period(tmp_path):
    """A toll of 2 saves 2 in time, raises 12 and moves one vehicle off a road of length 3."""
    links = linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10}).links.assign(length=[3, 1])
    day = [Period("am"), Period("pm"), Period("night")]
    result = Study(tollset.read_network(links, demand={(1, 2): 10}), periods=day).evaluate({1: 2})
    times = {"am": 100, "pm": 50, "night": 0}
    terms = {"until": 2033, "value_growth": 0.02, "rates": 1, "capital": {2029: 40}}
    found = appraise(
        {2030: result},
        times,
        0.1,
        operating={2031: 50, 2033: 70},
        emission_price={2031: 1, 2032: 2},
        **terms,
    )
    assert found.years.time_gain.tolist() == approx([0, *(300 * 1.02 ** np.arange(4))])
    assert found.years.operating.tolist() == approx([0, 0, -50, -60, -70])
    assert found.years.emission_gain.tolist() == approx([0, 300, 300, 600, 600])
    assert found.classes.net.sum() == approx(found.years.net @ 1.1 ** (1.0 - np.arange(5)))
    with pytest.raises(InputError, match="am, pm, night"):
        appraise({2030: result}, {"am": 100}, 0.1)
    with pytest.raises(InputError, match="until"):
        appraise({2030: result}, 1, 0.1, until=2029)

    result.save(tmp_path / "scheme")
    (tmp_path / "a.toml").write_text(
        "times_a_year = { am = 100, pm = 50, night = 0 }\ndiscount = 0.1\nuntil = 2033\n"
        "value_growth = 0.02\nrates = 1\nyears = [{ year = 2029, capital = 40 }, "
        "{ year = 2030, scheme = 'scheme' }, { year = 2031, operating = 50, emission_price = 1 }, "
        "{ year = 2032, emission_price = 2 }, { year = 2033, operating = 70 }]\n"
    )
    assert read_appraisal(tmp_path / "a.toml", False)[0].summary == approx(found.summary)


@pytest.mark.parametrize(
    ("today", "tolls", "handled"), [({}, {2: -2}, 8), ({}, {1: 1, 2: -1}, 10), ({1: 2}, {1: 0}, 0)]
)
def test_collection_is_never_a_gain(today, tolls, handled):
    study = Study(linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10}), today=today)
    found = appraise({2030: study.evaluate(tolls)}, 1, 0, collection=0.1)
    assert found.summary["collection"] == approx(-0.1 * handled)
