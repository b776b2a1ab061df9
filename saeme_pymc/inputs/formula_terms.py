"""The terms of a formula as text, so that a formula can be made from some of them."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from formulaic.parser.types import Factor, Term

from saeme_pymc.errors import InputError, listing, suggestion
from saeme_pymc.inputs.formula import parse, sides, syntax_tree
from saeme_pymc.inputs.group_terms import split_groups


@dataclass(frozen=True)
class Terms:
    """Every term but the intercept, in the formula's order."""

    outcome: str
    fixed: tuple[str, ...]  # the intercept or its absence, and any (1 | g)
    needs: dict[str, frozenset[str]]  # an interaction's parts, or the terms that a cov= names
    aliases: dict[str, str]  # the term that each name stands for, such as x for me(x, ...)

    def formula(self, terms: frozenset[str]) -> str:
        """With only these terms."""
        parts = [*self.fixed, *(term for term in self.needs if term in terms)]
        return f"{self.outcome} ~ {' + '.join(parts).removeprefix('1 + ')}"

    def named(self, names: Sequence[str]) -> frozenset[str]:
        """The terms that a user means."""
        known = {"".join(name.split()): term for name, term in self.aliases.items()}
        found = [known.get("".join(str(name).split())) for name in names]
        if None in found:
            stray = names[found.index(None)]
            raise InputError(
                f"keep names {stray!r}, which is not a term of the formula."
                f"{suggestion(stray, self.aliases)} Its terms are {listing(self.needs)}."
            )
        return frozenset(term for term in found if term is not None)

    def with_needs(self, terms: Iterable[str]) -> frozenset[str]:
        """These terms, and those that they cannot do without."""
        given = frozenset(terms)
        more = given.union(*(self.needs[term] for term in given))
        return given if more == given else self.with_needs(more)


def terms_of(text: str) -> Terms:
    """Take a formula apart."""
    formula, written = parse(text), sides(split_groups(text)[0])[1]
    formula.refuse_shrunk()
    formula.refuse_misreported()
    read = {_text(term): plain for term, plain in zip(written, formula.terms, strict=True)}
    intercept = "0" if read.pop("1", None) is None else "1"
    factors = {name: {factor.expr for factor in term.factors} for name, term in read.items()}
    aliases = {":".join(f.expr for f in term.factors): name for name, term in read.items()}
    aliases |= {column: aliases[c] for c, column in formula.categorical.items() if c in aliases}
    needs = {name: {part for part in read if factors[part] < factors[name]} for name in read}
    for term in formula.noisy:
        needs[aliases[term.column]] |= {aliases[other] for other in term.cov if other in aliases}
    groups = (f"(1 | {':'.join(map(_quoted, group))})" for group in formula.groups)
    return Terms(
        _quoted(formula.outcome),
        (intercept, *groups),
        {name: frozenset(parts) for name, parts in needs.items()},
        aliases | {name: name for name in read},
    )


def _text(term: Term) -> str:
    return ":".join(map(_factor_text, term.factors))


def _factor_text(factor: Factor) -> str:
    if factor.eval_method == Factor.EvalMethod.LOOKUP:
        return _quoted(factor.expr)
    if factor.eval_method == Factor.EvalMethod.PYTHON and not _is_call(factor.expr):
        return f"{{{factor.expr}}}"
    return factor.expr


def _is_call(expression: str) -> bool:
    return isinstance(syntax_tree(expression), ast.Call)


def _quoted(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"
