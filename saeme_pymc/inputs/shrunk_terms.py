"""``s(...)`` and ``area_means(...)``: the terms whose coefficients share a shrinking prior."""

import ast
from typing import NamedTuple

from formulaic.parser.types import Term

from saeme_pymc.errors import InputError

SHRUNK = ("s", "area_means")
_FEWEST_KNOTS, _MOST_KNOTS = 5, 300


class SmoothTerm(NamedTuple):
    """Of one column or two."""

    columns: tuple[str, ...]
    knots: int | None

    @property
    def name(self) -> str:
        """As the parameters have it. netCDF takes no slash."""
        return f"s({', '.join(self.columns)})".replace("/", "_")


def plain_columns(call: ast.Call, term: Term) -> tuple[str, ...]:
    """The arguments of a call that must be a term of its own."""
    function = ast.unparse(call.func)
    if len(term.factors) > 1:
        raise InputError(f"{term} is an interaction with {function}(). Make it a term of its own.")
    columns = [node.id for node in call.args if isinstance(node, ast.Name)]
    if len(set(columns)) < len(call.args):
        raise InputError(
            f"The arguments of {term} must be distinct plain columns, measured without error. "
            "Compute any function in your table first. A covariate in me() or mc() cannot be in "
            f"{function}(), since its error would be ignored there."
        )
    if any(keyword.arg != "k" or function != "s" for keyword in call.keywords):
        raise InputError(f"{term} has a keyword that it does not take. Only s() has one, k=.")
    return tuple(columns)


def smooth_term(call: ast.Call, term: Term) -> SmoothTerm:
    """From ``s(x)``, ``s(x, y)`` or either with ``k=``."""
    columns = plain_columns(call, term)
    if len(columns) not in (1, 2):
        raise InputError(f"{term} must have one column or two, as in s(age) or s(lon, lat).")
    match call.keywords:
        case []:
            return SmoothTerm(columns, None)
        case [ast.keyword(value=ast.Constant(value=int(k)))] if _FEWEST_KNOTS <= k <= _MOST_KNOTS:
            return SmoothTerm(columns, k)
    raise InputError(
        f"k in {term} is the number of knots, a whole number from {_FEWEST_KNOTS} to {_MOST_KNOTS}."
    )
