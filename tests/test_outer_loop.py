"""Every study is a list of cases, and an equilibrium that was cut short enters no figure."""

import signal
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from mixes import Mix
from pytest import approx
from truth import linear

import tollset
from tollset import Case, RouteChoice, SolverError, Study, UserClass, goals
from tollset.solvers.equilibrium.assignment import Assigner

CERTAIN = [Case("only", 1.0)]
NINE = tollset.example("ninenode")
FUTURES = [Case(f"c{k}", 1 / 12, scale=0.8 + k / 25) for k in range(12)]


class CertainMix(Mix):
    def travellers(self):
        return super().travellers() | {"cases": CERTAIN}


def assert_same(plain, certain):
    assert certain.status == plain.status == "solved"
    for name, figure in plain.summary.items():
        if isinstance(figure, float) and name != "solve_seconds":
            assert certain.summary[name] == approx(figure, rel=1e-9, abs=1e-9), name
    pd.testing.assert_frame_equal(certain.links[plain.links.columns], plain.links, atol=1e-9)
    assert certain.who_pays().pairs.gain.tolist() == approx(plain.who_pays().pairs.gain.tolist())


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5, 7])
def test_one_certain_case_changes_no_figure(seed):
    mixes = Mix(seed), CertainMix(seed)
    under = [mix.study().evaluate(mix.planted()) for mix in mixes]
    assert_same(*under)
    studies = [mix.with_goals(under[0]) for mix in mixes]
    for mix, study in zip(mixes, studies, strict=True):
        mix.add_policy(study.model, under[0])
    assert_same(*(study.solve() for study in studies))


@pytest.mark.parametrize(
    "travellers",
    [{"route_choice": RouteChoice(0.5, "generated")}, {"classes": [UserClass("a", 1, spread=0.5)]}],
)
def test_nor_does_it_where_routes_or_bins_follow_the_tolls(travellers):
    studies = [Study(NINE, **travellers, cases=cases) for cases in ([], CERTAIN)]
    for study in studies:
        study.model.goals.bridge = goals.capacity(study.model, {6: 22})
    assert_same(*(study.solve() for study in studies))


@pytest.mark.parametrize("cases", [[], CERTAIN, [Case("a", 0.5), Case("b", 0.5)]])
def test_a_route_that_only_the_goal_needs_is_generated(cases):
    """Half take each road when both cost the same: 1 + 0.5 + toll = 30 + 0.5."""
    roads = linear([(1, 2, 1, 0.01), (1, 2, 30, 0.01)], {(1, 2): 100})
    study = Study(roads, route_choice=RouteChoice(0.5, "generated"), cases=cases)
    study.model.goals.limit = goals.capacity(study.model, {1: 50})
    result = study.solve()
    assert result.status == "solved" and result.links.toll.tolist() == approx([29, 0], abs=1e-4)


@pytest.fixture(autouse=True)
def _ctrl_c():
    """A job in the background inherits a Ctrl-C that does nothing."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def interrupting(after):
    """Ctrl-C as soon as so many equilibria have been asked for."""
    real, calls = Assigner.equilibrium, []

    def equilibrium(*given, **named):
        calls.append(None)
        if len(calls) == after:
            signal.raise_signal(signal.SIGINT)
        return real(*given, **named)

    return patch.object(Assigner, "equilibrium", equilibrium)


def assert_one_case_alone(result):
    notes = {note["code"]: note for note in result.summary["coded_notes"]}
    assert result.status == "not_converged" and notes["cases_unfinished"]["count"] == 12
    assert "revenue_p50" not in result.summary
    scale = next(c.scale for c in FUTURES if c.name == notes["cases_unfinished"]["case"])
    assert result.summary["trips"] == approx(100 * scale)


def test_a_stop_among_the_cases_leaves_no_expectation():
    study = Study(NINE, cases=FUTURES)
    with interrupting(after=4):
        assert_one_case_alone(study.evaluate({6: 2}))
    assert_one_case_alone(study.evaluate({6: 3}, time_limit=0))
    study.model.goals.bridge = goals.capacity(study.model, {6: 22})
    assert_one_case_alone(study.solve(time_limit=0))


@pytest.mark.parametrize("call", ["who_pays", "verify", "skims"])
def test_ctrl_c_ends_an_analysis_and_leaves_the_next_one_right(call):
    result, fresh = (Study(NINE, cases=FUTURES).evaluate({6: 2}) for _ in range(2))
    with interrupting(after=3), pytest.raises(KeyboardInterrupt):
        getattr(result, call)()
    assert np.allclose(result.who_pays().pairs.gain, fresh.who_pays().pairs.gain, rtol=1e-6)


def test_an_unfinished_result_does_not_say_who_pays():
    with pytest.raises(SolverError, match="unfinished"):
        Study(NINE).evaluate({6: 2}, time_limit=0).who_pays()


def test_a_spread_without_trips_has_no_traffic():
    empty = linear([(1, 2, 1, 1), (1, 2, 5, 1)], NINE.trips[:0])
    result = Study(empty, classes=[UserClass("car", 1, spread=0.6)]).evaluate({1: 1})
    assert result.status == "solved" and result.links.flow.tolist() == [0, 0]
