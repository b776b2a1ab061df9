"""Which of a tape's steps can share one loop over a long vector.

Step by step, each intermediate vector is written to memory and read back, which for a large survey
takes most of a gradient's time. In one loop it stays in a register.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saeme_pymc.sampling.interpreter.machine import Op
from saeme_pymc.sampling.interpreter.tape import BLOCK_BITS, Step, block_of

_SHORTEST, _FEWEST_STEPS = 200, 4
_GATHERING = (Op.SUM, Op.SCATTER)  # their results are whole only when the loop has ended
_IN_LOOPS = {*map(Op, range(Op.ABS + 1)), Op.GATHER, *_GATHERING}


class Loop(NamedTuple):
    """Steps of one length, each of which reads the earlier ones' results element for element."""

    steps: list[Step]
    length: int


def reads_of(step: Step) -> set[int]:
    """The blocks that a step reads."""
    if step.op == Op.GATHER:
        return set(np.unique(step.a >> BLOCK_BITS).tolist())
    return {block_of(step.a)} if step.op in _GATHERING else {block_of(step.a), block_of(step.b)}


def fused(steps: Sequence[Step]) -> list[Step | Loop]:
    """The same work in stages: first the steps that stand alone, and then a loop of each length."""
    makers = {block_of(step.out): k for k, step in enumerate(steps)}
    sources = [[makers[b] for b in reads_of(step) if b in makers] for step in steps]
    in_loop = [step.op in _IN_LOOPS and len(step.a) >= _SHORTEST for step in steps]

    def wait(source: int, k: int) -> int:
        return int(in_loop[source] and not (in_loop[k] and _follows(steps[k], steps[source])))

    stage = [0] * len(steps)
    for k, own in enumerate(sources):
        stage[k] = max((stage[source] + wait(source, k) for source in own), default=0)
    latest = [np.inf] * len(steps)
    for k in reversed(range(len(steps))):  # a vector is made as near as can be to its first use
        if in_loop[k] and steps[k].op not in _GATHERING and latest[k] < np.inf:
            stage[k] = int(latest[k])
        for source in sources[k]:
            latest[source] = min(latest[source], stage[k] - wait(source, k))

    together: defaultdict[tuple[int, int], list[Step]] = defaultdict(list)
    for step, own_stage, is_in in zip(steps, stage, in_loop, strict=True):
        together[own_stage, len(step.a) if is_in else 0].append(step)
    found: list[Step | Loop] = []
    for (_, length), some in sorted(together.items(), key=lambda item: item[0]):
        found += [Loop(some, length)] if length and len(some) >= _FEWEST_STEPS else some
    return found


def _follows(step: Step, source: Step) -> bool:
    """Whether it reads the source's i-th result only for its own i-th."""
    if step.op == Op.GATHER or source.op in _GATHERING or len(step.a) != len(source.a):
        return False
    operands = (step.a,) if step.op in _GATHERING else (step.a, step.b)
    return all(x[-1] != x[0] for x in operands if block_of(x) == block_of(source.out))
