"""``pytest --shift-seeds N`` gives every fit other draws, as another processor does."""

from dataclasses import replace

import pytest

_STRIDE = 1009  # so that one shift's seeds are not another's


def shift_seeds(shift):
    """Until the returned patch is undone. The second is for a sampler that a test calls itself."""
    patch = pytest.MonkeyPatch()
    if not shift:
        return patch
    from saeme_pymc.factories.model import Model
    from saeme_pymc.sampling import nuts

    ready, run_chains = Model._ready, nuts.run_chains

    def shifted_seed(model, seed):
        return ready(model, seed) + _STRIDE * shift

    def shifted_chains(density, foothold, settings):
        settings = replace(settings, seed=settings.seed + _STRIDE * shift)
        return run_chains(density, foothold, settings)

    patch.setattr(Model, "_ready", shifted_seed)
    patch.setattr(nuts, "run_chains", shifted_chains)
    return patch
