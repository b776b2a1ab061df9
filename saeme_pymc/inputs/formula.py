"""Formulaic's language with the package's own terms, restricted to known functions.

Formulaic evaluates Python, and formulas also come from specs and saved files, so every
expression is inspected before anything is evaluated.
"""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any, TypeAlias

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from saeme_pymc.errors import InputError, listing, suggestion
from saeme_pymc.inputs.group_terms import Bar, GroupTerm, SlopeTerm, split_groups
from saeme_pymc.inputs.shrunk_terms import SHRUNK, SmoothTerm, plain_columns, smooth_term

_ARITHMETIC = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "Treatment", "Sum")
_FUNCTIONS = (
    *("C", "I", "center", "scale", "standardize", "poly", "bs", "cr", "cc"),
    *_ARITHMETIC,
    *_CONTRASTS,
    *(f"np.{name}" for name in _ARITHMETIC),
)
_POWER_REMEDY = "For a square, write I(x**2)."
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)

Source: TypeAlias = str | float  # a column's name, or one number for all rows


@dataclass(frozen=True)
class Noisy:
    """An ``me`` term. Each keyword holds a column's name or a number."""

    column: str
    var: Source | None = None
    se: Source | None = None
    moe: Source | None = None
    cov: dict[str, Source] = field(default_factory=dict)
    true_var: Source | None = None
    alpha: Source | None = None
    per: Source | None = None

    @property
    def is_bare(self) -> bool:
        """Whether it has no keyword, so that its error must come from a survey."""
        return self == Noisy(self.column)

    def allow_only(self, keywords: tuple[str, ...], estimator: str) -> None:
        """Refuse an error model that belongs to another estimator."""
        for keyword in _KEYWORDS:
            if getattr(self, keyword) not in (None, {}) and keyword not in keywords:
                raise InputError(
                    f"me({self.column}, {keyword}=...) is not available in {estimator}, "
                    f"which takes {listing([f'{name}=' for name in keywords])}."
                )


_KEYWORDS = tuple(each.name for each in fields(Noisy))[1:]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``terms`` are the fixed effects.

    There ``me(x, ...)``, ``mc(z)`` and ``s(x)`` stand as plain columns, and a varying slope has its
    common one.
    """

    outcome: str
    terms: tuple[Term, ...]
    noisy: tuple[Noisy, ...]
    misclassified: tuple[str, ...]
    columns: tuple[str, ...]  # all that the terms read
    bare: frozenset[str]  # columns that are a factor on their own
    categorical: dict[str, str]  # the column of each C(column, ...), by its expression
    groups: tuple[GroupTerm, ...]  # of each term with a bar
    intercepts: tuple[GroupTerm, ...]  # those of them that have an intercept
    slopes: tuple[SlopeTerm, ...]
    smooths: tuple[SmoothTerm, ...]
    area_means: tuple[str, ...] | None  # the columns that it names, if there is such a term

    def refuse_shrunk(self) -> None:
        """Refuse the terms that only a Bayesian model has."""
        terms = [*(term.text for term in self.slopes), *(term.name for term in self.smooths)]
        if terms := terms + ["area_means()"] * (self.area_means is not None):
            raise InputError(
                f"This estimator cannot take {listing(terms)}, whose coefficients are shrunk. Use "
                "unit_level or area_level. For a curve here, write bs(x, df=4)."
            )

    def refuse_bare(self) -> None:
        """Refuse an ``me`` term with no keyword, where no survey gives its error."""
        for term in self.noisy:
            if term.is_bare:
                raise InputError(
                    f"{_needs_model(term.column)} At area level, direct= can supply it instead."
                )


@lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    fixed, bars = split_groups(text)
    left, right = sides(fixed)
    outcome = [factor for term in left for factor in term.factors]
    if len(outcome) != 1 or outcome[0].eval_method != Factor.EvalMethod.LOOKUP:
        raise InputError(
            f"The left of the formula must be one column, not {left}. Compute the outcome in "
            "your table first. To model its logarithm and still estimate its own mean, pass "
            "transform='log' to area_level, unit_level or baselines.empirical_best."
        )
    terms, noisy, misclassified, plain, bare, categorical = [], [], [], [], set(), {}
    groups = tuple(dict.fromkeys(bar.group for bar in bars))
    slopes, intercepts = _read_bars(bars)
    right, smooths, area_means = _without_shrunk(right)
    for term in dict.fromkeys([*right, *(one for slope in slopes for one in slope.terms)]):
        for factor in term.factors:
            if factor.eval_method == Factor.EvalMethod.LOOKUP:
                plain.append(factor.expr)
                bare.add(factor.expr)
            elif factor.eval_method == Factor.EvalMethod.PYTHON:
                tree = syntax_tree(factor.expr)
                function = ast.unparse(tree.func) if isinstance(tree, ast.Call) else None
                if isinstance(tree, ast.Call) and function in ("me", "mc"):
                    column = _special_column(tree, term)
                    term = Term([Factor(column, eval_method="lookup")])
                    if function == "me":
                        noisy.append(_noisy(column, tree))
                    else:
                        misclassified.append(column)
                    continue
                plain += _columns_in(tree, factor.expr)
                match tree:
                    case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=column), *_]):
                        categorical[factor.expr] = column
        terms.append(term)
    special = [*(term.column for term in noisy), *misclassified]
    grouped = [column for group in groups for column in group]
    _check_used_once(outcome[0].expr, special, [*plain, *grouped])
    columns = tuple(dict.fromkeys([*plain, *special]))
    return Formula(
        outcome[0].expr,
        tuple(terms),
        tuple(noisy),
        tuple(misclassified),
        columns,
        frozenset(bare),
        categorical,
        groups,
        intercepts,
        slopes,
        smooths,
        area_means,
    )


def _read_bars(bars: list[Bar]) -> tuple[tuple[SlopeTerm, ...], tuple[GroupTerm, ...]]:
    """The varying slopes, and the groups that have an intercept."""
    slopes, intercepts, seen = [], [], set()
    for bar in bars:
        written = sides(f"y ~ {bar.varying}")[1] if bar.varying else []
        terms = tuple(term for term in written if str(term) != "1")
        if not written or any(_call_of(term, ("me", "mc", *SHRUNK)) for term in terms):
            raise InputError(
                f"Before its bar, {bar.text} must have 1 or exact covariates, as in (1 + x | g). "
                "A slope on a covariate in me() or mc() would ignore its error."
            )
        if twice := [term for term in terms if (bar.group, term) in seen]:
            raise InputError(f"The slope of {twice[0]} varies twice by one group. Write it once.")
        seen |= {(bar.group, term) for term in terms}
        if has_intercept := len(terms) < len(written):
            intercepts.append(bar.group)
        if terms:
            slopes.append(SlopeTerm(bar.group, terms, has_intercept, bar.is_correlated, bar.text))
    return tuple(slopes), tuple(dict.fromkeys(intercepts))


def _without_shrunk(
    right: Iterable[Term],
) -> tuple[list[Term], tuple[SmoothTerm, ...], tuple[str, ...] | None]:
    """The other terms, with the columns of each smooth in its place; and those that were taken."""
    terms, smooths, means = [], {}, None
    for term in right:
        if call := _call_of(term, ("s",)):
            smooth = smooth_term(call, term)
            smooths[frozenset(smooth.columns)] = smooth
            terms += [Term([Factor(column, eval_method="lookup")]) for column in smooth.columns]
        elif call := _call_of(term, ("area_means",)):
            means = (*(means or ()), *plain_columns(call, term))
        else:
            terms.append(term)
    return terms, tuple(smooths.values()), means


def _call_of(term: Term, functions: tuple[str, ...]) -> ast.Call | None:
    for factor in term.factors:
        if factor.eval_method == Factor.EvalMethod.PYTHON:
            tree = syntax_tree(factor.expr)
            if isinstance(tree, ast.Call) and ast.unparse(tree.func) in functions:
                return tree
    return None


def columns_read(term: Term) -> list[str]:
    """The table's columns in one of a formula's ``terms``."""
    columns = []
    for factor in term.factors:
        if factor.eval_method == Factor.EvalMethod.LOOKUP:
            columns.append(factor.expr)
        elif factor.eval_method == Factor.EvalMethod.PYTHON:
            columns += _columns_in(syntax_tree(factor.expr), factor.expr)
    return columns


def parse(text: object) -> Formula:
    """Parse ``outcome ~ terms``, or say what is wrong with it."""
    if not isinstance(text, str):
        raise InputError(f"The formula comes first and is text, not a {type(text).__name__}.")
    if "~" not in text:
        raise InputError(f"formula must be text such as 'y ~ x + me(w, var=w_var)', not {text!r}.")
    return _parse(text)


def sides(text: str) -> tuple[formulaic.SimpleFormula, formulaic.SimpleFormula]:
    """The terms on the left and on the right, as they are written."""
    outline = re.sub(r"`[^`]*`", "x", text)
    while (flatter := re.sub(r"[({][^(){}]*[)}]", "□", outline)) != outline:
        outline = flatter
    if re.search(r"\w□?\s*(\^|\*\*)", outline):  # the language would read x^2 as x
        raise InputError(f"The formula {text!r} has a bare power. {_POWER_REMEDY}")
    try:
        parsed = formulaic.Formula(text, _ordering="none")
        sides = parsed.lhs, parsed.rhs
    except (FormulaicError, SyntaxError, AttributeError, ValueError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        raise InputError(
            f"The formula {text!r} cannot be read: {reason} It needs the form 'y ~ terms', "
            "with backticks around any name that has spaces."
        ) from None
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} has a stray '|'. Write an effect as (1 | g).")
    return sides


def syntax_tree(expression: str) -> ast.expr:
    """Python's reading of a factor, with names in backticks as ordinary names."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        quoted[alias := f"_quoted_{len(quoted)}"] = match[1]
        return alias

    # With these, Formulaic and this check could disagree on where a quoted name ends.
    if "\\" in expression or re.search("['\"#]", "".join(expression.split("`")[1::2])):
        raise InputError(f"{expression} has a backslash, or a quote or # in a name. Rename it.")
    if any("`" in text for _, text in re.findall(r"""(['"])(.*?)\1""", expression, re.DOTALL)):
        raise InputError(f"{expression} has a backtick inside quotes. Remove it.")
    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", hide, expression).strip(), mode="eval").body
    except SyntaxError:
        raise InputError(f"The term {expression} cannot be read.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def _columns_in(node: ast.AST, expression: str) -> list[str]:
    """The columns that an expression reads. Anything but arithmetic on them is refused."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Constant) or (
        isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _CONTRASTS
    ):
        return []
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.BitXor):
        raise InputError(f"The term {expression} has a ^. {_POWER_REMEDY}")
    if isinstance(node, ast.Call):
        _check_function(ast.unparse(node.func), expression)
        children = [*node.args, *node.keywords]
    elif not isinstance(node, (*_SYNTAX, *_OPERATORS)):
        raise InputError(
            f"The term {expression} is not allowed: a formula holds only columns, arithmetic "
            "and known functions. Compute the column in your table first."
        )
    columns = [column for child in children for column in _columns_in(child, expression)]
    if not columns and isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift):
        raise InputError(f"The term {expression} has a power of constants. Write it out.")
    return columns


def _check_function(name: str, expression: str) -> None:
    if name in ("me", "mc"):
        raise InputError(
            f"{expression} is a function of an {name} term, whose error would not be the one "
            f"given. Make the column in your table, and put {name}(...) around that."
        )
    if name in SHRUNK:
        raise InputError(f"{expression} is a function of {name}(). Make that a term of its own.")
    if name == "offset":
        raise InputError(
            f"A formula takes no {expression}. For a count's offset(log(e)), pass exposure='e' to "
            "unit_level. For any other, subtract it from the outcome."
        )
    if name not in _FUNCTIONS:
        known = [function for function in _FUNCTIONS if "." not in function]
        raise InputError(
            f"The function {name} in {expression} is not allowed.{suggestion(name, known)} "
            f"A formula may use me, mc, s, area_means, {listing(known, 30)}. Compute anything "
            "else in your table."
        )


def _special_column(call: ast.Call, term: Term) -> str:
    function = ast.unparse(call.func)
    if len(term.factors) > 1:
        raise InputError(
            f"{term} is an interaction with an {function} term, which is not supported: "
            "the product's error would not be the one given. Remove the interaction."
        )
    if function == "me" and len(call.args) > 1:
        raise InputError(
            f"{term} needs a keyword for its error, var= or se=, since a standard error is "
            "easily taken for a variance."
        )
    match call.args:
        case [ast.Name(id=column)] if function == "me" or not call.keywords:
            return column
        case [ast.Attribute() as dotted]:
            name = ast.unparse(dotted)
            raise InputError(f"{name} has a dot. Put it in backticks, as in {function}(`{name}`).")
    raise InputError(
        f"{term} must have one plain column as its argument. Make any function of it in your "
        "table first; a transition matrix goes in transition=."
    )


def _noisy(column: str, call: ast.Call) -> Noisy:
    given = {}
    for keyword in call.keywords:
        if keyword.arg not in _KEYWORDS:
            raise InputError(
                f"me({column}) has no keyword {keyword.arg}.{suggestion(keyword.arg, _KEYWORDS)} "
                f"Its keywords are {listing(_KEYWORDS)}."
            )
        given[keyword.arg] = _argument(keyword.value, column)
    models = [name for name in ("var", "se", "moe", "true_var", "alpha") if name in given]
    if len(models) > 1 or (given and not (models or given.get("per") == "area")):
        raise InputError(_needs_model(column))
    if any(isinstance(value, dict) != (name == "cov") for name, value in given.items()):
        raise InputError(f"In me({column}), cov and only cov has the form cov={{other: column}}.")
    return Noisy(column, **given)


def _needs_model(column: str) -> str:
    return (
        f"me({column}) needs exactly one keyword that names its error model, "
        f"such as me({column}, var=...) or me({column}, se=...)."
    )


def _argument(node: ast.expr | None, column: str) -> Any:
    match node:
        case ast.Name(id=name) | ast.Constant(value=str(name)):
            return name
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number) | float(number))):
            return -float(number)
        case ast.Dict(keys=keys, values=values):
            pairs = zip(keys, values, strict=True)
            return {_argument(key, column): _argument(value, column) for key, value in pairs}
    raise InputError(f"Each argument of me({column}) must be a column's name or a number.")


def _check_used_once(outcome: str, special: list[str], plain: list[str]) -> None:
    if outcome in (*special, *plain):
        raise InputError(f"{outcome} is on both sides of the formula. Remove it from the right.")
    for column in special:
        if column in plain or special.count(column) > 1:
            raise InputError(
                f"{column} is marked as measured with error but also appears in another term, "
                "where its error would be ignored. Use it once."
            )
