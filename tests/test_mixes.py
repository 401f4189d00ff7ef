"""Properties that hold for any mix of travellers and policies. TOLLSET_SEEDS=100:200 tries more."""

import os
from dataclasses import replace

import pytest
from mixes import Mix
from pytest import approx

SEEDS = [0, 2, 3, 4, 5, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 24))]
if "TOLLSET_SEEDS" in os.environ:
    SEEDS = range(*map(int, os.environ["TOLLSET_SEEDS"].split(":")))
FIGURES = {
    "total_cost": "cost",
    "total_time": "cost",
    "trips": "flow",
    "revenue": "money",
    "welfare_change": "money",
    "consumer_surplus_change": "money",
}


@pytest.mark.parametrize("seed", SEEDS)
def test_goals_that_planted_tolls_meet_are_solved_and_stay_so_in_a_fresh_study(seed):
    mix = Mix(seed)
    under = mix.study().evaluate(mix.planted())
    assert under.status == "solved"
    study = mix.with_goals(under)
    mix.add_policy(study.model, under)
    result = study.solve()
    assert result.status == "solved", (mix.rule, mix.travellers(), result)
    again = mix.with_goals(under).evaluate(result.links)
    assert again.status == "solved", (mix.rule, mix.travellers(), again)
    assert again.summary["total_cost"] == approx(result.summary["total_cost"], rel=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_labels_units_and_a_split_class_change_no_figure(seed):
    plain = Mix(seed)
    expected = plain.study().evaluate(plain.planted(), gap=1e-11)
    for change in {"shuffle": True}, {"split": True}, {"flow": 300.0, "time": 1 / 60}:
        mix = replace(plain, **change)
        found = mix.study().evaluate(mix.planted(), gap=1e-11)
        assert found.status == "solved", (change, mix.travellers(), found)
        unit = {"cost": mix.flow * mix.time, "flow": mix.flow, "money": mix.flow * mix.money}
        noise = 1e-5 * expected.summary["total_cost"]
        for name in FIGURES.keys() & expected.summary.keys():
            own = found.summary[name] / unit[FIGURES[name]]
            assert own == approx(expected.summary[name], rel=1e-5, abs=noise), (change, name)
        flow = found.links.flow[[mix.name(a) for a in expected.links.index]] / mix.flow
        assert flow.tolist() == approx(expected.links.flow.tolist(), abs=1e-3), change
