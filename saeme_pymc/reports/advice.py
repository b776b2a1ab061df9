"""What a manager needs first: what can be published, by which method, and what to watch for."""

import pandas as pd

from saeme_pymc.errors import label_text, plural
from saeme_pymc.notices import Notice
from saeme_pymc.reports.blocks import Block, Card, Cards, Text, named
from saeme_pymc.reports.plain_words import Standing, faults, standing_of
from saeme_pymc.reports.subject import Subject

_MOST_NAMED = 8  # areas on a card
_MOST_WARNINGS = 5


def advice(subject: Subject) -> list[Block]:
    """The three answers, each under its question."""
    standings = {name: standing_of(subject, name) for name in subject.results}
    name = _gone_by(subject, standings)
    return [
        Text("Which estimates can be published?", "heading"),
        *(_nothing(subject) if name is None else _publication(subject, name, standings[name])),
        Text("Which method should be used?", "heading"),
        Text(" ".join([*subject.comparison._verdict, *_against_truth(subject)])),
        Text("What should you watch for?", "heading"),
        *_cautions(subject, name, standings),
    ]


def _gone_by(subject: Subject, standings: dict[str, Standing]) -> str | None:
    """The advised method. With no advice, the direct estimates or else the only usable method."""
    choice, lineup = subject.comparison._choice, subject.lineup
    usable = [name for name, one in standings.items() if one.converged and one.has_errors]
    if choice.best:
        return next((name for name in choice.best if name in usable), None)
    if len(usable) > 1 and not lineup.are_alike:
        return None
    direct = [name for name in usable if subject.results[name]._context.is_direct]
    if direct:
        return direct[0]
    return usable[0] if len(usable) == 1 and choice.ground != "survey" else None


def _nothing(subject: Subject) -> list[Block]:
    reason = "No method can be advised, for the reason below."
    if subject.comparison._choice.best or subject.lineup.column("se").isna().all(axis=None):
        reason = "The precision of the figures cannot be judged."
    return [Text(f"None yet. {reason}", "alarm")]


def _publication(subject: Subject, name: str, standing: Standing) -> list[Block]:
    choice, frame = subject.comparison._choice, _figures(subject, name)
    total = plural(len(frame), subject.lineup.noun)
    is_direct = subject.results[name]._context.is_direct
    opening = Text(f"Going by {named(name)}, the {total} divide as follows.")
    if standing.narrow or (standing.intervals_in_doubt and choice.ground != "truth"):
        opening = Text(
            f"None yet. There is evidence against the intervals of {named(name)}, so its figures "
            f"may be less precise than it claims. If a statistician clears them, the {total} "
            "divide as follows.",
            "alarm",
        )
    elif not (is_direct or choice.best):
        opening = Text(f"{opening.text} That is the method's own claim, which no score tests.")
    elif not (is_direct or subject.lineup.is_change):
        opening = Text(" ".join([opening.text, *_without_a_model(subject)]))
    if _bearing(subject, name):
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


def _without_a_model(subject: Subject) -> list[str]:
    for name, result in subject.results.items():
        if result._context.is_direct:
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


def _against_truth(subject: Subject) -> list[str]:
    choice, table = subject.comparison._choice, subject.comparison.table
    if choice.ground != "truth":
        return []
    name, sentences = choice.best[0], ["The true figures are known here, which is rare."]
    errors = subject.lineup.column("estimate").sub(subject.lineup.truth, axis=0).abs()
    for other, result in subject.results.items():
        if result._context.is_direct and other != name:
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


def _bearing(subject: Subject, name: str) -> list[Notice]:
    return [note for note in subject.results[name].warnings if not note.kind.technical]


def _cautions(subject: Subject, gone_by: str | None, standings: dict[str, Standing]) -> list[Block]:
    """The evidence against any method, then the warnings of the one that the page goes by."""
    blocks: list[Block] = []
    shown = list(subject.results) if gone_by is None else [gone_by]
    for name in dict.fromkeys([*shown, *standings]):
        standing = standings[name]
        if found := faults(standing):
            style = "warning" if standing.converged else "alarm"
            blocks.append(Text(f"{named(name)} {found}", style))
    notes = {note.plain: "" for note in subject.comparison.warnings}
    for name in shown:
        own = {note.plain: f"{named(name)}: " for note in _bearing(subject, name)}
        notes |= own
    blocks += [Text(giver + note, "warning") for note, giver in notes.items()][:_MOST_WARNINGS]
    others = [name for name in subject.results if _bearing(subject, name) and name not in shown]
    if notes or others:
        more = f", and those of {named(*others)}" if others else ""
        rest = f" {len(notes) - _MOST_WARNINGS} more, and" if len(notes) > _MOST_WARNINGS else ""
        sentence = f"The next section has{rest} each warning in full{more}."
        if not notes:
            sentence = f"The next section has warnings about {named(*others)}."
        blocks.append(Text(sentence))
    quiet = "No check failed and nothing gave a warning. That does not prove the figures right."
    if not any(standing.checks for standing in standings.values()):
        quiet = "Nothing gave a warning, but no check applies to these figures."
    return blocks or [Text(quiet)]
