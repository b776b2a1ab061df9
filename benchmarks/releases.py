"""A release of many areas and indicators: deciding it, writing it, and opening its page."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely

import saeme_pymc as sae
from benchmarks.timing import figure, seconds


def _inputs(areas: int, count: int) -> tuple[dict[str, sae.Result], dict[str, Any]]:
    """Half are direct estimates, of which one area in twenty is confidential. Half have draws."""
    rng, index = np.random.default_rng(1), pd.Index([f"{k:05}" for k in range(areas)], name="area")
    area = np.repeat(index, np.where(rng.random(areas) < 0.05, 2, 30))
    level = np.repeat(rng.normal(0, 1, areas), area.value_counts(sort=False))
    survey = pd.DataFrame({f"y{k}": 10 + level + rng.normal(0, 3, len(area)) for k in range(count)})
    survey["area"] = area
    results = {
        name: sae.baselines.direct(name, survey, area="area") for name in survey.columns[:-1]
    }
    model = sae.area_level("y0 ~ 1", index.to_frame(index=False), area="area", direct=results["y0"])
    fit = model.fit(seed=1, progress=False, **({"draws": 50, "tune": 50} if areas < 100 else {}))
    results |= {f"y{k}": fit for k in range(0, count, 2)}
    places, side = np.arange(areas), int(areas**0.5)
    outlines = shapely.buffer(shapely.points(places % side, places // side), 0.5)
    return results, {
        "regions": pd.DataFrame({"region": places // 200, "district": places // 20}, index),
        "sizes": pd.Series(rng.lognormal(9, 1, areas), index),
        "names": pd.Series([f"Town {k}" for k in places], index),
        "boundaries": geopandas.GeoDataFrame({"geometry": outlines}, index),
        "allow": ["not_converged"],
    }


def _opening(page: Path) -> float | None:
    """Until an area's figures can be shown."""
    from playwright.sync_api import sync_playwright

    if (chromium := shutil.which("chromium")) is None:
        return None
    with sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium).new_page()

        def work() -> None:
            tab.goto(page.as_uri())
            tab.fill("#query", "Town 17")
            tab.keyboard.press("Enter")
            tab.wait_for_selector("#area table")

        return seconds(work)


def measure(tiny: bool) -> list[dict[str, Any]]:
    """Wall seconds."""
    areas, count = (60, 2) if tiny else (3000, 20)
    results, options = _inputs(areas, count)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def work() -> None:
            release = sae.release(results, **options)
            release.to_excel(folder / "r.xlsx")
            release.to_html(folder / "r.html")
            release.to_csv(folder / "r.csv")
            release.save(folder / "r.release")

        taken, size = seconds(work), (folder / "r.html").stat().st_size / 1e6
        opened = None if tiny else _opening(folder / "r.html")
    title = f"A release of {areas:,} areas by {count} indicators"
    rows = [figure(f"{title}: all its files", f"{taken:.0f} s", "", None, "60 s", taken < 60)]
    if opened is not None:
        work_done = f"{title}: opening its page of {size:.0f} MB and finding an area"
        rows.append(figure(work_done, f"{opened:.1f} s", "", None, "3 s", opened < 3))
    return rows
