"""What each strength of masking buys in protection, and what it costs the area estimates."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.engine import Cluster, Where
from saeme_pymc.errors import InputError, announce, check_seed, held_warnings
from saeme_pymc.inputs.cells import row_number_notes
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.kinds import Matrix, Transitions
from saeme_pymc.inputs.labels import levels_of, locate
from saeme_pymc.inputs.table import table_of
from saeme_pymc.limits import check_count
from saeme_pymc.masking import add_noise, diagonal_matrix, linkage_risk, match_risk, pram
from saeme_pymc.masking.masks import given_labels
from saeme_pymc.masking.noise import check_alpha
from saeme_pymc.masking.unmasking.terms import noise_terms
from saeme_pymc.notices import Notice
from saeme_pymc.results.result import Result
from saeme_pymc.studies.resuming import run_resumably

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from saeme_pymc.factories.model import Model

_SAMPLER: dict[str, object] = {
    "draws": 1000,
    "tune": 300,
    "chains": 2,
    "cores": 1,
    "progress": False,
}
_RISKS = {
    "match_risk": ("diagonal", "Correct matches on the categories"),
    "linkage_risk": ("alpha", "Correct links on the numbers"),
}


@dataclass(frozen=True, eq=False, repr=False)
class RiskUtility:
    """The outcome of ``sae.studies.risk_utility``.

    Attributes
    ----------
    table
        A row for each strength, the unmasked file first. ``match_risk`` and ``linkage_risk``
        are the mean risks of ``sae.masking``, and ``worst_match_risk`` is that of the most
        exposed record. ``rmse`` is the area estimates' root mean squared error, with its Monte
        Carlo error over the maskings in ``rmse_mce``. ``width`` is the intervals' mean width,
        and ``converged`` the share of fits that converged.
    warnings
        Those of the unmasked fit, and a count of the masked fits that did not converge.
    """

    table: pd.DataFrame
    warnings: list[Notice] = field(default_factory=list)

    def plot(self) -> "Figure":
        """A Matplotlib figure of error against risk, with a panel for each kind of masking.

        Returns
        -------
        Figure
            A point for each strength, with two Monte Carlo errors either side. The lower left is
            best.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> schools = sae.datasets.load("schools")[::5]
        >>> counties = sae.datasets.load("school_counties")
        >>> found = sae.studies.risk_utility(
        ...     "score ~ me(meals, alpha=0.1)", counties[["county", "score", "score_var"]],
        ...     area="county", records=schools[schools["county"].isin(counties["county"])],
        ...     alpha=[0.1, 1.0], sampling_var="score_var", replicates=1, seed=1, workers=1,
        ... )
        >>> found.plot().savefig("risk.png")
        """
        from matplotlib.figure import Figure

        from saeme_pymc.plots.style import axes, colour

        table, risks = self.table, [name for name in _RISKS if name in self.table]
        figure = Figure(figsize=(1.4 + 4 * len(risks), 3.6), layout="constrained")
        panels = figure.subplots(1, len(risks), sharey=True, squeeze=False)[0]
        for risk, ax in zip(risks, map(axes, panels), strict=True):
            strength, meaning = _RISKS[risk]
            errors = 2 * table["rmse_mce"].fillna(0)
            ax.errorbar(table[risk], table["rmse"], errors, fmt="o-", color=colour(0), lw=1)
            labels = ["unmasked", *(f"{value:g}" for value in table[strength][1:])]
            for label, chance, rmse in zip(labels, table[risk], table["rmse"], strict=True):
                ax.annotate(
                    label, (chance, rmse), (4, 5), textcoords="offset points", fontsize="small"
                )
            ax.set_xlim(0, 1.25 * table[risk].max())
            ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
            ax.set_xlabel(f"{meaning}, by {strength}")
        panels[0].set_ylabel("Root MSE of the area estimates")
        return figure

    def __repr__(self) -> str:
        shown = self.table.to_string(index=False, float_format="{:.3g}".format)
        return "\n\n".join([shown, *(f"Warning: {note}" for note in self.warnings)])


def risk_utility(
    formula: str,
    data: pd.DataFrame,
    *,
    area: str,
    records: pd.DataFrame,
    diagonal: Sequence[float] | None = None,
    alpha: Sequence[float] | None = None,
    matrix: Callable[[pd.Index, float], Matrix] = diagonal_matrix,
    truth: pd.Series | None = None,
    replicates: int = 10,
    seed: int | None = None,
    sampler: Mapping[str, object] | None = None,
    workers: int | None = None,
    client: Cluster | None = None,
    progress: bool = True,
    **options: object,
) -> RiskUtility:
    """Mask your own records at several strengths, and set each one's risk against its error.

    Each masking is analysed with ``masked_area_level``. The intruder knows a unit's area and
    its true values of the masked columns; the two kinds of risk are measured separately.

    Parameters
    ----------
    formula, data, area
        As for ``masked_area_level``. The α written in the formula is replaced by ``alpha``.
    records
        The original records, before masking.
    diagonal, alpha
        The strengths for the ``mc`` terms and for the ``me(x, alpha=...)`` terms. If the
        formula has both kinds, the two lists are read in pairs.
    matrix
        ``matrix(categories, diagonal)`` gives a column's PRAM matrix.
    truth
        The true value of each area, if known. Otherwise the error is the one expected under the
        unmasked fit: its posterior variance plus the squared distance from its estimate.
    replicates
        The number of maskings at each strength.
    seed
        The seed of the maskings and of the fits.
    sampler
        Arguments of ``Model.fit``; by default 2 chains of 1,000 draws.
    workers, client
        As for ``run``.
    progress
        Show a bar during long work.
    **options
        Further arguments of ``masked_area_level``, such as ``sampling_var``.

    Returns
    -------
    RiskUtility
        Its ``table`` has the risk and the error at each strength, and its ``plot`` draws them.

    References
    ----------
    Hundepool and others (2012). Statistical Disclosure Control. Wiley.

    Polettini and Arima (2015). Small area estimation with covariates perturbed for disclosure
    limitation. Statistica 75, 57–72.

    Examples
    --------
    One masking at each strength keeps this quick. Take ten or more to compare the errors.

    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools")[::5]
    >>> counties = sae.datasets.load("school_counties")
    >>> found = sae.studies.risk_utility(
    ...     "score ~ me(meals, alpha=0.1)", counties[["county", "score", "score_var"]],
    ...     area="county", records=schools[schools["county"].isin(counties["county"])],
    ...     alpha=[0.1, 1.0], sampling_var="score_var", replicates=1, seed=1, workers=1,
    ... )
    >>> found.table["linkage_risk"].is_monotonic_decreasing
    True
    """
    check_count("replicates", replicates)
    check_seed(seed)
    where = Where(workers, client, progress)
    if {"transition", "strata"} & set(options):
        raise InputError("risk_utility makes its own matrices. Choose their form with matrix=.")
    table, settings = table_of(records, "records", area), _strengths(formula, diagonal, alpha)
    masked = parse(formula).misclassified
    levels = {column: levels_of(given_labels(table, column)) for column in masked}
    office = _Office(formula, data, area, table.frame, options, _SAMPLER | dict(sampler or {}))
    identity: Transitions = {column: np.eye(len(labels)) for column, labels in levels.items()}
    plans = [_Masking(0, identity, 0.0)]
    for row, setting in enumerate(settings[1:], 1):
        matrices: Transitions = {
            name: matrix(labels, setting["diagonal"]) for name, labels in levels.items()
        }
        plans.append(_Masking(row, matrices, setting.get("alpha", 0.0)))
    for plan in plans:  # bad input is refused before anything is sampled
        office.model(table.frame, plan)

    root = int(np.random.default_rng(seed).integers(2**31))
    unmasked = office.fit(table.frame, plans[0], root)
    target = _target(unmasked, truth)
    tasks = {
        f"{plan.row}-{replicate}": partial(office.release, plan, target, root + 1 + replicate)
        for plan in plans[1:]
        for replicate in range(replicates)
    }
    rows = [office.score(table.frame, unmasked, target, 0)]
    rows += run_resumably(tasks, {}, None, where)
    curve = pd.DataFrame(settings)
    if levels:
        risks = (match_risk(table.frame, plan.transition, by=area) for plan in plans)
        curve[["match_risk", "worst_match_risk"]] = [[risk.mean(), risk.max()] for risk in risks]
    failures = sum(not row["converged"] for row in rows[1:])
    notes = list(unmasked.warnings)
    if failures:
        notes.append(
            Notice(
                "masked_fits_unsettled",
                f"{failures:,} of {len(tasks):,} masked fits did not converge; the table has them. "
                "Raise draws, tune or target_accept in sampler=.",
            )
        )
    announce(notes)
    return RiskUtility(curve.join(_averages(pd.DataFrame(rows))), notes)


class _Masking(NamedTuple):
    """One strength of masking, and its row of the table."""

    row: int
    transition: Transitions
    alpha: float


@dataclass(frozen=True)
class _Office:
    """The original data, and the analysis that each release gets."""

    formula: str
    data: pd.DataFrame
    area: str
    records: pd.DataFrame
    options: dict[str, Any]
    sampler: dict[str, object]

    @property
    def numeric(self) -> list[str]:
        return [term.column for term in noise_terms(parse(self.formula))]

    def model(self, released: pd.DataFrame, plan: _Masking) -> "Model":
        from saeme_pymc.factories.masked.factory import masked_area_level

        formula = re.sub(r"(,\s*alpha\s*=\s*)[^,)]+", rf"\g<1>{float(plan.alpha)!r}", self.formula)
        given = {"area": self.area, "records": released, "transition": plan.transition or None}
        return masked_area_level(formula, self.data, **given | self.options)

    def fit(self, released: pd.DataFrame, plan: _Masking, seed: int) -> Result:
        with held_warnings():
            options: dict[str, Any] = self.sampler | {"seed": seed}
            return self.model(released, plan).fit(**options)

    def release(self, plan: _Masking, target: pd.DataFrame, seed: int) -> dict[str, float]:
        released = self.records
        if plan.transition:
            released = pram(released, plan.transition, seed=seed)
        if self.numeric:
            released = add_noise(released, self.numeric, alpha=plan.alpha, seed=seed)
        return self.score(released, self.fit(released, plan, seed), target, plan.row)

    def score(
        self, released: pd.DataFrame, fit: Result, target: pd.DataFrame, row: int
    ) -> dict[str, float]:
        found = fit.estimates
        scores = {
            "row": row,
            "mse": float(
                ((found["estimate"] - target["estimate"]) ** 2 + target["se"] ** 2).mean()
            ),
            "width": float((found["upper"] - found["lower"]).mean()),
            "converged": float(fit.converged),
        }
        if self.numeric:
            links = linkage_risk(self.records, released, self.numeric, by=self.area)
            scores["linkage_risk"] = float(links.mean())
        return scores


def _strengths(
    formula: str, diagonal: Sequence[float] | None, alpha: Sequence[float] | None
) -> list[dict[str, float]]:
    """No masking, then each setting that was asked for."""
    parsed, lists = parse(formula), {}
    for name, values, terms, term in (
        ("diagonal", diagonal, parsed.misclassified, "an mc term"),
        ("alpha", alpha, noise_terms(parsed), "an me(x, alpha=...) term"),
    ):
        if bool(terms) != (values is not None) or (values is not None and np.ndim(values) != 1):
            raise InputError(
                f"{name} must be a list of strengths if the formula has {term}, and else left out."
            )
        if values is not None:
            lists[name] = list(values)
    for value in lists.get("alpha", ()):
        check_alpha(value)
    if not lists:
        raise InputError("The formula has nothing to mask. Add mc(z) or me(x, alpha=0).")
    if len({len(values) for values in lists.values()}) > 1:
        raise InputError("diagonal and alpha are read in pairs, so they must be equally long.")
    none = {name: float(name == "diagonal") for name in lists}
    settings = pd.DataFrame(lists, dtype=float).to_dict("records")
    return [none, *(setting for setting in settings if setting != none)]


def _target(unmasked: Result, truth: pd.Series | None) -> pd.DataFrame:
    """What is known of each area's true value: a mean and a standard deviation."""
    areas = unmasked.estimates.index
    if truth is None:
        return unmasked.estimates[["estimate", "se"]]
    if not isinstance(truth, pd.Series) or truth.index.has_duplicates or truth.isna().any():
        raise InputError("truth must be a Series with one value for each area, indexed by area.")
    rows = locate(areas, truth.index, "data", "truth", "area", "Add them, or leave truth out.")
    announce(row_number_notes(truth=truth))
    return pd.DataFrame({"estimate": truth.to_numpy(dtype=float)[rows], "se": 0.0}, areas)


def _averages(scores: pd.DataFrame) -> pd.DataFrame:
    groups = scores.groupby("row")
    means = groups.mean()
    rmse = np.sqrt(means["mse"])
    means = means.assign(rmse=rmse, rmse_mce=groups["mse"].sem() / (2 * rmse))
    return means.filter(["linkage_risk", "rmse", "rmse_mce", "width", "converged"])
