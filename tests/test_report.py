import numpy as np
import pytest
from pytest import approx
from truth import linear

import tollset
from tollset import Study, goals, policies
from tollset.analysis.tables import Measures, money

HOSTILE = '</script><img src=x onerror="window.hacked=1">$\\x$'


def cordon_study(limit, inside=(49, 50, 51, 60, 61, 62, 71, 72, 73)):
    town = tollset.example("town")
    study = Study(town, units=tollset.Units("min", "km", "EUR", per_hour=12))
    cordon = town.links_into(inside)
    study.model.goals.centre = goals.total(study.model, cordon, limit)
    return study


@pytest.fixture
def named():
    """Two roads, with a hostile name wherever a user can put one, and no coordinates."""
    study = Study(
        linear(
            [(HOSTILE, "b", 1, 1), (HOSTILE, "b", 5, 1), ("b", HOSTILE, 1, 1)], {(HOSTILE, "b"): 10}
        )
    )
    study.model.goals.add_component(HOSTILE, goals.capacity(study.model, {1: 6}))
    return study


@pytest.mark.parametrize(
    "kind", ["tolls", "flows", "change", "classes", "zones", "goals", "convergence", "ranges"]
)
def test_every_figure_draws(named, kind):
    result = named.solve()
    assert result.plot(kind, named.toll_ranges(result))._repr_png_().startswith(b"\x89PNG")


def test_maps_show_the_values_and_keep_directions_apart(named):
    result = named.solve()
    roads, changed = result.plot("change").axes[0].collections
    assert sorted(changed.get_array()) == approx([-1, 1], abs=1e-5)
    middles = np.mean(roads.get_segments(), axis=1)
    assert len(np.unique(middles.round(3), axis=0)) == 3
    with pytest.raises(tollset.InputError, match="did you mean 'flows'"):
        result.plot("flow")


def test_notebook_summaries_keep_names_as_text(named):
    named.model.goals.least = goals.floor(named.model, {1: 7})
    for shown, fact in (named.network, "10 trips"), (named, "&lt;img"), (named.solve(), "&lt;img"):
        assert fact in shown._repr_html_()
        assert "<img" not in shown._repr_html_()


def test_a_failure_gives_its_cause_and_amount_in_every_summary():
    study = cordon_study(7500)
    study.model.policy.ceiling = policies.bounds(study.model, upper=0.02)
    low = study.solve(search=False)
    (note,) = (own for own in low.summary["coded_notes"] if own["code"] == "ceiling_too_low")
    for text in str(low), low._repr_html_():
        assert "ceiling of 0.02" in text and f"About {note['needed']} would do" in text
        assert f"is {low.goals.value['centre']:,.0f} vehicles. The goal was at most 7,500" in text
    del study.model.policy.ceiling
    study.model.policy.ceiling = policies.bounds(study.model, upper=note["needed"])
    assert study.solve(search=False).status == "solved"
    inside = [52, 53, 54, 63, 64, 65]
    beyond, trips = cordon_study(100, inside).solve(), low.network.trips
    bound = trips.volume[trips.destination.isin(inside) & ~trips.origin.isin(inside)].sum()
    for text in str(beyond), beyond._repr_html_():
        assert f"At least {bound:,.0f} vehicles must enter “centre”" in text and "norm" not in text
    assert "; goals are missed" not in str(beyond.verify())


def test_numbers_have_one_form_and_no_noise():
    assert [money(x) for x in (26400.4, 99.999, 5, -1e-9)] == ["26,400", "100", "5.00", "0.00"]
    assert [money(x, is_toll=True) for x in (0.0667, 0.02, 0.5, 1e-9)] == [
        "0.067",
        "0.02",
        "0.50",
        "0.00",
    ]
    assert Measures({}, {}).cells("change", np.array([-1.6e-5, 1463.2])) == ["0", "1,463"]
