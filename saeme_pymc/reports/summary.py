"""The opening of the report: the advice, the findings behind it, and the warnings."""

from collections import defaultdict

import pandas as pd

from saeme_pymc.errors import plural
from saeme_pymc.reports.accuracy import as_accurate, too_narrow
from saeme_pymc.reports.advice import advice
from saeme_pymc.reports.blocks import (
    Block,
    Fold,
    Format,
    Text,
    fixed,
    grid_of,
    named,
    percent,
    rounding,
)
from saeme_pymc.reports.subject import Subject, parameter_scale


def summary(subject: Subject) -> list[Block]:
    """The advice, a row for each method, and the findings behind them."""
    table = subject.comparison.table
    paragraphs = [
        [*_precision(subject), *_agreement(subject)],
        _accuracy(subject),
        [*_coefficients(subject), *_prediction(subject)],
        [*_checks(subject), *_sampling(subject)],
    ]
    evidence: list[Block] = [Text(" ".join(sentences)) for sentences in paragraphs if sentences]
    columns = {
        "areas": (f"{subject.lineup.noun.title()}s", fixed(0)),
        "median_cv": ("Median CV", percent),
        "mean_width": ("Interval width", rounding(table["mean_width"], 3)),
        **accuracy_columns(table),
        "warnings": ("Warnings", fixed(0)),
    }
    caption = f"The width is the mean over the {subject.intervals}s."
    if "coverage" in table:
        caption += " Coverage is the share of them that hold the truth."
    evidence.append(grid_of(table.rename_axis("Method"), columns, caption))
    return [*advice(subject), Fold("The evidence, for a statistician", evidence, open=True)]


def warnings(subject: Subject) -> list[Block]:
    """Every warning once, under the methods that gave it."""
    givers = defaultdict(list)
    for note in subject.comparison.warnings:
        givers[note].append("The comparison")
    for name, result in subject.results.items():
        for note in dict.fromkeys(result.warnings):
            givers[note].append(name)
    blocks: list[Block] = []
    last = None
    for note, names in givers.items():
        if names != last:
            blocks.append(Text(named(*names), "heading"))
        blocks.append(Text(note, "warning"))
        last = names
    return blocks


def accuracy_columns(table: pd.DataFrame) -> dict[str, tuple[str, Format]]:
    """The headings and formats of the errors, if the truth is known."""
    if "mse" not in table:
        return {}
    return {
        "bias": ("Bias", rounding(table["mae"], 3)),
        "mae": ("Mean absolute error", rounding(table["mae"], 3)),
        "mse": ("MSE", rounding(table["mse"].min(), 3)),
        "mse_over_direct": ("MSE over direct", fixed(2)),
        "coverage": ("Coverage", percent),
    }


def _precision(subject: Subject) -> list[str]:
    lineup, cv = subject.lineup, subject.comparison.table["median_cv"].dropna()
    if cv.empty:
        return ["No method gives standard errors, so precision cannot be judged."]
    if lineup.is_change:  # whose CV says nothing
        return []
    best = cv.idxmin()
    first = f"{named(best)} reports {'the smallest' if len(cv) > 1 else 'a'} median CV"
    first += f"{',' if len(cv) > 1 else ' of'} {percent(cv.min())}"
    direct = pd.Series() if lineup.direct is None else lineup.direct["cv"][lineup.common].dropna()
    if len(direct) and direct.median() != cv.min():
        first += f", against {percent(direct.median())} for the direct estimates"
    elif len(cv) > 1:
        first += f"; the largest is {percent(cv.max())}, for {named(cv.idxmax())}"
    flagged = subject.checks[best]["reliability"].sentence
    sentences = [f"{first}.", f"By its figures, {flagged[0].lower()}{flagged[1:]}"]
    if lineup.truth is None:
        sentences.append("A CV is a method's own claim, and holds only if its assumptions do.")
    return sentences


def _agreement(subject: Subject) -> list[str]:
    """Whether the choice of method matters, where no truth can settle it."""
    lineup = subject.lineup
    if lineup.truth is not None or len(subject.results) < 2:
        return []
    estimate, se = (lineup.column(name)[lineup.common] for name in ("estimate", "se"))
    gap, most = estimate.max(axis=1) - estimate.min(axis=1), se.max(axis=1).dropna()
    if most.empty:
        return []
    apart = int((gap[most.index] > most + 1e-9 * estimate.abs().max(axis=1)[most.index]).sum())
    return [
        f"The methods differ by more than the largest of their standard errors in {apart:,} of "
        f"{plural(len(most), lineup.noun)}."
    ]


def _accuracy(subject: Subject) -> list[str]:
    lineup, table = subject.lineup, subject.comparison.table
    if lineup.truth is None:
        return []
    (best, *close), show = as_accurate(lineup, list(table.index)), rounding(table["mse"].min(), 3)
    first = f"Against the truth, {named(best)} has "
    first += "the lowest mean squared error, " if len(table) > 1 else "a mean squared error of "
    first += show(table["mse"][best])
    if (ratio := table.get("mse_over_direct", {}).get(best, 1)) != 1:
        first += f", or {ratio:.2f} times that of the direct estimates"
    sentences = [f"{first}."]
    if close:
        sentences.append(
            f"Its lead over {named(*close)} is within two standard errors, or under 5%."
        )
    coverage = table["coverage"].dropna()
    if len(coverage):
        ends = " to ".join(dict.fromkeys(f"{end:.0%}" for end in (coverage.min(), coverage.max())))
        sentences.append(f"The {subject.intervals}s hold the truth in {ends} of {lineup.noun}s.")
    if short := too_narrow(lineup):
        sentences.append(f"Those of {named(*short)} miss it more often than they should.")
    return sentences


def _coefficients(subject: Subject) -> list[str]:
    """The slope on which the methods differ most, if by more than its standard error."""
    tables = {name: fit.parameters for name, fit in subject.results.items() if len(fit.parameters)}
    if len(tables) < 2 or len(set(map(parameter_scale, subject.results.values()))) > 1:
        return []
    value, se = (
        pd.DataFrame({name: table[key] for name, table in tables.items()})
        for key in ("estimate", "se")
    )
    distance = (value.max(axis=1) - value.min(axis=1)) / se.where(se > 0).min(axis=1)
    distance = distance[
        ~distance.index.astype(str).str.match("Intercept|sigma_|spatial_share|overdispersion$")
    ]
    if not (distance > 1).any():
        return []
    row = value.loc[distance.idxmax()]
    show = rounding(se.loc[row.name])
    return [
        f"The coefficient of {row.name} runs from {show(row.min())} under {named(row.idxmin())} to "
        f"{show(row.max())} under {named(row.idxmax())}."
    ]


def _prediction(subject: Subject) -> list[str]:
    sentences = []
    for _, group in subject.comparison._quick_loo.groupby("data"):
        best, rest = group.index[0], group.iloc[1:]
        if rest.empty:
            continue
        clear = -rest["difference"] > (2 * rest["difference_se"]).clip(lower=4)
        if clear.any():
            worse = named(*rest.index[clear])
            sentences.append(f"Leave-one-out cross-validation prefers {named(best)} to {worse}.")
        if not clear.all():
            alike = named(*rest.index[~clear])
            sentences.append(
                f"Leave-one-out cross-validation cannot tell {named(best)} from {alike}."
            )
        if group["high_k"].any():
            sentences.append("Some Pareto k are high, so that comparison is rough.")
    return sentences


def _checks(subject: Subject) -> list[str]:
    count, fired = 0, defaultdict(list)
    for name, found in subject.checks.items():
        for check in (check for key, check in found.items() if key != "reliability"):
            count += 1
            if check.fired:
                fired[check.name].append(name)
    if not fired:
        return [f"Of {plural(count, 'check')}, none fired."] if count else []
    each = [f"“{check}” fired for {named(*names)}." for check, names in fired.items()]
    return [f"Of {plural(count, 'check')}, {sum(map(len, fired.values()))} found something.", *each]


def _sampling(subject: Subject) -> list[str]:
    fits = [result for result in subject.results.values() if "convergence" in result.tables]
    notes = {*subject.comparison.warnings}
    notes.update(*(result.warnings for result in subject.results.values()))
    sentences = []
    approximate = [name for name, fit in subject.results.items() if "approximation" in fit.tables]
    if fits and all(fit.converged for fit in fits):
        kind = "sampled" if approximate else "Bayesian"
        sentences.append(f"{'The' if len(fits) == 1 else 'Every'} {kind} fit converged.")
    if approximate:
        sentences.append(f"The posterior is only approximated in {named(*approximate)}.")
    last = f"Read the {plural(len(notes), 'warning')} below." if notes else "There are no warnings."
    return [*sentences, last]
