"""Which method the evidence favours, if any. ``verdict.py`` puts the answer into words."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

from saeme_pymc.checks.scores.scores import Scores
from saeme_pymc.reports.accuracy import as_accurate, too_narrow
from saeme_pymc.results.lineup import Lineup

_WORTH_GIVING_UP = 0.05  # of the direct estimator's error, for intervals that can be trusted

# What the choice rests on. With no advice: "unscored" if no model has a score, "unsettled" if no
# fit converged, and "survey" if the direct estimates, which are not a method here, beat them all.
Ground = Literal["truth", "score", "unscored", "unsettled", "survey"]


@dataclass(frozen=True)
class Choice:
    """``best`` has the methods that the evidence cannot separate. The first is advised."""

    ground: Ground
    best: tuple[str, ...] = ()
    worse: tuple[str, ...] = ()  # clearly less accurate
    narrow: tuple[str, ...] = ()  # their intervals are measured to be too narrow
    unsettled: tuple[str, ...] = ()  # they did not converge

    @property
    def recommended(self) -> str | None:
        """The first, if there is any."""
        return self.best[0] if self.best else None


def choose(lineup: Lineup, scores: Scores) -> Choice:
    """By a known truth, and otherwise by the scores. No check or warning has a say."""
    results = lineup.results
    settled = [name for name, result in results.items() if result.converged]
    if not settled:
        return Choice("unsettled")
    if lineup.truth is None:
        found = by_scores(scores, settled, [n for n in settled if results[n]._context.is_direct])
        return replace(found, unsettled=tuple(name for name in results if name not in settled))
    narrow = too_narrow(lineup)
    best = as_accurate(lineup, [name for name in settled if name not in narrow] or settled)
    worse = [name for name in settled if name not in as_accurate(lineup, settled)]
    return Choice("truth", tuple(best), tuple(n for n in worse if n not in best), tuple(narrow))


def by_scores(
    scores: Scores, candidates: Collection[str], direct: Collection[str], has_survey: bool = True
) -> Choice:
    """Rule out the clearly worse, and take the lowest steadied score or an honest close rival."""
    scored = [name for name in candidates if name not in scores.unscored]
    if not scored or (len(scored) < len(candidates) and set(scored) <= set(direct)):
        return Choice("unscored")
    best, worse = scores.ranked(scored)
    narrow = tuple(name for name in scored if scores.are_narrow(name))
    if has_survey and best[0] not in direct and scores.over_survey(best[0]).lower > 1:
        return Choice("survey", (), tuple(scored), narrow)
    best.sort(key=scores.steadied)
    slack = _WORTH_GIVING_UP * scores.survey.mean()
    close = [name for name in best if scores.difference(name, best[0]).value <= slack]
    honest = [name for name in close if name not in narrow and scores.claimed[name].notna().any()]
    return Choice("score", tuple(dict.fromkeys([*honest[:1], *best])), tuple(worse), narrow)
