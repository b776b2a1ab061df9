"""The ``me`` and ``mc`` terms of a formula, with their keywords."""

import ast
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

from saeme_pymc.errors import InputError, listing, suggestion

Source: TypeAlias = str | float  # a column's name, or one number for all rows

_STATED = ("var", "se", "moe")
_MODELS = (*_STATED, "cv", "repeats", "true_var", "alpha")  # a term has at most one of these
# What else a keyword may be given with.
_GOES_WITH = {
    "df": _STATED,
    "berkson": _STATED,
    "cv": (),
    "repeats": (),
    "differential": (),
}
_FORMS: dict[str, tuple[type, str]] = {
    "cov": (dict, "cov={other: column}"),
    "repeats": (tuple, "repeats=[second, third]"),
    "berkson": (bool, "berkson=True"),
    "differential": (bool, "differential=True"),
}


@dataclass(frozen=True)
class Noisy:
    """An ``me`` term. Most keywords hold a column's name or a number."""

    column: str
    var: Source | None = None
    se: Source | None = None
    moe: Source | None = None
    cov: dict[str, Source] = field(default_factory=dict)
    true_var: Source | None = None
    alpha: Source | None = None
    per: Source | None = None
    df: Source | None = None
    cv: Source | None = None
    repeats: tuple[str, ...] | None = None
    berkson: bool | None = None
    differential: bool | None = None

    @property
    def keywords(self) -> list[str]:
        """Those that were given."""
        return [name for name in _KEYWORDS if getattr(self, name) not in (None, {})]

    @property
    def is_bare(self) -> bool:
        """Whether nothing names its error, which must then come from a survey or be validated."""
        return set(self.keywords) <= {"differential"}

    def allow_only(self, keywords: tuple[str, ...], estimator: str) -> None:
        """Refuse an error model that belongs to another estimator."""
        for keyword in self.keywords:
            if keyword not in keywords:
                raise InputError(
                    f"me({self.column}, {keyword}=...) is not available in {estimator}, "
                    f"which takes {listing([f'{name}=' for name in keywords], len(keywords))}."
                )

    def needs_model(self) -> str:
        """What to say of a term that names no error, or several."""
        return (
            f"me({self.column}) needs exactly one keyword that names its error model, "
            f"such as me({self.column}, var=...) or me({self.column}, se=...)."
        )


_KEYWORDS = tuple(each.name for each in fields(Noisy))[1:]


def marked_column(call: ast.Call) -> str:
    """The column inside ``me`` or ``mc``."""
    function, term = ast.unparse(call.func), ast.unparse(call)
    if function == "me" and len(call.args) > 1:
        raise InputError(
            f"{term} needs a keyword for its error, var= or se=, since a standard error is "
            "easily taken for a variance."
        )
    others = {keyword.arg for keyword in call.keywords} - {"differential"}
    match call.args:
        case [ast.Name(id=column)] if function == "me" or not others:
            return column
        case [ast.Attribute() as dotted]:
            name = ast.unparse(dotted)
            raise InputError(f"{name} has a dot. Put it in backticks, as in {function}(`{name}`).")
    raise InputError(
        f"{term} must have one plain column as its argument. Make any function of it in your "
        "table first; a transition matrix goes in transition=."
    )


def marked_term(call: ast.Call) -> Noisy:
    """An ``me`` term. An ``mc`` term is read alike, though it has only one keyword."""
    column, given = marked_column(call), {}
    for keyword in call.keywords:
        if keyword.arg not in _KEYWORDS:
            raise InputError(
                f"me({column}) has no keyword {keyword.arg}.{suggestion(keyword.arg, _KEYWORDS)} "
                f"Its keywords are {listing(_KEYWORDS, len(_KEYWORDS))}."
            )
        given[keyword.arg] = _argument(keyword.value, column)
    if isinstance(given.get("repeats"), str):
        given["repeats"] = (given["repeats"],)
    for name, (kind, form) in _FORMS.items():
        if name in given and not isinstance(given[name], kind):
            raise InputError(f"In me({column}), {name} has the form {form}.")
    for name in given.keys() - _FORMS.keys():
        if not isinstance(given[name], str | float):
            raise InputError(f"In me({column}), {name} must be a column's name or a number.")
    term = Noisy(column, **{name: value for name, value in given.items() if value is not False})
    _check_together(term)
    return term


def _check_together(term: Noisy) -> None:
    models = [name for name in term.keywords if name in _MODELS]
    if len(models) > 1 or not (models or term.is_bare or term.per == "area"):
        raise InputError(term.needs_model())
    for name in (name for name in term.keywords if name in _GOES_WITH):
        if others := set(term.keywords) - {name, *_GOES_WITH[name]}:
            raise InputError(
                f"In me({term.column}), {name}= does not go with {sorted(others)[0]}=, since they "
                "describe different kinds of error. Leave one out."
            )
    columns = (term.column, *(term.repeats or ()))
    is_list = all(isinstance(name, str) for name in columns) and len(set(columns)) == len(columns)
    if term.repeats == () or not is_list:
        raise InputError(
            f"repeats in me({term.column}) must name the columns of its other readings, each once."
        )


def _argument(node: ast.expr | None, column: str) -> Any:
    match node:
        case ast.Name(id=name) | ast.Constant(value=str(name)):
            return name
        case ast.Constant(value=bool(flag)):
            return flag
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number) | float(number))):
            return -float(number)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return tuple(_argument(item, column) for item in items)
        case ast.Dict(keys=keys, values=values):
            pairs = zip(keys, values, strict=True)
            return {_argument(key, column): _argument(value, column) for key, value in pairs}
    raise InputError(f"Each argument of me({column}) must be a column's name or a number.")
