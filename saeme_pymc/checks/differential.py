"""Whether a covariate's errors depend on the outcome."""

from saeme_pymc.checks.check import ALPHA, Check, Inapplicable, p_text
from saeme_pymc.errors import listing
from saeme_pymc.results.result import Result, check_result


def differential_errors(result: Result) -> Check:
    """Test, in the validated rows, whether a reading predicts the outcome beyond its true value.

    If it does, its errors follow the outcome, and a model that supposes otherwise can find an
    effect where there is none. The statistic is that of the likeliest covariate's score test, whose
    variance allows for the clusters.

    Parameters
    ----------
    result
        A fit with ``validation=`` naming a column of its own table.

    Returns
    -------
    Check
        ``table`` has a row for each covariate. It does not fire for one with ``differential=True``.

    References
    ----------
    Carroll, Ruppert, Stefanski and Crainiceanu (2006). Measurement Error in Nonlinear Models,
    second edition. Chapman and Hall.

    Examples
    --------
    Here schools with high scores understate their meals.

    >>> import numpy as np
    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools")[::10]
    >>> noise = np.random.default_rng(1).normal(0, 8, len(schools))
    >>> schools["stated"] = schools["meals"] - schools["score"] / 10 + noise
    >>> schools["audited"] = schools["meals"].iloc[::3]
    >>> given = {"area": "county", "validation": {"stated": "audited"}}
    >>> fit = sae.unit_level("score ~ me(stated)", schools, **given).fit(seed=1)
    >>> sae.checks.differential_errors(fit).fired
    True
    """
    check_result(result, "result")
    if "differential_test" not in result.tables:
        raise Inapplicable(
            f"{result.method} has no covariate with enough validated rows of its own. Name their "
            "column in validation=."
        )
    table = result.tables["differential_test"]
    tested = table if table["is_modelled"].all() else table[~table["is_modelled"]]
    adjusted = (tested["p_value"] * len(tested)).clip(upper=1)
    p_value, following = float(adjusted.min()), tested.index[adjusted < ALPHA]
    fired = len(following) > 0 and not table["is_modelled"].all()
    sentence = (
        f"In the validated rows, the errors show no link with the outcome ({p_text(p_value)})."
    )
    if len(following):
        consequence = "The model allows for that."
        if fired:
            consequence = "The model does not allow for that, so its coefficients are biased."
        sentence = (
            f"In the validated rows, the errors of {listing(following)} depend on the outcome "
            f"({p_text(p_value)}). {consequence}"
        )
    statistic = float(tested["statistic"][adjusted.idxmin()])
    return Check("Errors and outcome", statistic, p_value, fired, sentence, table)
