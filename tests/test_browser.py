"""The reports as a reader meets them: in a real browser, on a desk and on a phone."""

import os
import re
import shutil

import pytest
from test_report import HOSTILE, cordon_study, named  # noqa: F401

import tollset

BROWSER = (
    os.environ.get("TOLLSET_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
)
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        BROWSER is None, reason="no Chromium on the PATH, and TOLLSET_BROWSER names none"
    ),
]


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder, study = tmp_path_factory.mktemp("pages"), cordon_study(7500)
    result = study.solve()
    result.report(folder / "result.html")
    cordon = result.links.index[result.links.toll > 0]
    prices = {
        name: study.evaluate(dict.fromkeys(cordon, p))
        for name, p in [("today", 0), ("low", 0.02), ("high", 0.5)]
    }
    tollset.compare(prices).report(folder / "comparison.html")
    tollset.appraise({2030: result, 2035: result}, 1000, 0.03, 0.1, 5e4).report(
        folder / "appraisal.html", HOSTILE
    )
    return folder, result


@pytest.fixture
def visit(pages):
    """Opens a page, and afterwards checks that it asked for nothing and raised nothing."""
    from playwright.sync_api import sync_playwright

    requests, errors = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)

        def opened(name, **device):
            page = browser.new_page(offline=True, **device)
            page.on("request", lambda request: requests.append(request.url))
            page.on("pageerror", errors.append)
            page.goto((pages[0] / name).as_uri())
            return page

        yield opened
    assert all(url.startswith("file:") and url.endswith(".html") for url in requests) and not errors


def test_the_opening_says_what_happened_in_a_councils_words(visit, pages):
    page = visit("result.html")
    opening = page.inner_text("#opening")
    assert (
        "traffic into “centre” was at most 7,500 vehicles. It falls from 8,963 to 7,500" in opening
    )
    assert "Each entry into the cordon pays 0.12 EUR" in opening and "one hour" in opening
    council, method = page.inner_text("body").split("For modellers")
    assert not re.search(r"\de-\d|multiplier|gap|f\*", council) and "Verified." in method
    assert os.path.dirname(tollset.__file__) not in (pages[0] / "result.html").read_text("utf-8")


def test_users_names_stay_text(named, cli, visit, tmp_path):  # noqa: F811
    named.solve().save("out")
    assert cli("report", "out", "--title", HOSTILE).exit_code == 0
    for page in visit(tmp_path / "out/report.html"), visit("appraisal.html"):
        assert page.title() == HOSTILE and page.evaluate("window.hacked") is None
    page = visit(tmp_path / "out/report.html")
    assert "raise 12." in page.inner_text("#opening") and "falls by 2 (2.5%)" in page.inner_text(
        "#opening"
    )
    (x1, y1), (x2, y2) = page.evaluate("onScreen(0, 4)")
    page.hover("#map", position={"x": (x1 + x2) / 2, "y": (y1 + y2) / 2})
    assert page.inner_text("#tip").startswith(f"Link 1: {HOSTILE} → b\nflow: 6\n")


def test_a_dot_tells_its_own_toll_and_a_wheel_scrolls_the_page(visit):
    page = visit("result.html")
    page.locator("#map").scroll_into_view_if_needed()
    told = page.evaluate(
        """shown.dotted.flatMap((a) => [[0, 0], [5, 0], [-5, 0], [0, 5], [0, -5]].map(([dx, dy]) =>
            chosen().toll[linkAt(dotOf(a)[0] + dx, dotOf(a)[1] + dy, 10)]))"""
    )
    assert len(told) >= 10 and min(told) > 0.06
    x, y = page.evaluate("dotOf(shown.dotted[0])")
    page.hover("#map", position={"x": x, "y": y})
    assert "toll: 0.12 EUR" in page.inner_text("#tip")
    before = page.evaluate("scrollY")
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.wait_for_function("() => view.scale > view.fitted")
    scale = page.evaluate("view.scale")
    page.mouse.wheel(0, 200)
    page.wait_for_function(f"() => scrollY > {before}")
    assert page.evaluate("view.scale") == scale


@pytest.mark.parametrize("name", ["result.html", "comparison.html", "appraisal.html"])
def test_no_number_breaks_on_a_phone(visit, name):
    page = visit(name, **PHONE)
    broken = page.evaluate(
        r"""[...document.querySelectorAll(".figures td")].filter(({ firstChild: text }) => {
            const range = new Range();
            if (text) [range.setStart(text, 0), range.setEnd(text, text.data.split(" ")[0].length)];
            return range.getClientRects().length > 1;
        }).length"""
    )
    assert broken == 0 and page.evaluate("document.documentElement.scrollWidth") <= 390


def test_fingers_tap_pinch_and_scroll(visit):
    page = visit("result.html", **PHONE)
    page.evaluate("byId('map').scrollIntoView({ block: 'center' })")
    box, (x, y) = page.locator("#map").bounding_box(), page.evaluate("dotOf(shown.dotted[0])")
    page.touchscreen.tap(box["x"] + x, box["y"] + y)
    assert page.is_visible("#tip") and "toll: 0.12 EUR" in page.inner_text("#tip")
    touch, middle = page.context.new_cdp_session(page), box["y"] + box["height"] / 2

    def gesture(*moments):
        for k, points in enumerate([*moments, []]):
            kind = "touchEnd" if not points else "touchMove" if k else "touchStart"
            fingers = [{"x": x, "y": y} for x, y in points]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})

    gesture(*([(195 - apart, middle), (195 + apart, middle)] for apart in (30, 45, 60)))
    page.wait_for_function("() => view.scale > 1.9 * view.fitted")
    before, view = page.evaluate("scrollY"), page.evaluate("view")
    gesture(*([(195, middle - 30 * k)] for k in range(5)))
    page.wait_for_function(f"() => scrollY > {before}")
    assert page.evaluate("view") == view


def test_a_comparison_has_a_verdict_one_scale_and_controls_that_survive_back(visit, pages):
    page = visit("comparison.html")
    assert page.inner_text("h1") == "“high” does best, as the only one that meets the goals."
    assert "8,963" in page.locator(".figures tr", has_text="Goal centre").inner_text()
    colours = []
    for name in "high", "low":
        page.select_option("#case", label=name)
        colours.append(page.evaluate("shown.groups.map((group) => group.colour)"))
    assert not set(colours[0]) & set(colours[1])
    page.check("[value=change]")
    page.goto((pages[0] / "appraisal.html").as_uri())
    page.go_back()
    assert page.is_checked("[value=change]") and page.input_value("#case") == "1"
    assert page.inner_text("#legend").startswith("Change in flow (vehicles), low against today")


def test_a_search_and_a_row_lead_to_the_map_and_a_sort_is_over_all_rows(visit, pages):
    page, result = visit("result.html"), pages[1]
    for typed, said in (
        ("Zone 40", "Zone 40"),
        ("link 9999", "There is no link “9999”."),
        ("link 100", "Link 100"),
    ):
        page.fill("#search", typed)
        page.press("#search", "Enter")
        assert page.inner_text("#found") == said
    assert page.inner_text("#tip").startswith("Link 100:")
    pairs = page.locator(".listing", has_text="By origin and destination")
    pairs.locator(".scroll").evaluate("(box) => { box.scrollTop = 900; }")
    busiest = result.who_pays().pairs.nlargest(1, "trips").iloc[0]
    pairs.get_by_role("button", name="trips", exact=True).click()
    first = pairs.locator("tbody tr").first
    assert first.locator("a").all_inner_texts() == [
        f"{busiest.origin:.0f}",
        f"{busiest.destination:.0f}",
    ]
    assert pairs.locator(".scroll").evaluate("(box) => box.scrollTop") == 0
    assert pairs.locator("tbody tr:visible").count() == 200
    first.locator("a").first.click()
    assert page.inner_text("#found") == f"Zone {busiest.origin:.0f}"
    assert abs(page.locator("#map").bounding_box()["y"]) < 100
    page.emulate_media(media="print")
    assert (
        pairs.locator("th span").first.is_visible()
        and pairs.locator("tbody tr:visible").count() == 15
    )
