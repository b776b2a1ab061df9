"""Transition matrices and the shares of the true classes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.equations.shares import class_counts, contrasts, expected_contrasts, log_ratios
from saeme_pymc.equations.unit import UnitForm, transition_name
from saeme_pymc.errors import InputError, check_whole, listing
from saeme_pymc.factories.parts.priors import Priors
from saeme_pymc.factories.parts.variables import guided_normal, scale
from saeme_pymc.inputs.labels import coordinate
from saeme_pymc.inputs.transition import read_square
from saeme_pymc.inputs.units import Units


def concentrations(column: str, levels: pd.Index, priors: Priors) -> np.ndarray:
    """The Dirichlet prior of each row of a matrix. A zero is a structural zero."""
    name, size = f"transition[{column}]", len(levels)
    distance = np.abs(np.arange(size)[:, None] - np.arange(size))
    alpha = 1.0 + 2 * (distance == 0)
    if priors.is_paper:  # 0.5 on the diagonal, 0.2 beside it, and the rest shared out
        alpha = np.select([distance == 0, distance == 1], [0.5, 0.2], 0.0)
        far = np.maximum((distance > 1).sum(axis=1), 1)
        alpha += (distance > 1) * ((1 - alpha.sum(axis=1)) / far)[:, None]
    given = priors.given.get(name, {"dist": "Dirichlet"})
    if (
        not isinstance(given, Mapping)
        or given.get("dist") != "Dirichlet"
        or set(given) - {"dist", "a", "band"}
    ):
        raise InputError(
            f"The prior for {name} has the form {{'dist': 'Dirichlet', 'a': matrix, 'band': 1}}, "
            f"where a and band are optional, not {given!r}."
        )
    if "a" in given:
        alpha = read_square(given["a"], f"The prior for {name}", levels)
    if "band" in given:
        check_whole(f"band in the prior for {name}", given["band"])
        alpha = alpha * (distance <= given["band"])
    wrong = levels[(alpha.diagonal() < alpha.max(axis=1)) | (alpha.diagonal() == 0)]
    if len(wrong):
        raise InputError(
            f"The prior for {name} makes a wrong category likelier than the right one for true "
            f"{listing(wrong)}, so the labels are not identified. The rows are the true "
            "categories; if the matrix is known, pass it in transition=."
        )
    priors.used[name] = {"dist": "Dirichlet", "a": alpha.tolist()}
    return alpha


def transition_matrix(column: str, levels: pd.Index, alpha: np.ndarray, priors: Priors) -> None:
    """Dirichlet rows, each held to be largest on its diagonal, which fixes the labels.

    NUTS sees each entry over its row's diagonal one, a ratio between 0 and 1.
    """
    name, size = transition_name(column), len(levels)
    dims = (f"{name}_true", f"{name}_observed")
    pm.modelcontext(None).add_coords(dict.fromkeys(dims, coordinate(levels)))
    rows, columns = np.nonzero(alpha * (1 - np.eye(size)))
    weights = pt.as_tensor(np.eye(size))
    if len(rows):
        ratio = pm.Beta(f"{name}_raw", alpha[rows, columns], 1.0)
        priors.start[ratio.name] = np.clip(alpha[rows, columns] / alpha[rows, rows], 0.02, 0.5)
        weights = weights[rows, columns].set(ratio)
    totals = weights.sum(axis=1)
    pm.Potential(f"{name}_prior", -(pt.log(totals) * alpha.sum(axis=1)).sum())
    pm.Deterministic(name, weights / totals[:, None], dims=dims)


def estimated_shares(
    form: UnitForm, units: Units, population_ratios: np.ndarray | None, priors: Priors
) -> None:
    """A multinomial logit of the true class on the exact covariates, with area effects."""
    model, classes = pm.modelcontext(None), len(form.classes)
    model.add_coords({"class": range(classes), "contrast": range(classes - 1)})
    basis = contrasts(classes)
    pm.Normal("share_intercept", 0.0, 1.5, dims="contrast")
    if population_ratios is not None:
        pm.Normal("share_slope", 1.0, 1.0)
    if form.share_basis.size:
        slopes = pm.Normal("share_beta_raw", shape=(classes - 1, form.share_basis.shape[1]))
        pm.Deterministic("share_beta", basis @ slopes)
    spread = scale("sigma_share", priors, width=1.0, start=0.3, in_paper=False)
    mean = expected_contrasts(model.named_vars, population_ratios)
    hint, precision = 1.3 * log_ratios(class_counts(form, units)), 0.5 * units.sizes / classes
    ratios = guided_normal(
        "share_contrast", mean, spread**2, hint, precision, ("contrast", "sampled_area")
    )
    pm.Deterministic("class_logit", basis @ ratios, dims=("class", "sampled_area"))
