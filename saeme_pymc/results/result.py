"""What every estimator returns."""

from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from html import escape
from importlib.metadata import PackageNotFoundError, version
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from saeme_pymc.errors import (
    InputError,
    announce,
    check_seed,
    check_whole,
    held_warnings,
    listing,
    plural,
    read_flag,
)
from saeme_pymc.files.population import (
    Population,
    as_table,
    one_population,
    reading_options,
    unused_population_notes,
)
from saeme_pymc.notices import Notice, as_notice
from saeme_pymc.results.bounds import bounds_notes
from saeme_pymc.results.container import additions, for_arviz, lent, lent_groups
from saeme_pymc.results.context import Context
from saeme_pymc.results.disclosure import (
    MIN_RESPONDENTS,
    NEEDS_SAMPLE,
    exposure_of,
)
from saeme_pymc.results.estimand import unstated
from saeme_pymc.results.public import public, withholding_notes
from saeme_pymc.results.replicates import why_no_replicates, with_replicates
from saeme_pymc.results.rows import rows_by

if TYPE_CHECKING:
    import xarray as xr

_ROWS_SHOWN = 10
_UNSTATED = Context(unstated(""))


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Small-area estimates with what is needed to judge them.

    Attributes
    ----------
    method
        The estimator, in words.
    outcome
        What it estimates, in words.
    estimates
        By area: ``estimate``, ``se``, ``cv``, ``lower``, ``upper``, then extras such as
        ``direct``. For a baseline, ``se`` is the root mean squared error.
    parameters
        By name: ``estimate``, ``se``, ``lower``, ``upper``.
    level
        The probability of the intervals.
    warnings
        What a careful statistician would want to be told. Each is text, and has a ``code``, a
        ``severity`` and a ``plain`` wording.
    tables
        Further tables by name, such as ``convergence`` or ``transition``.
    provenance
        The formula, options, priors, seed, library versions and a hash of the data.
    converged
        False if the draws are too poor to report.
    """

    method: str
    outcome: str
    estimates: pd.DataFrame
    parameters: pd.DataFrame
    level: float
    warnings: list[Notice] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    _tree: "xr.DataTree | None" = None
    _context: Context = _UNSTATED

    def __post_init__(self) -> None:
        context = self._context
        if context is _UNSTATED:  # a result made by hand has only its index to go by
            context = Context(unstated(self.outcome), rows=rows_by(self.estimates.index.names))
        object.__setattr__(self, "_context", context.titled(self.outcome))
        object.__setattr__(self, "warnings", [as_notice(note) for note in self.warnings])

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container; ``None`` for a baseline.

        Changing it does not change the result, but ``save`` keeps a group that you add. Arrays
        above 50 MB are read-only. A unit-level fit's log-likelihood is computed when it is first
        read, and thinned to stay under 2 GB.
        """
        return None if self._tree is None else for_arviz(self._groups(lent_groups(self._tree)))

    def _groups(self, held: dict[str, "xr.Dataset"]) -> dict[str, "xr.Dataset"]:
        """With the arrays that are computed when they are read."""
        # Imported here, so that a baseline loads no xarray.
        from saeme_pymc.results.likelihood import comparability_notes, late_groups, with_scores

        assert self._tree is not None
        groups = held | late_groups(self._tree, self._context, comparability_notes(self._context))
        return groups | {"posterior": with_scores(groups["posterior"], self._context)}

    def draws(self) -> np.ndarray:
        """The posterior draws, with a column for each row of ``estimates``.

        Compute any function of the areas' values in each row, and you have that function's
        posterior. A baseline has no draws, and raises an ``InputError``.

        Returns
        -------
        ndarray
            A row for each draw, with the chains one after another.

        Examples
        --------
        Households in area 4 very probably spend less than those in area 1.

        >>> import pandas as pd
        >>> import saeme_pymc as sae
        >>> milk = sae.datasets.load("milk")
        >>> columns = {"area": "area", "sampling_se": "spending_se"}
        >>> fit = sae.area_level("spending ~ C(region)", milk, **columns).fit(seed=1)
        >>> draws = pd.DataFrame(fit.draws(), columns=fit.estimates.index)
        >>> draws.shape
        (4000, 43)
        >>> print((draws[4] < draws[1]).mean() > 0.9)
        True
        """
        if self._tree is None:
            raise InputError(f"{self.method} has no posterior draws. Use a Bayesian fit.")
        return lent(self._tree["posterior"]["theta"].to_numpy().reshape(-1, len(self.estimates)))

    def posterior_predictive(self, *, draws: int | None = None, seed: int | None = None) -> Any:
        """Draw the outcome again from the fitted model. It needs neither PyMC nor a compiler.

        An area-level model draws each direct estimate with a fresh area effect. A unit-level
        model keeps its fitted effects, and a table its cells' fitted shares. That is what each
        one's log-likelihood is conditional on, so ArviZ's LOO-PIT is valid.

        Parameters
        ----------
        draws
            Keep at most so many draws of each chain, evenly spaced. By default all are kept.
        seed
            By default the fit's own.

        Returns
        -------
        DataTree or InferenceData
            The groups of ``idata``, and ``posterior_predictive``.

        References
        ----------
        Gelman, Meng and Stern (1996). Posterior predictive assessment of model fitness via realized
        discrepancies. Statistica Sinica 6, 733–807.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> milk = sae.datasets.load("milk")
        >>> model = sae.area_level("spending ~ 1", milk, area="area", sampling_se="spending_se")
        >>> found = model.fit(seed=1, progress=False).posterior_predictive(draws=100)
        >>> found.posterior_predictive["spending"].shape
        (4, 100, 43)
        """
        if reason := why_no_replicates(self._tree, self._context):
            raise InputError(f"{self.method} {reason}")
        assert self._tree is not None and self._context.replicator is not None
        check_seed(seed)
        if draws is not None:
            check_whole("draws", draws)
        # A stream of its own, since the hook's made the true values.
        rng = np.random.default_rng([self.provenance.get("seed", 0) if seed is None else seed, 2])
        return for_arviz(with_replicates(self._tree, self._context, draws, rng))

    def predict(
        self, new_areas: pd.DataFrame | Population, *, seed: int | None = None, **data: Any
    ) -> "Result":
        """A result for exactly the areas in ``new_areas``, with the parameters of this fit.

        Nothing is sampled again, so it is quick, and a result that was saved and loaded can do it.

        Parameters
        ----------
        new_areas
            A table in the form of ``data`` for an area-level fit, and of ``population`` for a
            unit-level one.
        seed
            For the draws of the new areas' effects. By default the fit's own.
        **data
            A masked fit also takes ``records=``, the new areas' released records. A unit-level fit
            takes ``count=`` and ``population_labels=``, where they differ from the fit's.

        Returns
        -------
        Result
            Indexed by the new areas. The interval of an area with no sample includes the whole
            variation between areas.

        Examples
        --------
        >>> import pandas as pd
        >>> import saeme_pymc as sae
        >>> milk = sae.datasets.load("milk")
        >>> columns = {"area": "area", "sampling_se": "spending_se"}
        >>> fit = sae.area_level("spending ~ C(region)", milk, **columns).fit(seed=1)
        >>> new = fit.predict(pd.DataFrame({"area": [44, 45], "region": [2, 4]}))
        >>> new.estimates["estimate"].round(1).to_dict()
        {44: 1.1, 45: 0.7}
        """
        predictor = self._context.predictor
        if predictor is None and self._context.lacks_microdata:
            raise InputError(f"{self.method} {NEEDS_SAMPLE}")
        if predictor is None and self._tree is not None and self._context.estimand.has_sizes:
            raise InputError(
                "A poststratified result cannot predict. Use the fit that it came from: call its "
                "predict for other areas, or poststratify it with the other population."
            )
        if predictor is None:
            raise InputError(
                f"{self.method} cannot predict new areas. Put them in the data and estimate again; "
                "if the result was raked or benchmarked, predict first and adjust afterwards."
            )
        check_seed(seed)
        rng = np.random.default_rng(self.provenance.get("seed") if seed is None else seed)
        notes = []
        if isinstance(new_areas, Population):
            listed = one_population(new_areas, data.get("count"), data.get("population_labels"))
            notes, data = unused_population_notes(listed, "predict"), data | reading_options(listed)
            new_areas = as_table(listed, self.estimates.index.to_frame(index=False))
        for name in set(data) - set(predictor.keywords):
            raise InputError(f"There is no key {name!r} for predict from {self.method}.")
        with held_warnings() as said:
            found = predictor.predict(self, new_areas, rng, **data)
        announce([*said, *notes])
        return replace(found, warnings=list(dict.fromkeys([*found.warnings, *said, *notes])))

    def save(
        self,
        path: str | PathLike[str],
        *,
        microdata: bool = True,
        min_respondents: int = MIN_RESPONDENTS,
    ) -> None:
        """Write one netCDF file, which ``sae.load`` and ArviZ both open.

        The file holds the estimates, the draws, the warnings and what ``predict`` needs. For a
        plain table, use ``estimates.to_csv``.

        Parameters
        ----------
        path
            The file to write, by custom with the ending ``.nc``. An existing file is replaced.
        microdata
            By default the file holds all that the result does, and for a unit-level fit that
            is the sample. With ``False`` it holds nothing by unit.
        min_respondents
            Without microdata, direct estimates from fewer respondents are left out too.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> milk = sae.datasets.load("milk")
        >>> columns = {"area": "area", "sampling_se": "spending_se"}
        >>> fit = sae.baselines.fay_herriot("spending ~ C(region)", milk, **columns)
        >>> fit.save("milk.nc")
        >>> sae.load("milk.nc").estimates.equals(fit.estimates)
        True
        """
        check_whole("min_respondents", min_respondents)
        added = self._added_groups(are_kept=read_flag("microdata", microdata))
        if not microdata:
            announce(withholding_notes(self))
            public(self, exposure_of(self, min_respondents)).save(path)
            return
        from saeme_pymc.results.likelihood import for_saving
        from saeme_pymc.results.writer import write  # so that a baseline loads no xarray

        named = [field.name for field in fields(self) if not field.name.startswith("_")]
        values = {name: getattr(self, name) for name in named} | {"context": self._context}
        heading = {"method": self.method, "outcome": self.outcome, **self.provenance}
        tree = None if self._tree is None else for_saving(self._tree, self._context)
        if tree is not None and added:
            tree = tree.assign({name: type(tree)(group) for name, group in added.items()})
        write(path, values, tree, heading)

    def _added_groups(self, are_kept: bool) -> dict[str, "xr.Dataset"]:
        """Those that the user added to ``idata``. It warns of whatever will not be saved."""
        if self._tree is None or "idata" not in vars(self):
            return {}
        held = {name: node.to_dataset() for name, node in self._tree.children.items()}
        groups, lost = additions(self.idata, self._groups(held))
        if lost := [*lost, *(() if are_kept else groups)]:
            text = (
                f"The file will not have {listing(lost)}, which you added to idata. Only whole "
                "groups are saved, and only with the microdata."
            )
            announce([Notice("not_saved", text)])
        return groups

    def _derive(self, notes: list[Notice], **changes: Any) -> Self:
        """A changed copy. Only its new warnings are raised."""
        changed = replace(self, **changes)
        if "estimates" in changes and changed._context.response is self._context.response:
            changed = replace(changed, _context=replace(changed._context, response=None))
        kept = [note for note in self.warnings if note.code != "beyond_bounds"]
        notes = [*notes, *bounds_notes(changed.estimates, changed._context)]
        announce(note for note in notes if note not in self.warnings)
        return replace(changed, warnings=[*kept, *(note for note in notes if note not in kept)])

    @property
    def _title(self) -> str:
        """The outcome, and what it is divided by."""
        out_of = self._context.estimand.out_of
        return self.outcome if out_of is None else out_of.ratio_of(self.outcome)

    def _heading(self) -> str:
        rows = plural(len(self.estimates), self._context.rows.noun)
        return f"{self.method}: {self._title} in {rows}, with {100 * self.level:g}% intervals"

    def _shown(self) -> list[pd.DataFrame]:
        return [table for table in (self.estimates, self.parameters) if len(table)]

    def __repr__(self) -> str:
        tables = [
            table.to_string(max_rows=_ROWS_SHOWN, float_format="{:.4g}".format)
            for table in self._shown()
        ]
        return "\n\n".join([self._heading(), *tables, *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning.</b> {escape(note)}</p>" for note in self.warnings)
        tables = "".join(
            table.to_html(max_rows=_ROWS_SHOWN, float_format="{:.4g}".format)
            for table in self._shown()
        )
        heading = f"<p><b>{escape(self._heading())}</b></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{notes}{tables}</div>'


def new_result(**values: Any) -> Result:
    """A result stamped with the library versions, whose warnings have been raised."""
    values["provenance"] = {**values.get("provenance", {}), "versions": dict(_versions())}
    values.setdefault(
        "parameters", pd.DataFrame(columns=["estimate", "se", "lower", "upper"], dtype=float)
    )
    result = Result(**values)
    if result._context.graph is not None:
        result = replace(result, warnings=[*result.warnings, *result._context.graph.notes])
    beyond = bounds_notes(result.estimates, result._context)
    result = replace(result, warnings=[*result.warnings, *beyond])
    announce(result.warnings)
    return result


def check_result(value: object, argument: str = "fit") -> None:
    """Refuse anything but a result; the usual slip is a model that was never fitted."""
    if not isinstance(value, Result):
        hint = " Call its fit() first." if hasattr(value, "fit") else ""
        raise InputError(f"{argument} must be a result, not {type(value).__name__}.{hint}")


@cache
def _versions() -> tuple[tuple[str, str], ...]:
    found = []
    for name in ("saeme-pymc", "pymc", "nutpie", "arviz", "numpy", "scipy", "pandas", "formulaic"):
        try:
            found.append((name, version(name)))
        except PackageNotFoundError:
            found.append((name, "not installed"))
    return tuple(found)
