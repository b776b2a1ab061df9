"""The figures on the masked model's card: ``python -m models.masked_area_level.study``."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special, stats

import saeme_pymc as sae
from models import schools
from models.masked_area_level.calibration import calibration
from models.masked_area_level.missing import missing
from models.masked_area_level.simulation import COLUMNS, FIT, LEVELS, SEED, SLOPES, draw, fit
from models.zoo import Card, card_beside, with_error
from saeme_pymc.masking.frequencies import Tally
from saeme_pymc.masking.masks import Mask
from saeme_pymc.masking.unmasking.shares import Common
from saeme_pymc.studies import Study


def _summary(study: Study, slopes: list[str]) -> pd.DataFrame:
    """Areas and slopes side by side, by scenario and estimator, in the data's original unit."""
    keys = [*study.scenarios.columns, "estimator"]
    table = study.table.set_index(keys)
    areas = table[table["quantity"] == "areas"]
    unit = areas.index.get_level_values("unit") if "unit" in keys else 1
    scaled = areas[["mse", "mse_mce"]].div(np.square(unit), axis=0)
    columns = {"Area MSE": with_error(scaled, "mse"), "Coverage": with_error(areas, "coverage", 3)}
    for name in slopes:
        rows = table[table["quantity"] == name]
        size = SLOPES[name] * unit
        ratio = pd.DataFrame({"r": 1 + rows["bias"] / size, "r_mce": rows["bias_mce"] / abs(size)})
        columns[f"{name} over truth"] = with_error(ratio, "r")
    covered = table[table["quantity"].isin(slopes)].groupby(keys, sort=False)["coverage"].mean()
    columns |= {"Slopes' coverage": covered.round(2), "Converged": areas["converged"].round(2)}
    return pd.DataFrame(columns).loc[areas.index]


def _method(study: Study, options: dict[str, Any]) -> str:
    failed = (study.fits["error"] != "").sum()
    return f"Seed {SEED}, {options['replicates']} replicates; {failed} fits failed."


def strength(card: Card) -> None:
    """Masking strength × allowed for, ignored and misspecified."""
    estimators = {
        "Unmasked": partial(fit, believed=0, masked=False),
        "Allowed for": partial(fit),
        "Ignored": partial(fit, believed=0),
        "Taken as half as strong": partial(fit, believed=0.5),
        "Taken as 1.5 times as strong": partial(fit, believed=1.5),
    }
    grid = [{"diagonal": p, "alpha": a} for p, a in [(0.9, 0.25), (0.8, 0.5), (0.7, 1.0)]]
    options = card.options("strength", 100, SEED)
    study = sae.studies.run(draw, estimators, scenarios=grid[:1] if card.tiny else grid, **options)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    study.plot("mse", ax=left).legend().remove()
    study.plot("bias", quantity="z[b]", ax=right).legend().remove()
    entries = left.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=5, fontsize="small", frameon=False)
    summary = _summary(study, list(SLOPES))
    card.write("strength", _method(study, options), summary, card.picture("strength", figure))


def shares(card: Card) -> None:
    """Common against by-area shares, when the areas are alike and when they differ."""
    estimators = {"By area": partial(fit), "Uniform": partial(fit, shares="uniform")}
    grid = [{"true_shares": "differ", "size": size} for size in (5, 20, 200)]
    grid += [{"true_shares": "equal", "size": size} for size in (5, 20)]
    options = card.options("shares", 50, SEED)
    study = sae.studies.run(draw, estimators, scenarios=grid[:1] if card.tiny else grid, **options)
    summary = _summary(study, ["z[b]", "z[c]"])
    kept = (0.8 - 0.1) ** 2  # the square of the matrix's second eigenvalue
    predicted = []
    for true_shares, size, estimator in summary.index:
        clustering = 1 + (size - 1) / 4 * (true_shares == "differ" and estimator == "Uniform")
        predicted.append(round(clustering / (kept * clustering + 1 - kept), 2))
    summary.insert(4, "Predicted", predicted)
    card.write("shares", _method(study, options), summary)


def priors(card: Card) -> None:
    """Our priors, the paper's and a heavy-tailed set, with few areas and in two units."""

    def heavy(data: Any, seed: int) -> sae.Result:
        spread = float(data.areas["y"].std())
        chosen = {name: {"dist": "Cauchy", "alpha": 0, "beta": 2.5 * spread} for name in SLOPES}
        chosen["sigma_area"] = {"dist": "HalfCauchy", "beta": spread}
        return fit(data, seed, priors=chosen)

    estimators = {"Default": partial(fit), "Paper's": partial(fit, priors="paper"), "Cauchy": heavy}
    options = card.options("priors", 50, SEED)
    study = sae.studies.run(
        partial(draw, alpha=0.5, areas=30), estimators, scenarios={"unit": [1, 1000]}, **options
    )
    card.write("priors", _method(study, options), _summary(study, ["z[b]", "x"]))


def normal_form(card: Card) -> None:
    """The Kullback–Leibler distance from the exact sum to the normal form, by quadrature."""
    matrix = sae.masking.diagonal_matrix(LEVELS, 0.8).to_numpy()
    mask = Mask(("z",), pd.Index(LEVELS), matrix[None], None, ("",))
    prior = Common(mask, np.eye(3)[:, 1:], np.ones(3) / 3)
    sizes, effects, distances = [1, 3, 7, 15], [0.5, 1, 3], {}
    for size, effect in product(sizes[:2] if card.tiny else sizes, effects):
        slopes, total = np.array([0, effect]), 0.0
        for first in product(range(size + 1), repeat=2):
            if sum(first) > size:
                continue
            counts = np.array([[*first, size - sum(first)]])
            released = Tally(np.zeros(1, int), np.zeros(1, int), counts, np.zeros(1, int))
            (mean,), (cov,) = prior.moments(released)
            normal = mean @ slopes, np.sqrt(1 + slopes @ cov @ slopes)
            y = normal[0] + normal[1] * np.linspace(-8, 8, 400)
            makeups, chances = prior.makeups(released, 0)
            exact = stats.norm.pdf(y[:, None], makeups @ slopes) @ chances
            distance = np.trapezoid(special.rel_entr(exact, stats.norm.pdf(y, *normal)), y)
            total += stats.multinomial.pmf(counts[0], size, prior.shares) * distance
        distances[size, f"Effect {effect}"] = f"{total:.4f}"
    card.write("normal form", pd.Series(distances).unstack().rename_axis("Records"))


def risk(card: Card) -> None:
    """Risk against utility on the schools."""
    sample = schools.sample(np.random.default_rng(SEED), 5)
    replicates = 1 if card.tiny else 6
    curve = sae.studies.risk_utility(
        "score ~ mc(third) + me(english_learners, alpha=0)",
        schools.county_means(sample, "score").reset_index(),
        area="county",
        sampling_var="score_var",
        records=schools.SCHOOLS,
        diagonal=[0.9] if card.tiny else [0.9, 0.8, 0.7, 0.55],
        alpha=[0.1] if card.tiny else [0.1, 0.5, 1, 2],
        truth=schools.MEANS["score"],
        replicates=replicates,
        seed=SEED,
        sampler=FIT,
        workers=1 if card.tiny else None,
    )
    direct = np.sqrt(
        ((sample.groupby("county")["score"].mean() - schools.MEANS["score"]) ** 2).mean()
    )
    method = (
        f"Seed {SEED}, {replicates} maskings at each strength. "
        f"The direct estimates' root MSE is {direct:.1f}."
    )
    card.write("risk", method, curve.table, card.picture("risk_utility", curve.plot()))


def example(card: Card) -> None:
    """The files that example.toml reads."""
    trial = draw(np.random.default_rng(SEED), alpha=0.5, areas=40)
    if not card.tiny:
        files = {
            "areas": trial.data.areas.assign(truth=trial.truth).set_index(COLUMNS["area"]),
            "records": trial.data.masked.set_index(COLUMNS["area"]),
            "matrix": sae.masking.diagonal_matrix(LEVELS, trial.data.diagonal),
        }
        for name, table in files.items():
            table.round(3).to_csv(card.path.with_name(f"{name}.csv"))


if __name__ == "__main__":
    card = card_beside(__file__)
    for part in (example, strength, shares, normal_form, priors, missing, risk, calibration):
        if card.wants(part.__name__):
            part(card)
