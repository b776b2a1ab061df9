"""What a manager needs first: what can be published, by which method, and what to watch for."""

import pandas as pd

from saeme_pymc.errors import label_text, plural
from saeme_pymc.reports.blocks import Block, Card, Cards, Text, named, percent
from saeme_pymc.reports.choice import Choice, choose
from saeme_pymc.reports.plain_words import faults
from saeme_pymc.reports.subject import Subject

_MOST_NAMED = 8  # areas on a card
_MOST_WARNINGS = 5


def advice(subject: Subject) -> list[Block]:
    """The three answers, each under its question."""
    choice = choose(subject)
    why = _preference(subject, choice), _reasons(subject, choice)
    return [
        Text("Which estimates can be published?", "heading"),
        *_publication(subject, choice),
        Text("Which method should be used?", "heading"),
        *(Text(" ".join(sentences)) for sentences in why if sentences),
        Text("What should you watch for?", "heading"),
        *_cautions(subject, choice),
    ]


def _publication(subject: Subject, choice: Choice) -> list[Block]:
    if not choice.best:
        reason = "No method gives figures whose precision can be judged."
        if choice.ground == "unlike":
            reason = "The methods do not seem to estimate the same thing."
        return [Text(f"None yet. {reason}", "alarm")]
    name = choice.best[0]
    standing, frame = choice.standings[name], _figures(subject, name)
    total = plural(len(frame), subject.lineup.noun)
    opening = Text(f"Going by {named(name)}, the {total} divide as follows.")
    if standing.misses_truth or (standing.in_doubt and choice.ground != "truth"):
        opening = Text(
            f"None yet. There is evidence against {named(name)}, so its figures may be less "
            f"precise than it claims. If a statistician clears it, the {total} divide as follows.",
            "alarm",
        )
    elif choice.ground == "untested":
        opening = Text(f"{opening.text} That is the model's own claim, which no check here tests.")
    elif not (standing.is_direct or subject.lineup.is_change):
        opening = Text(" ".join([opening.text, *_without_a_model(subject, choice)]))
    if subject.results[name].warnings:
        opening = Text(f"{opening.text} Read its warnings below first.", opening.style)
    key = (
        "The coefficient of variation (CV) is an estimate's standard error as a share of the "
        "estimate: at a CV of 10%, the true figure is very probably within a fifth of it. It is "
        "harsh on small figures. The tables below mark every estimate. Your office may have "
        "other limits, and rules of confidentiality."
    )
    if subject.lineup.is_change:
        key = (
            f"A change is clear if its {subject.intervals} leaves out zero. Among many "
            f"{subject.lineup.noun}s, a few may do so by chance. The CVs further down say little "
            "about a change, which may well be zero."
        )
    groups = _changes(frame) if subject.lineup.is_change else _groups(frame, subject)
    return [opening, Cards(groups), Text(key, "caption")]


def _figures(subject: Subject, name: str) -> pd.DataFrame:
    """A direct estimate from too few respondents is blank, since no CV makes it publishable."""
    frame, result = subject.lineup.frames[name], subject.results[name]
    if not result._context.is_direct or name not in subject.comparison._few:
        return frame
    safe, names = result.estimates[~subject.comparison._few[name]], frame.index.names
    if safe.index.nlevels > 1 and set(safe.index.names) == set(names):
        safe = safe.reorder_levels(names)
    return safe.reindex(frame.index)


def _without_a_model(subject: Subject, choice: Choice) -> list[str]:
    for name, standing in choice.standings.items():
        if standing.is_direct:
            lost = _groups(_figures(subject, name), subject)[2].number
            return [f"From the survey alone, {lost:,} would be withheld."] if lost else []
    return []


def _groups(frame: pd.DataFrame, subject: Subject) -> list[Card]:
    """The rows by what may be done with them, the least precise first."""
    frame = frame.sort_values("cv", ascending=False, kind="stable")
    flag, exact = subject.flags(frame), (frame["se"] == 0) & frame["estimate"].notna()
    low, high = (f"{100 * band:g}%" for band in subject.bands)
    rest = flag.isin(["unreliable", "no CV"]) & ~exact
    unknown = ", no CV, or too few respondents" if (flag[rest] == "no CV").any() else ""
    cards = [
        _card((flag == "reliable") & ~exact, "can be published", f"CV up to {low}", "good"),
        _card(
            flag == "caution",
            "can be published with a caution",
            f"CV of {low} to {high}",
            "caution",
        ),
        _card(rest, "should be withheld", f"CV above {high}{unknown}", "bad"),
    ]
    if exact.any():
        rule = "Believe that only of a full count or a figure that is already published"
        cards.append(_card(exact, "stated without error", rule, "neutral"))
    return cards


def _changes(frame: pd.DataFrame) -> list[Card]:
    """A CV says nothing about a change, which may well be zero."""
    known = frame["se"] > 0
    rose, fell = known & (frame["lower"] > 0), known & (frame["upper"] < 0)
    return [
        _card(rose, "clearly rose", "Publish with the interval", "good"),
        _card(fell, "clearly fell", "Publish with the interval", "good"),
        _card(
            ~(rose | fell), "with no clear change", "Report neither a rise nor a fall", "caution"
        ),
    ]


def _card(chosen: pd.Series, title: str, rule: str, style: str) -> Card:
    rows = chosen.index[chosen.to_numpy(bool)]
    most, joint = (_MOST_NAMED, ", ") if rows.nlevels == 1 else (_MOST_NAMED // 2, "; ")
    names = joint.join(map(label_text, rows[:most]))
    if len(rows) > most:
        names += f" and {len(rows) - most:,} more"
    return Card(len(rows), title, rule, names, style if len(rows) else "neutral")


def _preference(subject: Subject, choice: Choice) -> list[str]:
    """The answer itself."""
    if choice.ground == "none":
        return ["None, as they stand."]
    if choice.ground == "unlike":
        return ["They cannot be ranked until they estimate the same thing, on the same scale."]
    first, every = named(choice.best[0]), named(*choice.best)
    if len(subject.results) == 1:
        return [f"{first} is the only method here, so there is nothing to compare it with."]
    if choice.ground == "doubtful" or choice.standings[choice.best[0]].misses_truth:
        return [
            "None can be recommended: there is evidence against each, and a small CV does not "
            f"make up for that. The counts above go by {first}."
        ]
    if len(choice.best) > 1:
        why = "is no less cautious than the rest"
        if choice.ground == "truth":
            why = "happens to come closest to the true figures"
            if len({choice.standings[name].in_doubt for name in choice.best}) > 1:
                why += " among those with nothing against them"
        elif len({len(subject.results[name].warnings) for name in choice.best}) > 1:
            why = "has the fewest warnings"
        draw = f"The evidence does not decide between {every}."
        return [draw, f"This page goes by {first}, which {why}."]
    if choice.ground == "untested":
        return [f"The evidence does not decide. This page goes by {first}."]
    return [f"Use {first}{', for now' if choice.ground == 'fallback' else ''}."]


def _reasons(subject: Subject, choice: Choice) -> list[str]:
    """Why, in the order in which the evidence was weighed."""
    if not choice.best:
        return []
    name = choice.best[0]
    standing, sentences = choice.standings[name], []
    if choice.ground == "truth":
        sentences += _against_truth(subject, choice)
    if standing.is_direct:
        sentences.append("It uses the survey alone, so it rests on no model.")
    elif not standing.checks:
        sentences.append("No check here applies to it.")
    elif not standing.failed:
        count = len(standing.checks)
        sentences.append(f"It passed {'its one check' if count == 1 else f'all {count} checks'}.")
    spared = [key for key, one in choice.standings.items() if {*one.failed} - {*standing.checks}]
    if spared and not standing.is_direct:
        sentences.append(
            f"It may share a fault of {named(*spared)}, for which it cannot be checked."
        )
    if choice.predict_worse:
        worse = named(*choice.predict_worse)
        sentences.append(f"Cross-validation, which predicts data left out, counts against {worse}.")
    if choice.ground in ("checks", "untested"):
        sentences += _claim(subject, choice)
    if choice.ground == "direct" and len(choice.best) < len(subject.results):
        sentences.append("No sound model is enough of a gain in precision to be worth its risk.")
    others = {key: one for key, one in choice.standings.items() if key not in choice.best}
    if aside := [key for key, one in others.items() if one.in_doubt or not one.usable]:
        sentences.append(f"The findings below count against {named(*aside)}, whatever the CV.")
    return sentences


def _against_truth(subject: Subject, choice: Choice) -> list[str]:
    name, table = choice.best[0], subject.comparison.table
    sentences = ["The true figures are known here, which is rare."]
    errors = subject.lineup.column("estimate").sub(subject.lineup.truth, axis=0).abs()
    for other, standing in choice.standings.items():
        if standing.is_direct and other != name:
            own, survey = errors[[name, other]].dropna().mean()
            if survey > 0:
                sentences.append(
                    f"On average {named(name)} is {abs(1 - own / survey):.0%} "
                    f"{'closer to' if own < survey else 'further from'} them than the survey alone."
                )
            break
    if len(sentences) == 1 and len(choice.best) == 1 and len(table) > 1:
        sentences.append("No sound method comes closer to them.")
    if pd.notna(coverage := table["coverage"][name]):
        held = f"{coverage:.0%} of {subject.lineup.noun}s"
        sentences.append(f"Its {subject.intervals}s hold them in {held}.")
    return sentences


def _claim(subject: Subject, choice: Choice) -> list[str]:
    """The precision that the model claims, beside the survey's."""
    lineup, name = subject.lineup, choice.best[0]
    if lineup.is_change:
        own = choice.standings[name].error
        surveys = [
            one.error for one in choice.standings.values() if one.is_direct and one.error > 0
        ]
        return [
            f"Its typical standard error is {own / e:.0%} of the survey's." for e in surveys[:1]
        ]
    sentence = f"Its typical CV is {percent(choice.standings[name].error)}"
    direct = pd.Series() if lineup.direct is None else lineup.direct["cv"][lineup.common].dropna()
    if len(direct):
        sentence += f", against {percent(direct.median())} for the survey alone"
    sentences = [f"{sentence}."]
    behind = [
        key
        for key, one in choice.standings.items()
        if key not in (*choice.best, *choice.predict_worse)
        and one.usable
        and one.checks
        and not (one.in_doubt or one.is_direct)
    ]
    if behind:
        sentences.append(
            f"{named(*behind)} passed too, but with larger CVs. That is weak evidence, since a CV "
            "is a model's own claim and the checks can miss a fault."
        )
    return sentences


def _cautions(subject: Subject, choice: Choice) -> list[Block]:
    """The evidence against any method, then the warnings of the one that the page goes by."""
    blocks: list[Block] = []
    for name in dict.fromkeys([*choice.best, *choice.standings]):
        standing = choice.standings[name]
        if found := faults(standing):
            style = "warning" if standing.converged else "alarm"
            blocks.append(Text(f"{named(name)} {found}", style))
    shown = choice.best[:1] or list(subject.results)
    notes = {note.plain: "" for note in subject.comparison.warnings}
    for name in shown:
        own = {note.plain: f"{named(name)}: " for note in subject.results[name].warnings}
        notes |= own
    blocks += [Text(giver + note, "warning") for note, giver in notes.items()][:_MOST_WARNINGS]
    others = [name for name, fit in subject.results.items() if fit.warnings and name not in shown]
    if notes or others:
        more = f", and those of {named(*others)}" if others else ""
        rest = f" {len(notes) - _MOST_WARNINGS} more, and" if len(notes) > _MOST_WARNINGS else ""
        sentence = f"The next section has{rest} each warning in full{more}."
        if not notes:
            sentence = f"The next section has warnings about {named(*others)}."
        blocks.append(Text(sentence))
    quiet = "No check failed and nothing gave a warning. That does not prove the figures right."
    if not any(standing.checks for standing in choice.standings.values()):
        quiet = "Nothing gave a warning, but no check applies to these figures."
    return blocks or [Text(quiet)]
