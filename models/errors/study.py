"""The figures on the card for the errors: ``python -m models.errors.study``."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models.errors import trials
from models.zoo import Card, card_beside
from saeme_pymc.engine import Where
from saeme_pymc.studies.resuming import run_resumably

FIT: dict[str, Any] = {"draws": 400, "tune": 200, "chains": 1, "progress": False}
# By part: how to build a model, its rows, the kinds of error and the replicates.
LEVELS = {
    "areas": (trials.area_model, 250, trials.AT_BOTH_LEVELS, 200),
    "units": (trials.unit_model, 600, trials.OF_UNITS, 200),
    "answers": (trials.unit_model, 3000, (trials.misreported, trials.misreported_outside), 100),
}


def trial(level: str, kind: str, is_real: bool, replicate: int) -> dict[str, Any]:
    """The real covariates take turns."""
    build, rows, *_ = LEVELS[level]
    source = trials.REAL[replicate % len(trials.REAL)] if is_real else "simulated"
    warnings.simplefilter("ignore", sae.SaemeWarning)
    rng = np.random.default_rng([1, replicate])
    row: dict[str, Any] = {"Error": kind.replace("_", " "), "source": source}
    try:
        model, case = build(getattr(trials, kind), source, rows, rng)
    except sae.InputError:  # a few validated rows may by chance show too little
        return row
    fit = model.fit(seed=replicate, **FIT)
    slope = fit.parameters.loc[case.coefficient]
    return row | {
        "error": float(slope["estimate"] / case.truth - 1),
        "covers": float(slope["lower"] < case.truth < slope["upper"]),
    }


def table_of(card: Card, level: str) -> pd.DataFrame:
    """Bias and coverage for each kind of error."""
    *_, kinds, replicates = LEVELS[level]
    options = card.options(level, replicates, 0)
    tasks = {
        f"{kind.__name__} {is_real} {k}": partial(trial, level, kind.__name__, is_real, k)
        for k in range(1 if card.tiny else replicates)
        for kind in (kinds[:1] if card.tiny else kinds)
        for is_real in (False, True)
    }
    where = Where(options.get("workers"), None, not card.tiny)
    rows, columns = pd.DataFrame(run_resumably(tasks, {}, options.get("folder"), where)), {}
    is_simulated = rows["source"] == "simulated"
    for title, part in {"simulated": rows[is_simulated], "real": rows[~is_simulated]}.items():
        by_kind = part.groupby("Error", sort=False)
        bias = by_kind["error"].agg(lambda x: f"{100 * x.mean():+.1f} ± {100 * x.sem():.1f}")
        columns[f"Bias %, {title}"] = bias
        columns[f"Coverage, {title}"] = by_kind["covers"].mean().map("{:.2f}".format)
    columns["Refused"] = rows["error"].isna().groupby(rows["Error"]).sum()
    return pd.DataFrame(columns).loc[rows["Error"].unique()].rename_axis("Error")


def main() -> None:
    """The parts are ``areas``, ``units`` and ``answers``."""
    card = card_beside(__file__)
    for level in filter(card.wants, LEVELS):
        card.write(level, table_of(card, level))


if __name__ == "__main__":
    main()
