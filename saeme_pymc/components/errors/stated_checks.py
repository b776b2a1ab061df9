"""Whether a classical error of known variance is what the data show."""

import numpy as np
from scipy import optimize, stats

from saeme_pymc.arrays import Floats
from saeme_pymc.notices import Notice

_FEWEST = 20
_MATTERS = 0.05  # the error's share of the covariate's variance
_FOLLOWS, _ALARM = 0.3, 0.001  # a rank correlation, and the chance of each false alarm


def stated_error_notes(
    name: str, value: Floats, variance: Floats, exact: Floats, outcome: Floats
) -> list[Notice]:
    """For the rows that have the covariate. ``outcome`` may be missing."""
    if len(value) < _FEWEST or np.ptp(variance) <= 1e-9 * variance.max():
        return []
    exact = np.column_stack([np.ones(len(value)), exact])
    residual = residuals_of(value, exact)
    if np.median(variance) < _MATTERS * residual.var():
        return []
    together = stats.spearmanr(value, variance)
    if abs(together.statistic) > _FOLLOWS and together.pvalue < _ALARM:
        text = (
            f"The standard errors of {name} follow its values (rank correlation "
            f"{together.statistic:.2f}), so each is itself off with its reading. Taking them as "
            "known can bias the slope more than ignoring the error would. For an error in "
            f"proportion to the value, write me({name}, cv=...). For a rate, smooth the variances "
            "with sae.smooth_variances, or pass the survey in direct=."
        )
        return [Notice("error_follows_value", text)]
    if _variances_are_noise(residual, variance, exact, outcome) < stats.norm.isf(_ALARM):
        return []
    text = (
        f"The rows where {name} has a large stated error are not as much noisier as that says. "
        "Its variances seem to be rough estimates, which biases the slope and makes its interval "
        f"too narrow. Give their degrees of freedom, as in me({name}, var=..., df=...)."
    )
    return [Notice("error_variances_estimated", text)]


def residuals_of(values: Floats, columns: Floats) -> Floats:
    """Those of least squares, whatever the columns' units."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-10)[0]


def _variances_are_noise(
    residual: Floats, variance: Floats, exact: Floats, outcome: Floats
) -> float:
    """A normal score from two signs: the readings' own scatter, and their slope on the outcome."""
    squares, variance = residual**2 / residual.var(), variance / residual.var()

    def deviance(true_var: float) -> float:
        return float(np.sum(np.log(true_var + variance) + squares / (true_var + variance)))

    true_var = optimize.minimize_scalar(deviance, bounds=(0.02, 2), method="bounded").x
    whole = true_var + variance
    excess = (variance - np.average(variance, weights=whole**-2)) / whole
    spread = max(2.0, float(np.var(squares / whole)))
    scatter = -(excess @ (squares / whole - 1)) / np.sqrt(spread * (excess @ excess))

    # The outcome should follow each reading as far as it is reliable, and no further.
    has, reliable = ~np.isnan(outcome), residual * true_var / whole
    others = np.column_stack([exact, reliable])[has]
    if has.sum() < _FEWEST + others.shape[1]:
        return float(scatter)
    terms = residuals_of(residual[has], others) * residuals_of(outcome[has], others)
    sign = np.sign(residual[has] @ residuals_of(outcome[has], exact[has]))
    slope = sign * terms.sum() / max(float(np.linalg.norm(terms)), 1e-300)
    return float(scatter + slope) / np.sqrt(2)
