"""A stepwise search among the terms of a formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import pandas as pd

from saeme_pymc.errors import InputError, announce, check_choice, counted, held_warnings, listing
from saeme_pymc.inputs.formula_terms import Terms, terms_of
from saeme_pymc.notices import Notice
from saeme_pymc.results.result import Result

Criterion = Literal["aic", "bic"]

_ROWS_FOR_A_TERM = 10  # with fewer, the choice fits enough noise to spoil the intervals


def chosen(
    fit: Callable[[str], Result], formula: str, select: Criterion | None, keep: Sequence[str]
) -> Result:
    """The fit of the formula, or with ``select`` that of its best terms."""
    check_choice("select", select, (None, *get_args(Criterion)))
    keep = [keep] if isinstance(keep, str) else list(keep)
    if select is None:
        if keep:
            raise InputError("keep is for a search among the terms. Pass select='aic' or 'bic'.")
        return fit(formula)
    terms = terms_of(formula)
    search = _Search(fit, terms, select, terms.with_needs(terms.named(keep)))
    with held_warnings():
        search.check_each_term()
        starts = [search.kept, frozenset(terms.needs)]
        path = min((search.descend(start) for start in starts), key=lambda steps: steps[-1].value)
        best = terms.formula(path[-1].terms)
        result = fit(best)
    announce(result.warnings)
    steps = pd.DataFrame(
        [(step.change, step.value, terms.formula(step.terms)) for step in path],
        columns=["change", select, "formula"],
    ).rename_axis("step")
    return result._derive(
        search.notes(path[-1].terms, len(result.tables["residuals"])),
        tables=result.tables | {"stepwise": steps},
        provenance=result.provenance | {"formula": best, "chosen_from": formula, "select": select},
    )


class _Step(NamedTuple):
    value: float
    change: str
    terms: frozenset[str]


@dataclass(frozen=True)
class _Search:
    fit: Callable[[str], Result]
    terms: Terms
    criterion: Criterion
    kept: frozenset[str]
    values: dict[frozenset[str], float] = field(default_factory=dict)
    refusals: dict[frozenset[str], str] = field(default_factory=dict)

    def check_each_term(self) -> None:
        """A term that fails even by itself is a mistake, and is not passed over."""
        for term in self.terms.needs:
            alone = self.terms.with_needs(self.kept | {term})
            self.values[alone] = self._fitted(alone)

    def descend(self, start: frozenset[str]) -> list[_Step]:
        """Add or drop one term at a time, while that helps."""
        path = [_Step(self._value(start), "start", start)]
        while start == self.kept or start not in self.refusals:
            best = min(self._moves(path[-1].terms), key=lambda step: step.value, default=path[-1])
            if not best.value < path[-1].value - 1e-9:
                break
            path.append(best)
        return path

    def notes(self, best: frozenset[str], rows: int) -> list[Notice]:
        """Warn of terms that could not be tried, and of too much choice."""
        notes, free = [], len(self.terms.needs) - len(self.kept)
        untried = [t for t in self.terms.needs if best | {t} in self.refusals]
        if untried:
            reason = self.refusals[best | {untried[0]}]
            notes.append(
                Notice(
                    "term_not_added",
                    f"The search could not add {counted(untried, 'term')}. {reason}",
                )
            )
        if rows < _ROWS_FOR_A_TERM * free:
            found = listing([term for term in self.terms.needs if term in best]) or "none"
            notes.append(
                Notice(
                    "covariates_searched",
                    f"The covariates ({found}) were chosen from {free} terms on only {rows} direct "
                    "estimates. The MSEs take that choice as given, so they are too small. Prefer "
                    "select='bic', fewer candidates, or sae.area_level with a shrinkage prior.",
                )
            )
        return notes

    def _moves(self, now: frozenset[str]) -> list[_Step]:
        moves = []
        for term in self.terms.needs:
            other = now ^ {term}
            if self.kept <= other and self.terms.with_needs(other) == other:
                sign = "-" if term in now else "+"
                moves.append(_Step(self._value(other), f"{sign} {term}", other))
        return moves

    def _value(self, terms: frozenset[str]) -> float:
        if terms not in self.values:
            try:
                self.values[terms] = self._fitted(terms)
            except InputError as error:  # such as collinear terms, or too many for the areas
                self.values[terms], self.refusals[terms] = float("inf"), str(error)
        return self.values[terms]

    def _fitted(self, terms: frozenset[str]) -> float:
        return float(
            self.fit(self.terms.formula(terms)).tables["criteria"]["value"][self.criterion]
        )
