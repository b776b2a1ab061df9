"""Checks for a reader who is no statistician. Only wording depends on this file."""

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
