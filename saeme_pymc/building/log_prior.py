"""The log-density of each named prior at the draws, for ArviZ's power-scaling."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from scipy import stats

from saeme_pymc.arrays import Floats
from saeme_pymc.building.priors import Priors, arguments

_LOG_TWO = np.log(2)

# In PyMC's terms. Flat priors have nothing to scale, and those of matrices are left out.
_DENSITIES: dict[str, Callable[..., Floats]] = {
    "Normal": lambda x, mu, sigma: stats.norm.logpdf(x, mu, sigma),
    "StudentT": lambda x, nu, mu, sigma: stats.t.logpdf(x, nu, mu, sigma),
    "Cauchy": lambda x, alpha, beta: stats.cauchy.logpdf(x, alpha, beta),
    "Laplace": lambda x, mu, b: stats.laplace.logpdf(x, mu, b),
    "HalfNormal": lambda x, sigma: stats.halfnorm.logpdf(x, 0, sigma),
    "HalfStudentT": lambda x, nu, sigma: _LOG_TWO + stats.t.logpdf(x, nu, 0, sigma),
    "HalfCauchy": lambda x, beta: stats.halfcauchy.logpdf(x, 0, beta),
    "Exponential": lambda x, lam: stats.expon.logpdf(x, 0, 1 / lam),
    "Gamma": lambda x, alpha, beta: stats.gamma.logpdf(x, alpha, 0, 1 / beta),
    "InverseGamma": lambda x, alpha, beta: stats.invgamma.logpdf(x, alpha, 0, beta),
    "LogNormal": lambda x, mu, sigma: stats.lognorm.logpdf(x, sigma, 0, np.exp(mu)),
    "Uniform": lambda x, lower, upper: stats.uniform.logpdf(x, lower, upper - lower),
    "Beta": lambda x, alpha, beta: stats.beta.logpdf(x, alpha, beta),
}


def log_prior(priors: Priors, series: Mapping[str, Floats], posterior: xr.Dataset) -> xr.Dataset:
    """One variable, chains × draws × priors. The effects' own distributions are not priors."""
    found = {}
    for name, prior in priors.used.items():
        values = _values(name, priors, series, posterior)
        if values is not None and prior["dist"] in _DENSITIES:
            values = values**2 if "on" in prior else values
            found[name] = _DENSITIES[prior["dist"]](values, **arguments(prior)).sum(axis=2)
    if not found:
        return xr.Dataset()
    coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    coords["prior"] = np.array(list(found))
    stacked = xr.DataArray(np.stack(list(found.values()), axis=2), coords, list(coords))
    return stacked.to_dataset(name="priors")


def _values(
    name: str, priors: Priors, series: Mapping[str, Floats], posterior: xr.Dataset
) -> Floats | None:
    """Chains × draws × the numbers that share this prior."""
    if name in priors.centres:
        centre = priors.centres[name]
        if not set(centre) <= set(series):
            return None
        return np.sum([mean * series[label] for label, mean in centre.items()], axis=0)[..., None]
    shared = [key for key in series if key.startswith(f"{name}[") and key not in priors.used]
    if keys := [name] if name in series else shared:
        return np.stack([series[key] for key in keys], axis=2)
    if name not in posterior.data_vars:
        return None
    values = posterior[name].to_numpy()
    return values.reshape(*values.shape[:2], -1)
