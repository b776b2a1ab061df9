"""The public page, in a real browser."""

import shutil

import pytest
from office import NAMES, THIN, made

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def release():
    return made(previous=made(withhold_cv=0.2))


@pytest.fixture(scope="module")
def opened(release, tmp_path_factory):
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if chromium is None:
        pytest.skip("Chromium is not installed")
    release.to_html(file := tmp_path_factory.mktemp("page") / "index.html")
    with playwright.sync_playwright() as driver:
        browser, faults = driver.chromium.launch(executable_path=chromium), []

        def opener(width=1200, **options):
            page = browser.new_page(viewport={"width": width, "height": 800}, **options)
            page.on("request", lambda asked: asked.url == file.as_uri() or faults.append(asked.url))
            for event in ("pageerror", "dialog", "console"):
                page.on(event, faults.append)
            page.goto(file.as_uri())
            return page

        yield opener
        browser.close()
    assert not faults


def test_an_area_is_found_from_the_keyboard_beside_its_region_and_the_whole(opened, release):
    page = opened()
    for key in ("Tab", "Enter", "Tab"):
        page.keyboard.press(key)
    page.keyboard.type("higgins")
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    rows = page.locator("#area table").first.locator("tbody tr").all_inner_texts()
    whole = release.table.loc[("Income", "All areas", "")]
    assert "O'Higgins & Co" in rows[0] and "[c]" in rows[0] and rows[1].startswith("West")
    assert f"{whole['estimate']:,.0f}\t{whole['lower']:,.0f} to {whole['upper']:,.0f}" in rows[2]


@pytest.mark.parametrize(
    ("typed", "area"), [("nunoa", "01"), ("script", "03"), ("東", "05"), ("04", "04")]
)
def test_a_name_in_any_script_is_found_and_stays_text(opened, typed, area):
    page = opened()
    page.fill("#query", typed)
    page.keyboard.press("Enter")
    assert page.inner_text("#area h3") == NAMES[area] and page.locator("img").count() == 0


def test_the_map_switches_and_hatches_what_is_withheld(opened, release):
    page = opened()
    for place, figures in enumerate(("", "job_at work")):
        if place:
            page.focus("#shown")
            page.keyboard.press("ArrowDown")
        estimates = release.table.xs(figures, level=2)["estimate"].to_numpy()[4:]
        shades = page.eval_on_selector_all("path[data-place]", "x => x.map(p => p.classList[0])")
        assert [shade == "none" for shade in shades] == list(estimates != estimates)
        rising = [shades[k] for k in estimates.argsort() if shades[k] != "none"]
        assert rising == sorted(rising) and len(set(rising)) > 2
    page.locator("path[data-place]").last.click()
    assert page.inner_text("#area h3") == NAMES["12"]


def test_it_fits_a_phone_and_prints(opened):
    page = opened(340)
    page.fill("#query", "Town 1")
    page.keyboard.press("Enter")
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    page.eval_on_selector_all("details", "all => all.forEach(one => one.open = false)")
    folded = page.evaluate("document.body.scrollHeight")
    assert page.pdf().startswith(b"%PDF")
    assert page.evaluate("document.body.scrollHeight") > folded


def test_without_scripts_it_is_plain_tables(opened, release):
    page = opened(java_script_enabled=False)
    assert not page.locator("#query").is_visible() and page.locator("svg").is_visible()
    rows = page.locator("table.series tbody tr")
    assert rows.count() == len(release.table) and rows.last.is_visible()
    assert rows.nth(4).inner_text().split("\t")[:2] == [f"{NAMES[THIN[0]]} {THIN[0]}", "[c]"]
