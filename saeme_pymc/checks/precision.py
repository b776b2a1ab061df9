"""Which estimates are precise enough to publish."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from saeme_pymc.checks.check import Check
from saeme_pymc.errors import InputError, listing, plural
from saeme_pymc.results.lineup import Lineup
from saeme_pymc.results.result import Result, check_result
from saeme_pymc.results.summary import cv_of

BANDS = (0.165, 0.333)
FLAGS = ("reliable", "caution", "unreliable", "no CV")
_ALLOWANCE = 1.15  # so that Student's 95% interval on 10 degrees of freedom changes no flag
_SIZES = {"under 5": 5, "5–15": 15, "15–30": 30, "30–100": 100, "100–300": 300, "300+": np.inf}


def reliability(result: Result, bands: Sequence[float] = BANDS) -> Check:
    """Flag each estimate by its coefficient of variation (CV), the standard error over it.

    An estimate is ``reliable`` up to the first band, needs ``caution`` up to the second, and is
    ``unreliable`` above it. With no standard error, or a value of zero, it has ``no CV``. An
    interval that is much wider than its CV implies, as on few degrees of freedom, lowers the flag.

    Parameters
    ----------
    result
        Any result.
    bands
        The two CVs, as fractions. Give your own office's rule for publication.

    Returns
    -------
    Check
        ``table`` has each area's ``cv`` and ``flag``. The statistic is the share that are reliable,
        and the check fires if any is unreliable or lacks a standard error.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> milk = sae.datasets.load("milk")
    >>> columns = {"area": "area", "sampling_se": "spending_se"}
    >>> fit = sae.baselines.fay_herriot("spending ~ C(region)", milk, **columns)
    >>> print(sae.checks.reliability(fit).sentence)
    Of 43 areas, 42 are reliable (CV up to 16.5%); 1 is to be used with caution.
    """
    check_result(result, "result")
    (low, high), table = checked_bands(bands), result.estimates
    flag = flags(table, bands, result.level)
    count, noun = flag.value_counts(), result._context.rows.noun
    sentence = f"Every {noun} has a CV of at most {100 * low:g}%, and is reliable."
    if count["reliable"] < len(table):
        worst = listing(table["cv"][flag == "unreliable"].sort_values(ascending=False).index, 3)
        words = {
            "reliable": f"reliable (CV up to {100 * low:g}%)",
            "caution": "to be used with caution",
            "unreliable": f"unreliable (CV above {100 * high:g}%, or an interval as wide: {worst})",
            "no CV": "without a CV",
        }
        parts = [
            f"{count[name]:,} {'is' if count[name] == 1 else 'are'} {text}"
            for name, text in words.items()
            if count[name]
        ]
        sentence = f"Of {plural(len(table), noun)}, {'; '.join(parts)}."
    unknown = (flag == "no CV") & (table["se"] != 0)
    fired = bool(count["unreliable"] or unknown.any())
    share = float(count["reliable"] / len(table))
    return Check("Reliability", share, np.nan, fired, sentence, table[["cv"]].assign(flag=flag))


def flags(estimates: pd.DataFrame, bands: Sequence[float], level: float) -> pd.Series:
    """The flag of each row."""
    cv = judged_cv(estimates, level)
    codes = np.where(np.isnan(cv), 3, np.searchsorted(checked_bands(bands), cv))
    return pd.Series(pd.Categorical.from_codes(codes, FLAGS), estimates.index, name="flag")


def judged_cv(estimates: pd.DataFrame, level: float) -> np.ndarray:
    """Each row's CV, or that of its interval if that is worse.

    A variance on few degrees of freedom can be small by luck, which the interval allows for and the
    CV does not. So the interval counts as the CV that a normal one of its width would have.
    """
    estimate, cv, lower, upper = estimates[["estimate", "cv", "lower", "upper"]].to_numpy(float).T
    implied = cv_of(estimate, (upper - lower) / (2 * ndtri((1 + level) / 2)))
    return np.where(np.isnan(cv), np.nan, np.fmax(cv, implied / _ALLOWANCE))


def cell_sizes(lineup: Lineup) -> pd.Series:
    """Each cell's band of size: by its true count, or else by the methods' mean estimate."""
    size = lineup.column("estimate").mean(axis=1)
    size = size if lineup.truth is None else lineup.truth.fillna(size)
    bands = pd.cut(size, [-np.inf, *_SIZES.values()], right=False, labels=list(_SIZES))
    return bands.where(lineup.common).cat.remove_unused_categories()


def checked_bands(bands: Sequence[float]) -> tuple[float, float]:
    """Refuse anything but two rising fractions."""
    values = list(bands) if np.iterable(bands) else []
    if len(values) == 2 and all(isinstance(value, Real) for value in values):
        low, high = map(float, values)
        if 0 < low < high <= 1:
            return low, high
    raise InputError(f"The CV bands must be two rising fractions, such as {BANDS}, not {bands!r}.")
