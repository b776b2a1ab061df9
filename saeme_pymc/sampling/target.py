"""What is sampled: a model's log-density, as PyMC itself writes it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from saeme_pymc.arrays import Tensor
from saeme_pymc.building.laws import guides_of
from saeme_pymc.sampling.stabilising import stabilise

FAILED_CHECKS = "local_check_parameter_to_ninf_switch"  # the rewrite that turns one into −∞


@dataclass(frozen=True)
class Target:
    """A model, and how the terms of its log-density are to be read.

    Attributes
    ----------
    shortcuts
        By an observed variable's name, a scalar in terms of the model's random variables that
        stands for the sum of its log-density.
    added
        The names of the variables that the user added.
    """

    model: pm.Model
    shortcuts: Mapping[str, Tensor] = field(default_factory=dict)
    added: Collection[str] = ()

    def __post_init__(self) -> None:
        strays = set(self.shortcuts) - {rv.name for rv in self.model.observed_RVs}
        if strays:
            raise ValueError(f"Only an observed variable can have a shortcut, not {strays}.")

    @property
    def terms(self) -> list[Tensor]:
        """The random variables and potentials whose log-density has no shortcut."""
        every = (*self.model.basic_RVs, *self.model.potentials)
        return [variable for variable in every if variable.name not in self.shortcuts]

    @property
    def recorded(self) -> list[Tensor]:
        """The variables that the posterior holds."""
        return [*self.model.free_RVs, *self.model.deterministics]

    def stabilised(self, terms: Sequence[Tensor], shortcuts: Sequence[Tensor] = ()) -> Tensor:
        """The sum of some terms as PyMC rewrites it, in the sampler's coordinates."""
        guides = guides_of(self.model)
        jacobians = [guides[rv].log_jac_det().sum() for rv in terms if rv in guides]
        own = [*shortcuts, *jacobians]
        parts = self.model.replace_rvs_by_values(own) if own else []
        (total,) = self._in_scores([sum(parts, self.model.logp(list(terms)))])
        return stabilise(total)

    def _in_scores(self, graphs: list[Tensor]) -> list[Tensor]:
        """To PyMC a guided variable's value is the variable itself. To us it is its scores."""
        natural: dict[Tensor, Tensor] = {}
        for rv, guide in guides_of(self.model).items():
            value = self.model.rvs_to_values[rv]
            (backward,) = self.model.replace_rvs_by_values([guide.backward(value)])
            natural[value] = clone_replace(backward, dict(natural))
        return clone_replace(graphs, natural)

    def graphs(self, start: Sequence[np.ndarray]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The position, the gradient followed by the log-density, and the recorded variables.

        ``start`` shapes the position. Shared data become constants.
        """
        values = [self.model.rvs_to_values[rv] for rv in self.model.free_RVs]
        logp = self.stabilised(self.terms, list(self.shortcuts.values()))
        slopes = pytensor.grad(logp, values, disconnected_inputs="ignore")
        with_gradient = pt.concatenate([part.ravel() for part in (*slopes, logp)])
        outputs = [with_gradient, *self._in_scores(self.model.replace_rvs_by_values(self.recorded))]

        position = pt.dvector("position", shape=(sum(piece.size for piece in start),))
        replacements, first = {}, 0
        for value, piece in zip(values, start, strict=True):
            part = position[first : first + piece.size].reshape(piece.shape)
            replacements[value] = part.astype(value.dtype)
            first += piece.size
        for leaf in graph_inputs(outputs):
            if hasattr(leaf, "get_value") and isinstance(leaf.type, pt.TensorType):
                replacements[leaf] = pt.constant(leaf.get_value(), dtype=leaf.dtype)
        with_gradient, *recorded = clone_replace(outputs, replacements)
        return position, with_gradient, recorded
