"""A small office's survey, with thin areas and awkward names, and its release."""

import geopandas
import numpy as np
import pandas as pd
import shapely

import saeme_pymc as sae

AREAS = pd.Index([f"{k:02}" for k in range(1, 13)], name="area")
REGIONS = pd.Series(np.repeat(["East", "West", "South"], 4), AREAS, name="region")
SIZES = pd.Series(1000.0 + 100 * np.arange(12), AREAS)
_ODD = [
    "Ñuñoa",
    "=1+1",
    "</script><img src=x onerror=alert(1)>",
    "القاهرة",
    "東京",
    "O'Higgins & Co",
]
NAMES = pd.Series([*_ODD, *(f"Town {k}" for k in range(6))], AREAS)
THIN = ["01", "05", "06"]  # two respondents, and then one each


def _survey():
    counts = [2, 60, 60, 60, 1, 1, *[60] * 6]
    area, at = np.repeat(AREAS, counts), np.arange(sum(counts))
    wave = np.sin(at**2)  # no generator, so that a kept file has the same figures for ever
    columns = {"area": area, "region": REGIONS[area].to_numpy(), "poor": 1 * (wave > 0.4)}
    job = np.select([wave < -0.6, wave > 0.6], ["idle", "seeking"], "at work")
    return pd.DataFrame(
        columns | {"income": 900 + at + 300 * np.cos(at**2), "job": job, "weight": 20}
    )


SURVEY = _survey()


def shapes():
    squares = [shapely.box(k % 4, k // 4, k % 4 + 1, k // 4 + 1) for k in range(12)]
    return geopandas.GeoDataFrame({"geometry": squares}, AREAS)


def direct(outcome, area="area", survey=SURVEY, **options):
    return sae.baselines.direct(outcome, survey, area=area, **options)


def made(survey=SURVEY, **options):
    results = {
        "Income": direct("income", survey=survey),
        "Work: status": direct("job", survey=survey),
    }
    given = {"regions": REGIONS, "sizes": SIZES, "names": NAMES, "boundaries": shapes()}
    return sae.release(results, **given | options)
