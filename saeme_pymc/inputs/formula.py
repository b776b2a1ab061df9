"""Formulaic's language with the package's own terms, restricted to known functions.

Formulaic evaluates Python, and formulas also come from specs and saved files, so every
expression is inspected before anything is evaluated.
"""

import ast
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from saeme_pymc.errors import InputError, listing, suggestion
from saeme_pymc.inputs.error_terms import Noisy, marked_term
from saeme_pymc.inputs.expansion import check_expansion
from saeme_pymc.inputs.group_terms import Bar, GroupTerm, SlopeTerm, split_groups
from saeme_pymc.inputs.shrunk_terms import SHRUNK, SmoothTerm, plain_columns, smooth_term

ARITHMETIC = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "Treatment", "Sum")
_FUNCTIONS = (
    *("C", "I", "center", "scale", "standardize", "poly", "bs", "cr", "cc"),
    *ARITHMETIC,
    *_CONTRASTS,
    *(f"np.{name}" for name in ARITHMETIC),
)
_POWER_REMEDY = "For a square, write I(x**2)."
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


class Marked(NamedTuple):
    """An outcome that is written as ``me(y)`` or ``mc(y)``."""

    function: Literal["me", "mc"]
    term: Noisy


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
    berkson: tuple[Noisy, ...]  # not among the noisy: the column is an exact predictor of its truth
    products: tuple[Term, ...]  # those of the terms that multiply a noisy covariate by exact ones
    differential: tuple[str, ...]  # the mc and me columns whose errors may follow the outcome
    misreported: Marked | None

    @property
    def estimated(self) -> str:
        """What the estimates are of."""
        return self.outcome if self.misreported is None else f"true {self.outcome}"

    def refuse_misreported(self) -> None:
        """Refuse a marked outcome, in an estimator that would estimate the reports."""
        if self.misreported is not None:
            raise InputError(
                f"This estimator cannot correct {self.misreported.function}({self.outcome}). Use "
                "unit_level, where family='binomial' takes a row of counts for each area. To "
                f"estimate {self.outcome} as it was reported, write it plainly."
            )

    def refuse_shrunk(self) -> None:
        """Refuse the terms that only a Bayesian model has."""
        terms = [*(term.text for term in self.slopes), *(term.name for term in self.smooths)]
        if terms := terms + ["area_means()"] * (self.area_means is not None):
            raise InputError(
                f"This estimator cannot take {listing(terms)}, whose coefficients are shrunk. Use "
                "unit_level or area_level. For a curve here, write bs(x, df=4)."
            )

    def refuse_bare(self, validated: Collection[str] = ()) -> None:
        """Refuse an ``me`` term with no keyword, where no survey gives its error."""
        for term in self.noisy:
            if term.is_bare and term.column not in validated:
                raise InputError(
                    f"{term.needs_model()} In unit_level and area_level it can be learnt from "
                    "repeats= or validation=. At area level, direct= can supply it instead."
                )


@lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    fixed, bars = split_groups(text)
    left, right = sides(fixed)
    outcome, misreported = _read_outcome(left)
    terms, marked, products, plain, bare, categorical = [], [], [], [], set(), {}
    groups = tuple(dict.fromkeys(bar.group for bar in bars))
    slopes, intercepts = _read_bars(bars)
    right, smooths, area_means = _without_shrunk(right)
    for term in dict.fromkeys([*right, *(one for slope in slopes for one in slope.terms)]):
        factors, marks = [], []
        for factor in term.factors:
            if (mark := _mark_of(factor)) is not None:
                marks.append(mark)
                factor = Factor(mark.term.column, eval_method="lookup")
            elif factor.eval_method == Factor.EvalMethod.LOOKUP:
                plain.append(factor.expr)
                bare.add(factor.expr)
            elif factor.eval_method == Factor.EvalMethod.PYTHON:
                tree = syntax_tree(factor.expr)
                plain += _columns_in(tree, factor.expr)
                match tree:
                    case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=column), *_]):
                        categorical[factor.expr] = column
            factors.append(factor)
        terms.append(Term(factors) if marks else term)
        if len(factors) == 1:
            marked += marks
        elif marks:
            products.append((terms[-1], marks))
    for product, marks in products:
        _check_product(product, marks, marked)
    noisy = [mark.term for mark in marked if mark.function == "me"]
    misclassified = [mark.term.column for mark in marked if mark.function == "mc"]
    special = [*(term.column for term in noisy), *misclassified]
    marked_anywhere = [*marked, misreported] if misreported else marked
    repeats = [column for mark in marked_anywhere for column in mark.term.repeats or ()]
    grouped = [column for group in groups for column in group]
    _check_used_once(outcome, [*special, *repeats], [*plain, *grouped])
    return Formula(
        outcome=outcome,
        terms=tuple(terms),
        noisy=tuple(term for term in noisy if not term.berkson),
        misclassified=tuple(misclassified),
        columns=tuple(dict.fromkeys([*plain, *special])),
        bare=frozenset(bare),
        categorical=categorical,
        groups=groups,
        intercepts=intercepts,
        slopes=slopes,
        smooths=smooths,
        area_means=area_means,
        berkson=tuple(term for term in noisy if term.berkson),
        products=tuple(product for product, _ in products),
        differential=tuple(mark.term.column for mark in marked if mark.term.differential),
        misreported=misreported,
    )


def _read_outcome(left: formulaic.SimpleFormula) -> tuple[str, Marked | None]:
    match [factor for term in left for factor in term.factors]:
        case [factor] if factor.eval_method == Factor.EvalMethod.LOOKUP:
            return factor.expr, None
        case [factor] if (mark := _mark_of(factor)) is not None:
            return mark.term.column, mark
    raise InputError(
        f"The left of the formula must be one column, not {left}. Compute the outcome in "
        "your table first. To model its logarithm and still estimate its own mean, pass "
        "transform='log' to area_level, unit_level or baselines.empirical_best."
    )


def _mark_of(factor: Factor) -> Marked | None:
    if factor.eval_method == Factor.EvalMethod.PYTHON:
        match syntax_tree(factor.expr):
            case ast.Call(func=ast.Name(id="me")) as call:
                return Marked("me", marked_term(call))
            case ast.Call(func=ast.Name(id="mc")) as call:
                return Marked("mc", marked_term(call))
    return None


def _check_product(product: Term, marks: list[Marked], alone: list[Marked]) -> None:
    """The term that stands alone names the error, and a product may repeat it or be bare."""
    function, term = marks[0]
    own = next((mark for mark in alone if mark.term.column == term.column), marks[0])
    if len(marks) > 1 or "mc" in (function, own.function) or own.term.berkson:
        raise InputError(
            f"{product} is an interaction with an mc term, a Berkson error or two me terms, which "
            "is not supported: the product's error would not be the one given. Remove the "
            "interaction."
        )
    if own not in alone or (term.keywords and term != own.term):
        raise InputError(
            f"The interaction {product} needs me({term.column}, ...) as a term too, with the same "
            f"error. Write it as me({term.column}, ...) * g."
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
    check_expansion(text)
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


def _check_used_once(outcome: str, special: list[str], plain: list[str]) -> None:
    if outcome in (*special, *plain):
        raise InputError(f"{outcome} is on both sides of the formula. Remove it from the right.")
    for column in special:
        if column in plain or special.count(column) > 1:
            raise InputError(
                f"{column} is marked as measured with error but also appears in another term, "
                "where its error would be ignored. Use it once."
            )
