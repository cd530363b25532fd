"""The report in Chromium, on a desktop, on a phone and on paper."""

import base64
import shutil
from xml.etree import ElementTree

import pytest

import tbopt

playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on PATH")

QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)
MARKUP = '</pre><script>document.title="ran"</script><img src="x.png"> $a^2$ & {{ 7*7 }} 结核'
LONG = "a_rate_with_a_very_long_name_" * 3
AWKWARD = {
    "name": MARKUP + "W" * 80,
    "description": MARKUP,
    "source": MARKUP,
    "time_unit": MARKUP,
    "horizon": 2,
    "parameters": {"beta": 3, LONG: 1},
    "states": {"S": 0.9, "I": 0.1},
    "controls": {"u": {"bounds": [0, 1]}},
    "definitions": {"cured": f"({LONG} + u)*I"},
    "dynamics": {"S": "cured - beta*S*I/(S + I)", "I": "beta*S*I/(S + I) - cured"},
    "objective": {"running": "I + u^2"},
    "outputs": {"cost": "integral(u^2)", "cases": "integral(I)"},
    "epidemiology": {"infected": ["I"], "new_infections": {"I": "beta*S*I/(S + I)"}},
    "labels": dict.fromkeys(("S", "u", "beta", "cost", "cases"), MARKUP),
}


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """The page, and every address that the browser asked for besides its own and its embedded data."""
    result = tbopt.report(tbopt.Problem.from_dict(AWKWARD), tmp_path_factory.mktemp("report") / "page.html")
    assert (result.status, result.left_out) == ("optimal", {})
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=[*QUIET.split(), "--disable-sync"])
        # Without the page's own policy, so that it is the escaping that is tested.
        page, asked = browser.new_page(offline=True, bypass_csp=True), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(result.path.as_uri())
        yield page, [url for url in asked if url != page.url and not url.startswith("data:")]
        browser.close()


def test_nothing_is_fetched_and_markup_stays_text(opened):
    page, asked = opened
    assert asked == []
    assert page.locator("script, img:not([src^='data:'])").count() == 0
    assert page.title().startswith(MARKUP)
    assert page.inner_text(".description") == MARKUP
    assert MARKUP in page.inner_text("#policy li")
    address = page.locator("#policy .panels img").first.get_attribute("src")
    picture = ElementTree.fromstring(base64.b64decode(address.partition(",")[2]))
    assert "$a^2$" in "".join(picture.itertext())
    assert not [element for element in picture.iter() if element.tag.endswith("script")]


@pytest.mark.parametrize("width", [1280, 320])
def test_the_page_fits_and_its_figures_are_legible(opened, width):
    page, _ = opened
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    images = page.evaluate("[...document.images].map(i => [i.alt, i.width, i.naturalWidth])")
    assert len(images) > 10
    for alt, shown, drawn in images:
        assert len(alt) > 15
        # The smallest type is 8 points, which is still 8 pixels at this scale.
        assert shown >= 0.75 * drawn > 0


def test_fractions_are_typeset_and_the_contents_lead_somewhere(opened):
    page, _ = opened
    for section in ("model", "conditions"):
        above, below = (part.bounding_box() for part in page.locator(f"#{section} mfrac > *").all()[:2])
        assert above["y"] + above["height"] <= below["y"]
    links = page.evaluate("[...document.querySelectorAll('nav a')].map(a => a.hash.slice(1))")
    assert links == page.evaluate("[...document.querySelectorAll('section')].map(s => s.id)")


def test_no_table_is_cut_off_on_paper(opened):
    page, _ = opened
    # The width of A4 between its margins.
    page.set_viewport_size({"width": 680, "height": 1000})
    page.emulate_media(media="print")
    try:
        assert page.evaluate("document.documentElement.scrollWidth") <= 680
        assert page.evaluate(
            "[...document.querySelectorAll('pre')].every(e => e.scrollHeight <= e.offsetHeight)"
        )
    finally:
        page.emulate_media(media="screen")
