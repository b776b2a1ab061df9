"""Simulation-based calibration: where the truth ranks among the posterior draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from saeme_pymc.engine import Cluster, Where
from saeme_pymc.errors import InputError, check_whole, label_text
from saeme_pymc.limits import check_count
from saeme_pymc.results.redraw import parameter_series
from saeme_pymc.studies.resuming import Folder, run_resumably
from saeme_pymc.studies.simulation import Estimator, Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 99  # thinned this far, the draws are nearly independent
_TERMS = 4


@dataclass(frozen=True, eq=False)
class Calibration:
    """Ranks scaled to 0–1, by replicate and quantity. They are uniform if the model is right.

    Attributes
    ----------
    ranks
        A row for each replicate and a column for each quantity: where its true value fell among the
        posterior draws.
    """

    ranks: pd.DataFrame

    @property
    def p_values(self) -> pd.Series:
        """Neyman's smooth test of uniformity, which sees shifts and wrong widths."""
        basis = np.polynomial.legendre.legvander(2 * self.ranks.to_numpy() - 1, _TERMS)[..., 1:]
        terms = basis.sum(axis=0) ** 2 * (2 * np.arange(1, _TERMS + 1) + 1) / len(self.ranks)
        return pd.Series(stats.chi2.sf(terms.sum(axis=1), _TERMS), self.ranks.columns)

    @property
    def p_value(self) -> float:
        """One p-value for all the quantities, by Bonferroni's rule."""
        return min(1.0, float(self.p_values.min()) * self.ranks.shape[1])

    def plot(self) -> "Figure":
        """A Matplotlib figure of rank histograms, with the band that holds 99% of bars.

        Returns
        -------
        Figure
            A histogram for each quantity. A U shape means that the intervals are too narrow, a hump
            that they are too wide, and a slope that the estimates are biased.

        References
        ----------
        Talts, Betancourt, Simpson, Vehtari and Gelman (2018). Validating Bayesian inference
        algorithms with simulation-based calibration. arXiv:1804.06788.

        Examples
        --------
        ``calibrate`` returns such ranks. Those made up here show a right and an overconfident
        model.

        >>> import numpy as np
        >>> import pandas as pd
        >>> import saeme_pymc as sae
        >>> rng = np.random.default_rng(1)
        >>> ranks = pd.DataFrame({"right": rng.random(200), "narrow": rng.beta(0.5, 0.5, 200)})
        >>> found = sae.studies.Calibration(ranks)
        >>> (found.p_values < 0.01).to_dict()
        {'right': False, 'narrow': True}
        >>> found.plot().savefig("ranks.png")
        """
        from matplotlib.figure import Figure

        from saeme_pymc.plots.style import axes, plain

        count = self.ranks.shape[1]
        rows = math.ceil(count / 5)
        columns = math.ceil(count / rows)
        figure = Figure(figsize=(2.1 * columns, 1.9 * rows), layout="constrained")
        band = stats.binom.ppf([0.005, 0.995], len(self.ranks), 0.1)
        for place, (name, p_value) in enumerate(self.p_values.items(), 1):
            ax = axes(figure.add_subplot(rows, columns, place))
            ax.axhspan(*band, color="0.88", zorder=0)
            ax.hist(self.ranks[name], 10, range=(0, 1), rwidth=0.9)
            ax.set_title(f"{plain(str(name))}\np = {p_value:.2g}", fontsize="small")
            ax.set(xticks=[], yticks=[])
        return figure


def calibrate(
    draw: Callable[[np.random.Generator], Trial],
    estimator: Estimator,
    *,
    replicates: int,
    seed: int,
    folder: Folder | None = None,
    workers: int | None = None,
    client: Cluster | None = None,
    progress: bool = True,
) -> Calibration:
    """Rank each of a trial's ``parameters`` and ``truth`` among the draws of its fit.

    This is simulation-based calibration, and has nothing to do with calibrating weights. If the
    truth is drawn from the model's own priors and the posterior is computed rightly, the ranks are
    uniform.

    Parameters
    ----------
    draw
        ``draw(rng)`` returns a ``Trial``. It must take the parameters from the very priors that the
        estimator is given.
    estimator
        ``estimator(data, seed)`` returns a Bayesian result.
    replicates
        The number of data sets to draw.
    seed
        The seed of the data sets and of the fits.
    folder
        A folder that keeps finished replicates, so that a later call resumes or adds to them.
    workers
        The number of processes on this machine. By default there is one for each core.
    client
        A Dask client, or a scheduler's address, to run on a cluster instead.
    progress
        Show a bar during long work.

    Returns
    -------
    Calibration
        The ``ranks``, with tests of their uniformity in ``p_values`` and ``p_value``.

    References
    ----------
    Talts, Betancourt, Simpson, Vehtari and Gelman (2018). Validating Bayesian inference algorithms
    with simulation-based calibration. arXiv:1804.06788.

    Examples
    --------
    Three replicates show the form. A test with any power needs a hundred or more.

    >>> import pandas as pd
    >>> import saeme_pymc as sae
    >>> priors = {
    ...     "Intercept": {"dist": "Normal", "mu": 0, "sigma": 1},
    ...     "sigma_area": {"dist": "HalfNormal", "sigma": 1},
    ... }
    >>> def draw(rng):
    ...     mean, sigma = rng.normal(), abs(rng.normal())
    ...     truth = pd.Series(rng.normal(mean, sigma, 10))
    ...     data = pd.DataFrame({"area": truth.index, "y": rng.normal(truth)})
    ...     return sae.studies.Trial(data, truth[:1], {"sigma_area": sigma})
    >>> def estimator(data, seed):
    ...     model = sae.area_level("y ~ 1", data, area="area", sampling_var=1.0, priors=priors)
    ...     return model.fit(seed=seed)
    >>> sae.studies.calibrate(draw, estimator, replicates=3, seed=1, workers=1).ranks.shape
    (3, 2)
    """
    check_count("replicates", replicates)
    check_whole("seed", seed, least=0)
    tasks = {
        str(number): partial(_ranks, draw, estimator, [seed, number])
        for number in range(replicates)
    }
    design = {"draw": draw, "estimators": estimator, "seed": seed}
    rows = run_resumably(tasks, design, folder, Where(workers, client, progress))
    return Calibration(pd.DataFrame(rows).rename_axis("replicate"))


def _ranks(
    draw: Callable[..., Trial], estimator: Estimator, entropy: list[int]
) -> dict[str, float]:
    rng = np.random.default_rng(entropy)
    seed, trial = int(rng.integers(2**31)), draw(rng)
    fit = estimator(trial.data, seed)
    theta = fit.draws()
    assert fit._tree is not None
    if len(theta) < _DRAWS:
        raise InputError(f"Calibration needs at least {_DRAWS} draws from each fit.")
    series = parameter_series(fit._tree["posterior"].to_dataset(), fit._context.parameters)
    pairs = {name: (series[name].ravel(), value) for name, value in trial.parameters.items()}
    for label, value in trial.truth.items():
        pairs[f"theta[{label_text(label)}]"] = theta[:, fit.estimates.index.get_loc(label)], value
    kept, ranks = np.linspace(0, len(theta) - 1, _DRAWS).astype(int), {}
    for name, (draws, value) in pairs.items():
        tied = np.isclose(draws[kept], value, rtol=1e-9, atol=0)
        below = np.sum((draws[kept] < value) & ~tied)
        ranks[name] = float(below + rng.random() * (tied.sum() + 1)) / (_DRAWS + 1)
    return ranks
