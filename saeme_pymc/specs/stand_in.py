"""A result with a fit's areas and shape, made without sampling. Its numbers mean nothing."""

import numpy as np
import xarray as xr

from saeme_pymc.factories.blueprint import Sampled
from saeme_pymc.factories.model import Model, check_fit_options
from saeme_pymc.results.result import Result
from saeme_pymc.sampling.density import translate
from saeme_pymc.sampling.lowering import Unsupported
from saeme_pymc.sampling.memory import choose_thinning
from saeme_pymc.specs.calls import Keywords

_CHAINS, _DRAWS, _SCATTER = 2, 16, 0.1


def stand_in(model: Model, options: Keywords) -> Result:
    """The result of points scattered around the sampler's start, once ``options`` are checked."""
    check_fit_options(options)
    lengths = options.get("draws", 1000), options.get("chains", 4), options.get("thin")
    choose_thinning(model._blueprint.numbers_per_draw, *lengths)
    try:
        density = translate(model.pymc, model._blueprint.priors.start, model.shortcuts)
    except Unsupported as error:
        raise NotImplementedError("This model can only be evaluated by compiling it.") from error
    noise = np.random.default_rng(0).standard_normal((_CHAINS, _DRAWS, len(density.start)))
    coords = {"chain": np.arange(_CHAINS), "draw": np.arange(_DRAWS)}
    posterior = xr.Dataset(density.variables(density.start + _SCATTER * noise), coords)
    return model._result(Sampled(posterior, None, {}, []), 0, options.get("level", 0.95))
