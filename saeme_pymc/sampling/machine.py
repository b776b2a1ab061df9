"""A small vector machine, compiled once, that runs the program of any model.

PyTensor compiles each new form of model, which takes from ten seconds to minutes. Here only
the interpreter is machine code, and Numba keeps it on disk. A program is a table with a row
for each step: operation, length, output, and two operands with their strides (0 or 1).
"""

import math
from enum import IntEnum
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from saeme_pymc.sampling import simd

_BLOCK = 512
SCRATCH = _BLOCK  # the first cells of memory hold scalars that are spread to a block


class Op(IntEnum):
    """What a step computes from its operands a and b."""

    ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM = range(5)
    LESS, AT_MOST, EQUAL = range(5, 8)
    KEEP = 8  # a where b is true, else 0
    FREEZE = 9  # a, with no gradient
    EXP, LOG, LOG1P, SQRT, SIN, COS = range(10, 16)
    SUM = 16
    GATHER = 17  # out[i] = memory[indices[b + i]]
    SCATTER = 18  # out[indices[b + i]] += a[i]; the last column is the length of out


class Field(IntEnum):
    """The header through which the sampler's callbacks find their program."""

    STEPS, STEP_COUNT, INDICES, MEMORY, OUTPUT = range(5)
    KEPT, TUNE, THIN, TOTAL, DRAWS_DONE, STOP = range(5, 11)


def _address_as(element: Any) -> Any:
    @intrinsic
    def cast(_typing_context: Any, address: Any) -> Any:
        pointer = numba.types.CPointer(element)

        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(pointer))

        return pointer(address), generate

    return cast


_floats, _integers = _address_as(numba.float64), _address_as(numba.int64)
_kernel = numba.njit(cache=True, error_model="numpy", nogil=True)


@numba.njit(cache=True, fastmath={"reassoc"})
def _total(a: Any, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i]
    return total


@_kernel
def _elementwise(op: int, n: int, out: Any, a: Any, b: Any) -> None:
    # The loops are inside the branches so that each becomes SIMD instructions.
    if op == Op.MULTIPLY:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif op == Op.ADD:
        for i in range(n):
            out[i] = a[i] + b[i]
    elif op == Op.SUBTRACT:
        for i in range(n):
            out[i] = a[i] - b[i]
    elif op == Op.DIVIDE:
        for i in range(n):
            out[i] = a[i] / b[i]
    elif op == Op.MAXIMUM:
        for i in range(n):
            out[i] = b[i] if a[i] < b[i] else a[i]
    elif op == Op.KEEP:
        for i in range(n):
            out[i] = a[i] if b[i] else 0.0
    elif op == Op.LESS:
        for i in range(n):
            out[i] = a[i] < b[i]
    elif op == Op.SQRT:
        for i in range(n):
            out[i] = math.sqrt(a[i])
    elif op == Op.EXP:
        for i in range(n):
            out[i] = simd.exp(a[i])
    elif op == Op.LOG:
        for i in range(n):
            out[i] = simd.log(a[i])
    elif op == Op.FREEZE:
        for i in range(n):
            out[i] = a[i]
    else:
        for i in range(n):
            out[i] = _seldom(op, a[i], b[i])


@_kernel
def _seldom(op: int, a: float, b: float) -> float:
    if op == Op.AT_MOST:
        return a <= b
    if op == Op.EQUAL:
        return a == b
    if op == Op.LOG1P:
        return math.log1p(a)
    return math.sin(a) if op == Op.SIN else math.cos(a)


@_kernel
def _run(header: Any) -> None:
    base, indices = header[Field.MEMORY.value], header[Field.INDICES.value]
    memory = _floats(base)
    for row in range(header[Field.STEP_COUNT.value]):
        step = _integers(header[Field.STEPS.value] + 56 * row)
        op, n, out, a, a_stride, b, b_stride = (
            step[0], step[1], step[2], step[3], step[4], step[5], step[6],
        )  # fmt: skip
        target, source = _floats(base + 8 * out), _floats(base + 8 * a)
        if op == Op.SUM:
            target[0] = _total(source, n) if a_stride else n * source[0]
        elif op == Op.GATHER:
            where = _integers(indices + 8 * b)
            for i in range(n):
                target[i] = memory[where[i]]
        elif op == Op.SCATTER:
            where = _integers(indices + 8 * b)
            for i in range(b_stride):
                target[i] = 0.0
            for i in range(n):
                target[where[i]] += source[i * a_stride]
        else:
            if n > 1 and not (a_stride and b_stride):
                scalar = memory[b if a_stride else a]
                for i in range(min(n, _BLOCK)):
                    memory[i] = scalar
                a, b = (a, 0) if a_stride else (0, b)
            for done in range(0, n, _BLOCK):
                _elementwise(
                    op,
                    min(_BLOCK, n - done),
                    _floats(base + 8 * (out + done)),
                    _floats(base + 8 * (a + done * a_stride)),
                    _floats(base + 8 * (b + done * b_stride)),
                )


@_kernel
def _call(address: int, position: Any, size: int, out: Any, out_size: int) -> Any:
    header = _integers(address)
    inputs = _floats(header[Field.MEMORY.value] + 8 * SCRATCH)
    for i in range(size):
        inputs[i] = position[i]
    _run(header)
    results = _floats(header[Field.MEMORY.value] + 8 * header[Field.OUTPUT.value])
    for i in range(out_size):
        out[i] = results[i]
    return results


@_kernel
def run_each(address: int, positions: np.ndarray, out: np.ndarray) -> None:
    """Fill each row of ``out`` with the program's results at that row of ``positions``."""
    for i in range(len(positions)):
        position, row = _floats(positions[i].ctypes.data), _floats(out[i].ctypes.data)
        _call(address, position, positions.shape[1], row, out.shape[1])


def _density(size: int, position: Any, gradient: Any, logp: Any, address: int) -> int:
    if _integers(address)[Field.STOP.value]:
        return -1
    results = _call(address, position, size, gradient, size)
    logp[0] = results[size]
    return 0 if math.isfinite(_total(results, size + 1)) else 3  # above zero: a divergence


def _record(size: int, _out_size: int, position: Any, out: Any, address: int) -> int:
    header = _integers(address)
    if header[Field.DRAWS_DONE.value] >= header[Field.TOTAL.value]:
        return -1
    row, skipped = divmod(
        header[Field.DRAWS_DONE.value] - header[Field.TUNE.value], header[Field.THIN.value]
    )
    if row >= 0 and not skipped:  # kept here, since nutpie would store every draw
        kept = _floats(header[Field.KEPT.value] + 8 * row * size)
        for i in range(size):
            kept[i] = position[i]
    out[0] = 0.0
    header[Field.DRAWS_DONE.value] += 1
    return 0


@cache
def callbacks() -> tuple[Any, Any]:
    """nutpie's two C functions: the log-density after its gradient, and the record of a draw."""
    vector = "CPointer(float64)"
    density = numba.cfunc(f"int64(int64, {vector}, {vector}, {vector}, int64)", cache=True)
    record = numba.cfunc(f"int32(int64, int64, {vector}, {vector}, int64)", cache=True)
    return density(_density), record(_record)


def is_compiled() -> bool:
    """Whether an earlier process left the machine code on disk."""
    return bool(_run.signatures or _run._cache._cache_file._load_index())
