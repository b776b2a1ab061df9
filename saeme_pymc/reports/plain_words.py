"""Checks and warnings for a reader who is no statistician. Only wording depends on this file."""

from saeme_pymc.reports.choice import Standing

_FAILED = {
    "regression": "its estimates run too high or too low beside the survey's",
    "goodness_of_fit": "its estimates lie further from the survey's than chance explains",
    "overlap": "its intervals miss the survey's too often",
    "calibration": "its estimates do not add up to the survey's for larger regions",
    "residuals": "some areas do not follow the pattern that it assumes",
    "unit_residuals": "the survey's individual records do not follow the pattern that it assumes",
    "posterior_predictive": "surveys simulated from it do not look like the real one",
    "morans_i": "it errs in the same direction in neighbouring areas",
}

_UNSETTLED = "The computer simulation behind the figures has not quite settled. Run it for longer."
_SHAPE = "The data do not have the shape that the model assumes, so its figures may be biased."
_NOISY = "A predictor is measured so poorly that the method can make little use of it."
_UNSTABLE = "The method is unstable on these data. Use another."

# By a phrase of the warning. The others are plain enough as they stand.
PLAIN = {
    "The chains disagree": _UNSETTLED,
    "The effective sample size (bulk or tail)": _UNSETTLED,
    "it may have missed part of the posterior": (
        "The computer simulation behind the figures met difficulties, so the intervals may be too "
        "narrow. Run it again with more careful settings."
    ),
    "One chain cannot show": "The simulation was run only once, so nothing confirms it.",
    "out in its prior": "An assumption made before seeing the data is holding the model back.",
    "The area variance is estimated at zero": (
        "The method found no differences between areas beyond its predictors, so its intervals "
        "may be far too narrow."
    ),
    "The sampling variance is zero": (
        "Some survey figures came with no sampling error, which is seldom true of a sample."
    ),
    "The standard error is zero in": (
        "In some areas the few answers happen to agree, so the figure looks exact but is not."
    ),
    "No standard error can be estimated": (
        "Some areas have too small a sample for the survey alone to say how precise it is there."
    ),
    "The error variance of": _NOISY,
    "vary little more than their errors": _NOISY,
    "The jackknife MSE is negative": _UNSTABLE,
    "The iteration did not settle": _UNSTABLE,
    "are not normal": _SHAPE,
    "The mixture may be using the categories": _SHAPE,
    "The data hardly move the transition matrix": (
        "The data say little about how often a category is recorded wrongly, so the size of its "
        "effect rests on an assumption."
    ),
    "are not identified, since": (
        "The data cannot show how often a category is recorded wrongly, so the size of its effect "
        "rests on an assumption."
    ),
    "the model disagrees with the survey": (
        "Over all areas together the model misses the survey's own figure, so every area may be "
        "too high or too low."
    ),
    "The survey and the census differ": (
        "The survey and the census do not seem to measure a predictor in the same way, which "
        "would bias every area."
    ),
    "The areas' own changes have only": (
        "The survey says little about each area's own change, so the estimated changes mostly "
        "follow the common trend, and their intervals may be too narrow."
    ),
    "Standard errors are missing from": (
        "A method does not say how precise some of its estimates are, which flatters it in the "
        "comparison."
    ),
    "The methods cover different": (
        "Not every method gives every figure, so they are compared on those that they share."
    ),
    "The rank weights cannot be used": (
        "The usual way of matching the national total did not work, so a simpler one was used."
    ),
    "The donors' residuals differ": (
        "The units that the big data missed differ from place to place, so these figures can be "
        "worse than the survey's own."
    ),
}


def in_plain_words(warning: str) -> str:
    """What a warning means for the figures."""
    return next((plain for phrase, plain in PLAIN.items() if phrase in warning), warning)


def faults(standing: Standing) -> str:
    """The evidence against a method, to follow its name. It is empty if there is none."""
    if not standing.converged:
        return (
            "did not converge: the computer simulation behind it never settled on an answer. "
            "Do not publish its estimates."
        )
    if not standing.usable:
        return "does not say how precise its estimates are."
    found = []
    if standing.misses_truth:
        found.append("has intervals that miss the true figures more often than they should")
    if standing.no_area_variance:
        found.append("may overstate its precision, having found no variation beyond its predictors")
    if standing.failed:
        each = "; ".join(_FAILED.get(key, key.replace("_", " ")) for key in standing.failed)
        found.append(f"failed {len(standing.failed)} of its {len(standing.checks)} checks: {each}")
    return f"{'. It also '.join(found)}." if found else ""
