"""How a fit moves as its assumed errors are made larger or smaller."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, announce, check_seed, held_warnings, listing, read_flag
from saeme_pymc.notices import Notice
from saeme_pymc.progress import progress_bar
from saeme_pymc.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from saeme_pymc.factories.model import Model

_COLUMNS = ["estimate", "se", "lower", "upper"]
_MOST_SHOWN = 3  # coefficients in the plot


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The outcome of ``sae.studies.sensitivity``.

    Attributes
    ----------
    table
        A row for each factor, with a column for each coefficient's estimate. ``typical_move`` and
        ``largest_move`` are the root mean square and the largest of the areas' distances from their
        estimates at a factor of 1, in those estimates' standard errors. ``width`` is the intervals'
        mean width over that at 1, and ``converged`` says whether the fit did.
    parameters, estimates
        Each fit's own, with their intervals, by factor.
    warnings
        It says so if a fit did not converge.
    """

    table: pd.DataFrame
    parameters: pd.DataFrame
    estimates: pd.DataFrame
    warnings: list[Notice]
    _shown: list[str]  # the coefficients that move most

    def plot(self) -> "Figure":
        """A Matplotlib figure of the coefficients and of the areas' moves, against the factor.

        Returns
        -------
        Figure
            Panels for the coefficients that move most, with their intervals, and one with a line
            for each area. A hollow point is a fit that did not converge.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> counties = sae.datasets.load("school_counties")
        >>> formula = "score ~ me(meals, var=meals_var)"
        >>> model = sae.area_level(formula, counties, area="county", sampling_var="score_var")
        >>> sae.studies.sensitivity(model, [0, 1], seed=1).plot().savefig("sensitivity.png")
        """
        from saeme_pymc.plots.error_sizes import draw_sensitivity

        coefficients = {name: self.parameters.xs(name, level=1) for name in self._shown}
        return draw_sensitivity(coefficients, _moves(self.estimates), self.table["converged"])

    def __repr__(self) -> str:
        shown = self.table.to_string(float_format="{:.3g}".format)
        return "\n\n".join([shown, *(f"Warning: {note}" for note in self.warnings)])


def sensitivity(
    model: "Model",
    factors: Sequence[float] = (0, 0.5, 1, 1.5, 2),
    *,
    seed: int | None = None,
    sampler: Mapping[str, object] | None = None,
    progress: bool = True,
) -> Sensitivity:
    """Fit a model again with its errors scaled, to see how much rests on their assumed size.

    A factor multiplies each error's variance, whether stated or learnt, and each stated chance of a
    wrong category or report. So 0 ignores the errors, and 4 doubles their standard deviations. A
    learnt bias and a learnt matrix stay as they are.

    Parameters
    ----------
    model
        From ``area_level`` or ``unit_level``, with ``me`` or ``mc`` terms.
    factors
        A fit is made for each, and for 1.
    seed
        Every fit has the same.
    sampler
        Other arguments of ``Model.fit``, such as ``{"draws": 2000}``.
    progress
        Show a bar.

    Returns
    -------
    Sensitivity
        With ``table`` and ``plot()``.

    Examples
    --------
    Ignoring its error flattens the slope on meals.

    >>> import saeme_pymc as sae
    >>> counties = sae.datasets.load("school_counties")
    >>> formula = "score ~ me(meals, var=meals_var)"
    >>> model = sae.area_level(formula, counties, area="county", sampling_var="score_var")
    >>> slopes = sae.studies.sensitivity(model, [0, 1], seed=1).table["meals"].abs()
    >>> print(slopes[0] < slopes[1])
    True
    """
    check_seed(seed)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    models, fits = _scaled_models(model, _checked(factors)), {}
    options: dict[str, Any] = {"seed": seed, "progress": False, **(sampler or {})}
    with progress_bar("Fitting", len(models), read_flag("progress", progress)) as done:
        for factor, scaled in models.items():
            with held_warnings():
                fits[factor] = scaled.fit(**options)
            done(len(fits))
    found = _gathered(fits)
    announce(found.warnings)
    return found


def _checked(factors: Sequence[float]) -> list[float]:
    given = list(factors) if np.ndim(factors) == 1 else []
    if not given or not all(isinstance(x, Real) and 0 <= float(x) < np.inf for x in given):
        raise InputError(f"factors must be numbers from 0 up, such as [0, 1, 2], not {factors!r}.")
    return sorted({1.0, *map(float, given)})


def _scaled_models(model: "Model", factors: list[float]) -> dict[float, "Model"]:
    """All are built first, so that a factor which is refused costs no fit."""
    from saeme_pymc.factories.model import Model

    if not isinstance(model, Model):
        raise InputError(
            f"model must be what area_level or unit_level returns, not {type(model).__name__}. "
            "Pass the model itself, before its fit."
        )
    if model._rescaled is None:
        raise InputError(
            "This model has no assumed error to scale. That needs area_level or unit_level, with "
            "an me term or a matrix in transition=. For masking, use studies.risk_utility."
        )
    if added := model._built.additions(model.pymc):
        raise InputError(
            f"The model is built again for each factor, and would lose your {listing(added)}. "
            "Scale the errors' columns yourself, and extend each model."
        )
    with held_warnings():
        return {factor: model._rescaled(factor) for factor in factors}


def _gathered(fits: Mapping[float, Result]) -> Sensitivity:
    parameters = pd.concat({k: fit.parameters for k, fit in fits.items()}, names=["factor"])
    estimates = pd.concat({k: fit.estimates[_COLUMNS] for k, fit in fits.items()}, names=["factor"])
    names, moves = list(fits[1.0]._context.basis.coefficients), _moves(estimates)
    widths = (estimates["upper"] - estimates["lower"]).groupby(level=0).mean()
    table = (
        parameters["estimate"]
        .unstack()[names]
        .rename_axis(columns=None)
        .assign(
            typical_move=(moves**2).mean(axis=1) ** 0.5,
            largest_move=moves.abs().max(axis=1),
            width=widths / widths[1.0],
            converged=[fit.converged for fit in fits.values()],
        )
    )
    notes = []
    if unsettled := [f"{factor:g}" for factor, fit in fits.items() if not fit.converged]:
        text = (
            f"The fit did not converge at the factor {listing(unsettled)}. An error so large may "
            "leave the true values no variance, which the data then rule out."
        )
        notes.append(Notice("scaled_fit_unsettled", text))
    moved = (table[names].max() - table[names].min()) / fits[1.0].parameters["se"][names]
    slopes = moved.drop("Intercept", errors="ignore") if len(names) > 1 else moved
    shown = [name for name in names if name in slopes.nlargest(_MOST_SHOWN).index]
    return Sensitivity(table, parameters, estimates, notes, shown)


def _moves(estimates: pd.DataFrame) -> pd.DataFrame:
    """Factors × rows. One that is known exactly has none."""
    own, factors = estimates.loc[1.0], estimates.index.unique(0)
    values = estimates["estimate"].to_numpy().reshape(len(factors), -1)
    se = own["se"].where(own["se"] > 0).to_numpy()
    return pd.DataFrame((values - own["estimate"].to_numpy()) / se, factors)
