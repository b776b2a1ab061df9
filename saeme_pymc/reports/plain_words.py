"""What there is against a method, for a reader who is no statistician."""

from dataclasses import dataclass

from saeme_pymc.checks.harms import HARMS, Harm
from saeme_pymc.reports.subject import Subject
from saeme_pymc.reports.verdict import understatement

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
_COUNTS: dict[tuple[Harm, ...], str] = {
    ("estimates", "intervals"): "That counts against its estimates and its intervals.",
    ("estimates",): "That counts against its estimates, and not its intervals.",
    ("intervals",): "That counts against its intervals, and not its estimates.",
    (): "That may point to a better model, but counts against neither estimates nor intervals.",
}


@dataclass(frozen=True)
class Standing:
    """The evidence on one method."""

    converged: bool
    has_errors: bool
    checks: list[str]  # the keys of those that apply
    failed: list[str]
    narrow: str  # how its intervals were measured to be too narrow, if they were
    no_area_variance: bool  # which makes a baseline's errors far too small

    @property
    def intervals_in_doubt(self) -> bool:
        """Whether there is evidence against the precision that it claims."""
        fired = any("intervals" in HARMS[key] for key in self.failed)
        return fired or bool(self.narrow) or self.no_area_variance


def standing_of(subject: Subject, name: str) -> Standing:
    """From its checks, its scores and its warnings."""
    result, comparison, narrow = subject.results[name], subject.comparison, ""
    checks = {key: check for key, check in subject.checks[name].items() if key in HARMS}
    if name in comparison._choice.narrow:
        narrow = "has intervals that miss the true figures more often than they should."
        if subject.lineup.truth is None:
            narrow = understatement(comparison._scores, name)
    return Standing(
        converged=result.converged,
        has_errors=bool(result.estimates["se"].notna().any()),
        checks=list(checks),
        failed=[key for key, check in checks.items() if check.fired],
        narrow=narrow,
        no_area_variance=any(note.code == "zero_area_variance" for note in result.warnings),
    )


def faults(standing: Standing) -> str:
    """The evidence against a method, to follow its name. It is empty if there is none."""
    if not standing.converged:
        return (
            "did not converge: the computation behind it never settled on a sound answer. "
            "Do not publish its estimates."
        )
    if not standing.has_errors:
        return "does not say how precise its estimates are."
    found = [standing.narrow] if standing.narrow else []
    if standing.no_area_variance:
        found.append(
            "may overstate its precision, having found no variation beyond its predictors."
        )
    for harms, meaning in _COUNTS.items():
        if keys := [key for key in standing.failed if HARMS[key] == harms]:
            each = "; ".join(_FAILED[key] for key in keys)
            found.append(
                f"failed {len(keys)} of its {len(standing.checks)} checks: {each}. {meaning}"
            )
    return " It also ".join(found)
