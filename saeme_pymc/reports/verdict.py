"""Which method to use and what it gains, in a few plain sentences."""

from collections import defaultdict
from collections.abc import Callable, Collection

from saeme_pymc.checks.scores.scores import LEVEL, Scores
from saeme_pymc.reports.blocks import named
from saeme_pymc.reports.choice import Choice

_NO_GAIN = 0.95  # of the direct estimator's error
_MOST_TIMES = 20  # beyond this, a ratio to a score near zero is only noise


def gain(scores: Scores, name: str) -> list[str]:
    """As the sample that direct estimates would need, whose error falls as one over its size."""
    ratio = scores.over_survey(name)
    level = f"{LEVEL:.0%} interval"
    if ratio.value > _NO_GAIN:
        return [
            f"It gains nothing clear over the survey alone: its squared error is {ratio.value:.0%} "
            f"of the direct estimates' ({level} {max(ratio.lower, 0):.0%} to {ratio.upper:.0%})."
        ]
    need = "To be as accurate, the survey alone would need"
    least = _times(max(ratio.upper, 1 / _MOST_TIMES))
    if ratio.value < 1 / _MOST_TIMES:
        sentence = f"{need} at least {least} times its sample, and perhaps far more."
    elif ratio.lower < 1 / _MOST_TIMES:
        sentence = (
            f"{need} about {_times(ratio.value)} times its sample ({level}: {least} or more)."
        )
    else:
        sentence = (
            f"{need} about {_times(ratio.value)} times its sample "
            f"({level}: {least} to {_times(ratio.lower)})."
        )
    doubt = ["So the gain is likely, but not certain."] if ratio.upper >= 1 else []
    return [sentence, *doubt]


def verdict(
    choice: Choice,
    scores: Scores,
    direct: Collection[str],
    worth: Callable[[Scores, str], list[str]] = gain,
) -> list[str]:
    """The answer and its gain, then the rivals, the intervals and whatever was not judged."""
    name = choice.recommended
    if choice.ground == "unsettled":
        return ["No method can be advised, since no fit converged."]
    if choice.ground == "survey":
        return [
            "No method here can be advised: the survey's own direct estimates are more accurate.",
            *unscored(scores),
        ]
    if name is None:
        return ["No method can be advised.", *unscored(scores)]
    if len(scores.errors.columns) + len(scores.unscored) == 1:
        sentences = [f"{named(name)} is the only method here."]
    elif len(choice.best) > 1:
        sentences = [f"Use {named(name)}, though {named(*choice.best[1:])} may be as good."]
    else:
        sentences = [f"Use {named(name)}."]
    if choice.ground == "truth":
        return sentences
    if name in direct:
        sentences.append("It uses the survey alone, so it rests on no model.")
    else:
        sentences += worth(scores, name)
    if choice.worse:
        verb = "is" if len(choice.worse) == 1 else "are"
        sentences.append(f"{named(*choice.worse)} {verb} clearly less accurate.")
    if choice.unsettled:
        sentences.append(
            f"{named(*choice.unsettled)} did not converge, and may do better if rerun."
        )
    if name in choice.narrow:
        sentences.append(f"But it {understatement(scores, name)}")
    return sentences + unscored(scores)


def understatement(scores: Scores, name: str) -> str:
    """To follow the name of a method whose intervals are too narrow."""
    both = scores.claimed[name].notna()
    claimed = scores.claimed[name].mean()
    if not claimed > 0:
        return "claims to have no error, and it has some."
    factor = (scores.errors[name][both].mean() / claimed) ** 0.5
    return f"has intervals that are too narrow: its errors are about {factor:.1f} times its claim."


def unscored(scores: Scores) -> list[str]:
    """Each reason once."""
    names = defaultdict(list)
    for name, reason in scores.unscored.items():
        names[reason].append(name)
    if len(names) == 1 and scores.errors.empty and len(scores.unscored) > 1:
        return list(names)
    return [f"There is no score for {named(*some)}. {reason}" for reason, some in names.items()]


def _times(ratio: float) -> str:
    return f"{1 / ratio:.1f}" if ratio > 0.1 else f"{1 / ratio:.0f}"
