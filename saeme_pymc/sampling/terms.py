"""The terms of a log-density on a tape, stabilised where they need it.

PyMC's own ``logp`` and its rewrites take longer than a small fit. So they serve for what the
user added, and for whatever cannot be read directly. A factory's term comes straight from its
distribution, and only its logarithms of something that saturates are rewritten.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import io_toposort

from saeme_pymc.arrays import Tensor
from saeme_pymc.building.laws import RoughPosterior, coordinates_of
from saeme_pymc.sampling.interpreter.machine import Op
from saeme_pymc.sampling.interpreter.tape import Slots, Tape
from saeme_pymc.sampling.lowering import Known, Unsupported, lower, slots_of
from saeme_pymc.sampling.lowering.values import name_of, scalar_name
from saeme_pymc.sampling.stabilising import stabilise_logarithm
from saeme_pymc.sampling.target import Target

_SATURATING = ("Sigmoid", "Softmax")
_SEEN_THROUGH = ("Neg", "Sub", "Identity", "DimShuffle", "Subtensor", "AdvancedSubtensor")
_ON_THE_WAY = (*_SATURATING, *_SEEN_THROUGH, "Log", "Log1p", "Exp", "Sum", "Add")


def record_density(tape: Tape, target: Target, known: Known) -> Slots:
    """The log-density. ``known`` holds the value variables, and gains the random variables."""
    model = target.model
    natural = {rv: model.rvs_to_values[rv] for rv in model.basic_RVs}
    coordinates = coordinates_of(model)
    for rv, transform in coordinates.items():
        if transform is not None:
            natural[rv] = transform.backward(natural[rv], *rv.owner.inputs)
    for rv, value in natural.items():
        (known[rv],) = lower(tape, [value], known)

    def record(term: Tensor) -> Slots:
        _steady(tape, term, natural, known)
        return slots_of(tape, lower(tape, [term], known)[0])

    sums, indirect = [record(term) for term in target.shortcuts.values()], []
    for variable in target.terms:
        if variable.name in target.added:
            indirect.append(variable)
            continue
        try:
            sums += [record(part) for part in _direct(target, variable, coordinates.get(variable))]
        except (Unsupported, NotImplementedError):
            indirect.append(variable)
    if indirect:
        sums.append(slots_of(tape, lower(tape, [target.stabilised(indirect)], known)[0]))
    return tape.reduce(Op.ADD, np.array(sums))


def _direct(
    target: Target, variable: Tensor, transform: Transform | RoughPosterior | None
) -> list[Tensor]:
    """The scalars that a variable adds to the log-density, in terms of the random variables."""
    model, node = target.model, variable.owner
    if variable not in model.rvs_to_values:
        return [variable.sum()]
    if sum(hasattr(output.type, "dtype") for output in node.outputs) > 1:
        raise Unsupported(variable)
    logp = _logprob(node.op, (variable,), *node.inputs, name=variable.name)
    if logp.owner is not None and name_of(logp.owner.op) == "CheckParameterValue":
        unchecked, *conditions = logp.owner.inputs  # one check of the sum is cheaper
        parts = [logp.owner.op(unchecked.sum(), *conditions)]
    else:
        parts = [logp.sum()]
    if transform is not None:
        parts.append(transform.log_jac_det(model.rvs_to_values[variable], *node.inputs).sum())
    return parts


def _steady(tape: Tape, term: Tensor, natural: Mapping[Variable, Variable], known: Known) -> None:
    """Record each logarithm in the term that needs PyTensor's rewrites, which see it alone."""
    for node in io_toposort(list(known), [term]):
        if (name := scalar_name(node)) not in ("Log", "Log1p"):
            continue
        arguments = list(_saturated(node.inputs[0], natural, plus_one=name == "Log1p"))
        if arguments:
            stand_ins = {argument: argument.type() for argument in arguments}
            logarithm = stabilise_logarithm(_isolated(node.outputs[0], natural, stand_ins))
            values = lower(tape, list(stand_ins), known)
            given = dict(zip(stand_ins.values(), values, strict=True))
            (known[node.outputs[0]],) = lower(tape, [logarithm], given)


def _isolated(
    variable: Variable, natural: Mapping[Variable, Variable], stand_ins: dict[Variable, Variable]
) -> Variable:
    """A copy of the way down to what saturates. All else gets a stand-in, or stays a constant."""
    if variable in stand_ins or isinstance(variable, Constant):
        return stand_ins.get(variable, variable)
    source = natural.get(variable, variable)
    on_the_way = source.owner is not None and (
        _kind(source.owner) in _ON_THE_WAY
        and (variable not in natural or list(_saturated(variable, natural)))
    )
    if not on_the_way:
        return stand_ins.setdefault(variable, variable.type())
    inputs = [_isolated(given, natural, stand_ins) for given in source.owner.inputs]
    return source.owner.clone_with_new_inputs(inputs).outputs[source.index]


def _kind(node: Apply) -> str:
    return scalar_name(node) or name_of(node.op)


def _saturated(
    variable: Variable, natural: Mapping[Variable, Variable], plus_one: bool = False
) -> Iterator[Variable]:
    """The arguments of the sigmoids and exponentials whose rounding a logarithm would expose."""
    node = natural.get(variable, variable).owner
    if node is None:
        return
    name = _kind(node)
    if name in _SATURATING or (name == "Exp" and plus_one and not _is_bounded(node.inputs[0])):
        yield node.inputs[0]
    elif name in _SEEN_THROUGH:
        for given in node.inputs:
            yield from _saturated(given, natural, plus_one)
    elif name in ("Sum", "Add"):
        sources = [given.owner for given in node.inputs if given.owner is not None]
        if sources and all(scalar_name(source) == "Exp" for source in sources):
            powers = [source.inputs[0] for source in sources]
            yield from (power for power in powers if not _is_bounded(power))


def _is_bounded(power: Variable) -> bool:
    """Whether it is −|x|, or x less a peak that is held constant, as the factories write them."""
    if power.owner is None or (last := power.owner.inputs[-1].owner) is None:
        return False
    return (_kind(power.owner), _kind(last)) in (("Neg", "Abs"), ("Sub", "DisconnectedGrad"))
