"""Which method the evidence favours, if any. ``advice.py`` puts the answer into words."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from saeme_pymc.reports.accuracy import as_accurate, too_narrow
from saeme_pymc.reports.subject import Subject

_ALIKE = 1.1  # claims of precision within this ratio are no reason to choose
_NO_TEST = ("reliability", "weights")  # neither can find fault with a model

# What the choice rests on. Under "doubtful" every method has something against it; under
# "untested" no check applies to the models; under "unlike" they estimate different things.
Ground = Literal["truth", "checks", "direct", "fallback", "untested", "doubtful", "unlike", "none"]


@dataclass(frozen=True)
class Standing:
    """The evidence on one method."""

    is_direct: bool
    converged: bool
    error: float  # the median CV that it claims; for a change, the median standard error
    checks: list[str]  # the keys of those that apply
    failed: list[str]
    misses_truth: bool  # its intervals do, more often than they should
    no_area_variance: bool  # which makes a baseline's errors far too small

    @property
    def usable(self) -> bool:
        """Whether its figures can be judged at all."""
        return self.converged and not np.isnan(self.error)

    @property
    def in_doubt(self) -> bool:
        """Whether there is evidence against the precision that it claims."""
        return bool(self.failed) or self.misses_truth or self.no_area_variance


@dataclass(frozen=True)
class Choice:
    """The methods that the evidence cannot separate. The report goes by the first."""

    best: list[str]
    ground: Ground
    standings: dict[str, Standing]
    predict_worse: tuple[str, ...] = ()  # those that cross-validation ruled out


def choose(subject: Subject) -> Choice:
    """A known truth decides first, then the checks, cross-validation and, last, precision."""
    standings = _standings(subject)
    usable = {name: one for name, one in standings.items() if one.usable}
    if not usable:
        return Choice([], "none", standings)
    if subject.lineup.truth is not None:
        return Choice(_most_accurate(subject, usable), "truth", standings)
    if len(usable) > 1 and not subject.lineup.are_alike:
        return Choice([], "unlike", standings)

    sound = {name: one for name, one in usable.items() if not one.in_doubt}
    direct = [name for name, one in sound.items() if one.is_direct]
    passed = [name for name, one in sound.items() if one.checks and not one.is_direct]
    models = passed or [name for name in sound if name not in direct]
    if not sound:
        fewest = min(len(one.failed) for one in usable.values())
        least_bad = [name for name, one in usable.items() if len(one.failed) == fewest]
        return Choice(least_bad, "doubtful", standings)
    if not models:
        ground: Ground = "direct" if len(direct) == len(standings) else "fallback"
        return Choice(direct, ground, standings)

    worse = _predict_worse(subject, models)
    models = [name for name in models if name not in worse]
    least = min(standings[name].error for name in models)
    known = subject.lineup.column("se").count()
    for name in direct:
        if standings[name].error <= _ALIKE * least and known[name] >= known[models].max():
            return Choice([name], "direct", standings)
    if passed:  # where nothing tests a claim of precision, it cannot choose between models
        models = [name for name in models if standings[name].error <= _ALIKE * least]
    models.sort(key=lambda name: (len(subject.results[name].warnings), -standings[name].error))
    return Choice(models, "checks" if passed else "untested", standings, worse)


def _standings(subject: Subject) -> dict[str, Standing]:
    lineup = subject.lineup
    errors = lineup.column("se" if lineup.is_change else "cv")[lineup.common]
    narrow = [] if lineup.truth is None else too_narrow(lineup)
    standings = {}
    for name, result in subject.results.items():
        checks = {key: check for key, check in subject.checks[name].items() if key not in _NO_TEST}
        standings[name] = Standing(
            is_direct=result._context.is_direct,
            converged=result.converged,
            error=float(errors[name].dropna().median()),
            checks=list(checks),
            failed=[key for key, check in checks.items() if check.fired],
            misses_truth=name in narrow,
            no_area_variance=any(note.code == "zero_area_variance" for note in result.warnings),
        )
    return standings


def _most_accurate(subject: Subject, usable: dict[str, Standing]) -> list[str]:
    """Honest intervals come before a small error, and the checks put a draw in order."""
    honest = [name for name, one in usable.items() if not one.misses_truth] or list(usable)
    return sorted(as_accurate(subject.lineup, honest), key=lambda name: usable[name].in_doubt)


def _predict_worse(subject: Subject, names: list[str]) -> tuple[str, ...]:
    """Those clearly behind another of ``names`` that saw the same data."""
    table, worse = subject.comparison._quick_loo, []
    for _, group in table.groupby("data"):
        if group.index[0] in names:  # the differences are from this one
            worse += [name for name in clearly_behind(group) if name in names]
    return tuple(worse)


def clearly_behind(scores: pd.DataFrame) -> pd.Index:
    """The fits whose cross-validation is worse than the best one's, by more than chance."""
    return scores.index[-scores["difference"] > np.maximum(2 * scores["difference_se"], 4)]
