"""What every factory returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any, Literal, NoReturn, get_args

import numpy as np
import pymc as pm
import xarray as xr

from saeme_pymc.arrays import Tensor
from saeme_pymc.errors import (
    InputError,
    check_choice,
    check_level,
    check_seed,
    check_whole,
    listing,
    read_flag,
)
from saeme_pymc.factories.additions import added_groups, describe_additions
from saeme_pymc.factories.assembly import assemble
from saeme_pymc.factories.blueprint import Blueprint, Sampled
from saeme_pymc.factories.prior_draws import prior_draws
from saeme_pymc.factories.snapshot import Snapshot, snapshot_of
from saeme_pymc.limits import MOST_STEPS, check_count, check_memory
from saeme_pymc.notices import Notice
from saeme_pymc.results.result import Result
from saeme_pymc.sampling import nuts
from saeme_pymc.sampling.attaching import INTEGRATED, read_draws
from saeme_pymc.sampling.memory import choose_thinning

Method = Literal["nuts", "laplace"]

_DEFAULTS = {"draws": 1000, "tune": 500, "chains": 4}
_QUICKER = 'fit(method="laplace") is much quicker for this model.'
_MISMATCH = Notice(
    "compiled_instead",
    "The interpreter's log-density could not be confirmed by PyTensor's for your changes to "
    'model.pymc, so the model was compiled and sampled that way. Pass backend="compiler" to go '
    "there at once.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A hierarchy that has been built and not yet sampled. ``print`` shows it.

    Attributes
    ----------
    pymc
        The plain ``pm.Model``. Graph it, extend it, or sample it any way you like.
    shortcuts
        By an observed variable's name, a quicker form of its summed log-density, in terms of the
        model's random variables. ``fit`` samples it in place of the variable's own.
    """

    pymc: pm.Model
    _blueprint: Blueprint
    _built: Snapshot
    shortcuts: Mapping[str, Tensor] = field(default_factory=dict)
    _rescaled: "Callable[[float], Model] | None" = None  # with so many times its assumed errors

    def fit(
        self,
        *,
        seed: int | None = None,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 4,
        level: float = 0.95,
        progress: bool = True,
        target_accept: float = 0.9,
        thin: int | None = None,
        cores: int | None = None,
        backend: nuts.Route = "auto",
        method: Method = "nuts",
    ) -> Result:
        """Sample the posterior, predict the areas and check convergence.

        The sampler is the No-U-Turn sampler (NUTS), the kind of Markov chain Monte Carlo that Stan
        and brms use. It needs no starting values. If the chains disagree or mix badly, the result
        says so in ``warnings``.

        Parameters
        ----------
        seed
            The same seed gives the same result. Without one, a seed is drawn and recorded.
        draws, tune, chains
            The draws to keep from each chain, the warm-up steps before them, and the number of
            chains.
        level
            The probability of the intervals.
        progress
            Show a bar during long work.
        target_accept
            Stan's ``adapt_delta``. If a warning reports divergences, which are steps that the
            sampler could not follow, raise it towards 1, at some cost in time.
        thin
            Keep every ``thin``-th draw. By default all are kept unless they would take
            more than 2 GB, and then a warning says so.
        cores
            How many chains run at once. It does not change the result. By default, as many as
            the process's CPU affinity and its container's quota allow.
        backend
            What evaluates the log-density. The ``"interpreter"`` starts at once, and the
            ``"compiler"``, which is PyTensor's, can take minutes but knows every operation.
            ``"auto"`` takes the interpreter wherever it can. ``provenance["sampler"]`` in the
            result says which ran.
        method
            ``"laplace"`` approximates the posterior of a ``unit_level`` model, which on a large
            survey takes seconds in place of minutes. It makes ``chains`` × ``draws`` independent
            draws, and judges itself in ``tables["approximation"]``. A term that it cannot take is
            refused by name.

        Returns
        -------
        Result
            In ``estimates``, ``estimate`` is the posterior mean, ``se`` the posterior standard
            deviation, and ``lower`` and ``upper`` the credible interval. Look at ``converged`` and
            ``warnings`` before you publish; ``tables["convergence"]`` has the figures behind them.

        References
        ----------
        Hoffman and Gelman (2014). The No-U-Turn sampler: adaptively setting path lengths in
        Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593–1623.

        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
        localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16,
        667–718.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> milk = sae.datasets.load("milk")
        >>> columns = {"area": "area", "sampling_se": "spending_se"}
        >>> model = sae.area_level("spending ~ C(region)", milk, **columns)
        >>> fit = model.fit(seed=1, level=0.9)
        >>> fit.converged
        True
        >>> fit.estimates.loc[1, ["direct", "estimate"]].round(1).tolist()
        [1.1, 1.0]
        """
        lengths = {"draws": draws, "tune": tune, "chains": chains, "thin": thin}
        options = {"seed": seed, "level": level, "target_accept": target_accept}
        choices = {"cores": cores, "backend": backend, "method": method}
        check_fit_options({**lengths, **options, **choices})
        seed = self._ready(seed)
        thin, notes = choose_thinning(self._blueprint.numbers_per_draw, draws, chains, thin)
        if method == "laplace":
            sampled = self._approximated(seed, chains, len(range(0, draws, thin)))
            return self._result(sampled._replace(notes=notes), seed, level)
        settings = nuts.Settings(
            seed,
            draws,
            tune,
            chains,
            thin,
            target_accept,
            cores,
            read_flag("progress", progress),
            self._blueprint.correlated,
            backend,
            _QUICKER if self._blueprint.has_quicker_method else None,
        )
        posterior, stats = self._sampled(settings)
        if stats.attrs["guard"] == "failed":
            notes.append(_MISMATCH)
        sampler: dict[str, object] = {**lengths, "thin": thin, **stats.attrs}
        return self._result(Sampled(posterior, stats, sampler, notes), seed, level)

    def attach(self, idata: object, *, seed: int | None = None, level: float = 0.95) -> Result:
        """The same result as ``fit``, from draws of ``model.pymc`` that you made yourself.

        You need it only to use another sampler, such as PyMC's own ``pm.sample``.

        Parameters
        ----------
        idata
            The draws, as ``pm.sample`` returns them: an ArviZ ``InferenceData`` or a ``DataTree``
            whose ``posterior`` group has every free variable of ``model.pymc``.
        seed
            For what is drawn after sampling, such as the areas' values given the parameters.
            Without one, a seed is drawn and recorded.
        level
            The probability of the intervals.

        Returns
        -------
        Result
            With the same estimates, tables and checks of convergence as from ``fit``.

        Examples
        --------
        Here the draws of an earlier fit stand in for those of ``pm.sample(model=model.pymc)``.

        >>> import pymc as pm
        >>> import saeme_pymc as sae
        >>> milk = sae.datasets.load("milk")
        >>> columns = {"area": "area", "sampling_se": "spending_se"}
        >>> model = sae.area_level("spending ~ C(region)", milk, **columns)
        >>> idata = model.fit(seed=1).idata
        >>> fit = model.attach(idata, seed=1, level=0.8)
        >>> fit.level, len(fit.estimates)
        (0.8, 43)
        """
        check_fit_options({"seed": seed, "level": level})
        seed = self._ready(seed)
        posterior, stats = read_draws(self.pymc, idata, self.shortcuts)
        return self._result(Sampled(posterior, stats, {"attached": True}, []), seed, level)

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> Any:
        """Draw the parameters and the data from the priors, with no wait for a compiler.

        Whatever you added to ``pymc`` is drawn too. A flat prior is refused.

        Parameters
        ----------
        draws
            The number of data sets to draw.
        seed
            The same seed gives the same draws.

        Returns
        -------
        DataTree or InferenceData
            ArviZ's groups ``prior``, ``prior_predictive`` and ``observed_data``. The first has the
            areas' values as ``theta``, before any raking.

        References
        ----------
        Gabry, Simpson, Vehtari, Betancourt and Gelman (2019). Visualization in Bayesian workflow.
        Journal of the Royal Statistical Society A 182, 389–402.

        Examples
        --------
        >>> import saeme_pymc as sae
        >>> milk = sae.datasets.load("milk")
        >>> model = sae.area_level("spending ~ 1", milk, area="area", sampling_se="spending_se")
        >>> model.prior_predictive(draws=100, seed=1).prior_predictive["spending"].shape
        (1, 100, 43)
        """
        check_count("draws", draws)
        check_seed(seed)
        check_memory(draws * self._blueprint.numbers_per_draw, f"{draws:,} draws", "Ask for fewer.")
        return prior_draws(self.pymc, self._blueprint.hook, draws, seed)

    def _sampled(self, settings: nuts.Settings) -> tuple[xr.Dataset, xr.Dataset]:
        """An extension may use any variable, so with one none is integrated or left out."""
        blueprint, added = self._blueprint, self._built.additions(self.pymc)
        start, bulky = blueprint.priors.start, () if added else blueprint.bulky
        smaller = None if added or blueprint.integrated is None else blueprint.integrated()
        if smaller is None:
            return nuts.sample(self.pymc, start, settings, self.shortcuts, added, bulky)
        posterior, stats = nuts.sample(smaller.model, start, settings, bulky=bulky)
        posterior = smaller.completed(posterior, np.random.default_rng([settings.seed, 5]))
        return posterior, stats.assign_attrs({INTEGRATED: ", ".join(smaller.without)})

    def _approximated(self, seed: int, chains: int, draws: int) -> Sampled:
        if self._blueprint.laplace is None:
            raise InputError(
                f"method='laplace' cannot take this model ({self._blueprint.method}). It is for "
                "unit_level with a continuous, binary or counted outcome. Leave method out."
            )
        if added := self._built.additions(self.pymc):
            raise InputError(
                f"method='laplace' cannot take {listing(added)}, which you added to model.pymc. "
                "Leave method out, to use NUTS."
            )
        return self._blueprint.laplace(seed, chains, draws)

    def _ready(self, seed: int | None) -> int:
        """Refuse a change to the model that the hooks cannot follow, and settle the seed."""
        self._built.check_unchanged(self.pymc)
        return int(np.random.default_rng().integers(2**31)) if seed is None else int(seed)

    def _result(self, sampled: Sampled, seed: int, level: float) -> Result:
        coords = {
            dim: np.array(labels)
            for dim, labels in self.pymc.coords.items()
            if labels and dim in sampled.posterior.dims
        }
        posterior, own = sampled.posterior.assign_coords(coords), self._built.variables
        added, notes = added_groups(self.pymc, own, posterior)
        sampled = sampled._replace(posterior=posterior, notes=sampled.notes + notes)
        return assemble(self._blueprint, own, sampled, added, seed, level)

    def __getattr__(self, name: str) -> NoReturn:
        message = f"A model has no attribute {name!r}."
        if not name.startswith("_") and name in {*dir(Result), *Result.__annotations__}:
            message += f" It belongs to the result: call fit() first, as in model.fit().{name}."
        raise AttributeError(message)

    def __repr__(self) -> str:
        blueprint = self._blueprint
        priors, fixed = blueprint.priors.listed()
        sections: dict[str, Sequence[str]] = {
            blueprint.method: blueprint.hierarchy,
            "Priors": priors,
            "Priors that cannot be changed": fixed,
            "Added to model.pymc": describe_additions(self.pymc, self._built.variables),
            "Notes": blueprint.notes,
        }
        return "\n".join("\n  ".join([title, *lines]) for title, lines in sections.items() if lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def check_fit_options(options: Mapping[str, object]) -> None:
    """Refuse a bad value among any of the arguments of ``Model.fit``."""
    for name, least in {"draws": 8, "tune": 10, "chains": 1}.items():
        check_count(name, options.get(name, least), least)
    draws, tune, chains = (options.get(name, own) for name, own in _DEFAULTS.items())
    if (steps := chains * (draws + tune)) > MOST_STEPS:  # type: ignore[operator]
        raise InputError(
            f"chains × (draws + tune) is {steps:,}, and the limit is {MOST_STEPS:,}. Ask for fewer."
        )
    for name in ("thin", "cores"):
        if options.get(name) is not None:
            check_whole(name, options[name])
    check_seed(options.get("seed"))
    check_level(options.get("level", 0.95))
    accept = options.get("target_accept", 0.9)
    if not isinstance(accept, float) or not 0 < accept < 1:
        raise InputError(f"target_accept must be between 0 and 1, not {accept!r}.")
    check_choice("backend", options.get("backend", "auto"), get_args(nuts.Route))
    check_choice("method", options.get("method", "nuts"), get_args(Method))


def finished(
    model: pm.Model, blueprint: Blueprint, shortcuts: Mapping[str, Tensor] | None = None
) -> Model:
    """The record for a hierarchy that is complete."""
    blueprint.priors.check_all_used()
    return Model(model, blueprint, snapshot_of(model), dict(shortcuts or {}))
