"""The ``(1 | g)`` and ``(1 + x | g)`` terms of a formula, which Formulaic does not know."""

import re
from typing import NamedTuple, TypeAlias

from formulaic.parser.types import Term

from saeme_pymc.errors import InputError

GroupTerm: TypeAlias = tuple[str, ...]  # the columns whose combinations are the levels

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_NAME = r"\s*(?:`[^`]+`|[^\W\d][\w.]*)\s*"


class Bar(NamedTuple):
    """One grouping of a term with a bar, and the text before the bar."""

    group: GroupTerm
    varying: str
    is_correlated: bool
    text: str


class SlopeTerm(NamedTuple):
    """The covariates whose slopes vary between groups."""

    group: GroupTerm
    terms: tuple[Term, ...]
    has_intercept: bool
    is_correlated: bool
    text: str


def split_groups(text: str) -> tuple[str, list[Bar]]:
    """The formula without its grouping terms, and those terms. ``g/h`` is ``g`` and ``g:h``."""
    outline = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    groups: list[Bar] = []
    rest = text
    for start, end in reversed(_brackets_with_a_bar(outline)):
        term, before = text[start:end], outline[:start].rstrip()
        stands_alone = before[-1:] in ("+", "~") and outline[end:].lstrip()[:1] in ("+", "-", "")
        if "~" not in before or not stands_alone:
            raise InputError(f"{term} must be a term of its own, as in 'y ~ x + (1 | g)'.")
        groups = _read_term(term, outline[start:end].index("|")) + groups
        if before.endswith("+"):
            rest = rest[: len(before) - 1] + rest[end:]
        else:
            rest = f"{rest[:start]}1{rest[end:]}"
    spelling: dict[frozenset[str], GroupTerm] = {}  # g:h is h:g
    return rest, [
        bar._replace(group=spelling.setdefault(frozenset(bar.group), bar.group)) for bar in groups
    ]


def _brackets_with_a_bar(outline: str) -> list[tuple[int, int]]:
    """Where each outermost pair of brackets lies that holds a bar and is no function's."""
    found, depth, start = [], 0, 0
    for place, character in enumerate(outline):
        if character in "({":
            if depth == 0:
                start = place
            depth += 1
        elif character in ")}":
            depth -= 1
            is_plain = outline[start] == "(" and not re.search(r"\w\s*$", outline[:start])
            if depth == 0 and is_plain and "|" in outline[start:place]:
                found.append((start, place + 1))
    return found


def _read_term(term: str, bar: int) -> list[Bar]:
    varying, grouping = term[1:bar].strip(), term[bar:-1].lstrip("|")
    if not re.fullmatch(f"{_NAME}([:/]{_NAME})*", grouping):
        raise InputError(
            f"The groups in {term} must be a column, or columns joined by ':' or '/'. Compute "
            "anything else in your table, and put backticks around a name that has spaces."
        )
    groups, columns = [], []
    for name, joint in re.findall(f"({_NAME})([:/]?)", grouping):
        columns.append(name.strip().strip("`"))
        if joint != ":":
            groups.append(tuple(dict.fromkeys(columns)))
    return [Bar(group, varying, term[bar + 1] != "|", term) for group in groups]
