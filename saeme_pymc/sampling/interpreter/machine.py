"""A small vector machine, compiled once, that runs the program of any model.

PyTensor compiles each new form of model, which takes from ten seconds to minutes. Here only
the interpreter is machine code, and Numba keeps it on disk. A program is a table with a row
for each step: operation, length, output, and two operands with their strides (0 or 1).
"""

import math
from enum import IntEnum
from functools import cache

import numba
from numba.core.ccallback import CFunc

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.sampling.interpreter import simd
from saeme_pymc.sampling.interpreter.casts import call_at, floats_at, integers_at

_BLOCK, _LONG_BLOCK = 512, 2048
SCRATCH = _BLOCK  # the first cells of memory hold scalars that are spread to a block


class Op(IntEnum):
    """What a step computes from its operands a and b."""

    ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM = range(5)
    LESS, AT_MOST, EQUAL = range(5, 8)
    KEEP = 8  # a where b is true, else 0
    FREEZE = 9  # a, with no gradient
    # The chain rule's product and quotient. What is unused has no slope, so 0 × ∞ is 0 here.
    CHAIN, CHAIN_DIVIDE = 10, 11
    EXP, LOG, LOG1P, SQRT, ABS = range(12, 17)
    LOG_GAMMA, DIGAMMA = 17, 18
    SIN, COS, EXPM1, SIGN, POWER = range(19, 24)
    SUM = 24
    GATHER = 25  # out[i] = memory[indices[b + i]]
    SCATTER = 26  # out[indices[b + i]] += a[i]; the last column is the length of out
    # b is a matrix by rows, and the last column is the length of out. Each is the other's adjoint.
    ROW_PRODUCTS = 27  # out[i] = Σ b[i, j] a[j]
    ROW_MIXTURE = 28  # out[j] = Σ a[i] b[i, j]
    CALL = 29  # a is the address of a loop in machine code (native.py)


class Field(IntEnum):
    """The header through which the sampler's callbacks find their program."""

    STEPS, STEP_COUNT, INDICES, MEMORY, OUTPUT = range(5)
    KEPT, TUNE, THIN, TOTAL, DRAWS_DONE, STOP = range(5, 11)


def _can_cache() -> bool:
    """Whether Numba finds a folder that it may write to. Otherwise each process compiles."""
    try:
        numba.njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


_CACHE = _can_cache()
kernel = numba.njit(cache=_CACHE, error_model="numpy", nogil=True)
# What only machine code calls needs no wrapper for Python, which takes long to compile.
_inner = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_VECTOR = "CPointer(float64)"
DENSITY_SIGNATURE = f"int64(int64, {_VECTOR}, {_VECTOR}, {_VECTOR}, int64)"
_RECORD_SIGNATURE = f"int32(int64, int64, {_VECTOR}, {_VECTOR}, int64)"


@numba.njit(fastmath={"reassoc"})
def _total(a: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i]
    return total


@numba.njit(fastmath={"reassoc", "contract"})
def _matrix_times(op: int, n: int, out: Floats, size: int, a: Floats, address: int) -> None:
    """A block of the long vector stays in the cache while the rows of the matrix pass it."""
    rows, columns = (size, n) if op == Op.ROW_PRODUCTS else (n, size)
    for i in range(size):
        out[i] = 0.0
    for first in range(0, columns, _LONG_BLOCK):
        length = min(_LONG_BLOCK, columns - first)
        for i in range(rows):
            row = floats_at(address + 8 * (i * columns + first))
            if op == Op.ROW_PRODUCTS:
                total = 0.0
                for j in range(length):
                    total += row[j] * a[first + j]
                out[i] += total
            else:
                weight = a[i]
                for j in range(length):
                    out[first + j] += weight * row[j]


@_inner
def _elementwise(op: int, n: int, out: Floats, a: Floats, b: Floats) -> None:
    # The loops are inside the branches so that each becomes SIMD instructions.
    if op == Op.MULTIPLY:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif op == Op.CHAIN:
        for i in range(n):
            out[i] = a[i] * b[i] if (a[i] != 0.0) & (b[i] != 0.0) else 0.0
    elif op == Op.CHAIN_DIVIDE:
        for i in range(n):
            out[i] = a[i] / b[i] if a[i] != 0.0 else 0.0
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
            out[i] = b[i] if (a[i] < b[i]) | (b[i] != b[i]) else a[i]
    elif op == Op.KEEP:
        for i in range(n):
            out[i] = a[i] if b[i] else 0.0
    elif op == Op.LESS:
        for i in range(n):
            out[i] = a[i] < b[i]
    elif op == Op.AT_MOST:
        for i in range(n):
            out[i] = a[i] <= b[i]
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
        _special(op, n, out, a, b)


@_inner
def _special(op: int, n: int, out: Floats, a: Floats, b: Floats) -> None:
    if op == Op.LOG1P:
        for i in range(n):
            out[i] = simd.log1p(a[i])
    elif op == Op.ABS:
        for i in range(n):
            out[i] = abs(a[i])
    elif op == Op.EQUAL:
        for i in range(n):
            out[i] = a[i] == b[i]
    elif op == Op.LOG_GAMMA:
        for i in range(n):
            out[i] = simd.log_gamma(a[i])
        for i in range(n):
            if not 1e-300 < a[i] < 1e300:
                out[i] = math.lgamma(a[i])
    elif op == Op.DIGAMMA:
        for i in range(n):
            out[i] = simd.digamma(1.0 - a[i] if a[i] < 0.0 else a[i])
        for i in range(n):
            if a[i] < 0.0:  # by reflection
                out[i] -= math.pi / math.tan(math.pi * a[i])
    else:
        for i in range(n):
            out[i] = _seldom(op, a[i], b[i])


@_inner
def _seldom(op: int, a: float, b: float) -> float:
    if op == Op.SIGN:
        return a if a == 0.0 or a != a else math.copysign(1.0, a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.POWER:
        return math.pow(a, b)
    return math.sin(a) if op == Op.SIN else math.cos(a)


@_inner
def _run(header: Ints) -> None:
    base, indices = header[Field.MEMORY.value], header[Field.INDICES.value]
    memory = floats_at(base)
    for row in range(header[Field.STEP_COUNT.value]):
        step = integers_at(header[Field.STEPS.value] + 56 * row)
        op, n, out, a, a_stride, b, b_stride = (
            step[0], step[1], step[2], step[3], step[4], step[5], step[6],
        )  # fmt: skip
        target, source = floats_at(base + 8 * out), floats_at(base + 8 * a)
        if op == Op.SUM:
            target[0] = _total(source, n) if a_stride else n * source[0]
        elif op == Op.GATHER:
            where = integers_at(indices + 8 * b)
            for i in range(n):
                target[i] = memory[where[i]]
        elif op == Op.SCATTER:
            where = integers_at(indices + 8 * b)
            for i in range(b_stride):
                target[i] = 0.0
            for i in range(n):
                target[where[i]] += source[i * a_stride]
        elif op == Op.CALL:
            call_at(a, base, indices)
        elif op >= Op.ROW_PRODUCTS:
            _matrix_times(op, n, target, b_stride, source, base + 8 * b)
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
                    floats_at(base + 8 * (out + done)),
                    floats_at(base + 8 * (a + done * a_stride)),
                    floats_at(base + 8 * (b + done * b_stride)),
                )


@_inner
def _call(address: int, position: Floats, size: int, out: Floats, out_size: int) -> Floats:
    header = integers_at(address)
    inputs = floats_at(header[Field.MEMORY.value] + 8 * SCRATCH)
    for i in range(size):
        inputs[i] = position[i]
    _run(header)
    results = floats_at(header[Field.MEMORY.value] + 8 * header[Field.OUTPUT.value])
    for i in range(out_size):
        out[i] = results[i]
    return results


@kernel
def run_each(address: int, positions: Floats, out: Floats) -> None:
    """Fill each row of ``out`` with the program's results at that row of ``positions``."""
    for i in range(len(positions)):
        position, row = floats_at(positions[i].ctypes.data), floats_at(out[i].ctypes.data)
        _call(address, position, positions.shape[1], row, out.shape[1])


def _density(size: int, position: Floats, gradient: Floats, logp: Floats, address: int) -> int:
    if integers_at(address)[Field.STOP.value]:
        return -1
    results = _call(address, position, size, gradient, size)
    logp[0] = results[size]
    return 0 if math.isfinite(_total(results, size + 1)) else 3  # above zero: a divergence


def _record(size: int, _out_size: int, position: Floats, out: Floats, address: int) -> int:
    header = integers_at(address)
    if header[Field.DRAWS_DONE.value] >= header[Field.TOTAL.value]:
        return -1
    row, skipped = divmod(
        header[Field.DRAWS_DONE.value] - header[Field.TUNE.value], header[Field.THIN.value]
    )
    if row >= 0 and not skipped:  # kept here, since nutpie would store every draw
        kept = floats_at(header[Field.KEPT.value] + 8 * row * size)
        for i in range(size):
            kept[i] = position[i]
    out[0] = 0.0
    header[Field.DRAWS_DONE.value] += 1
    return 0


@cache
def density_callback() -> CFunc:
    """The C function from which nutpie gets a program's log-density and gradient."""
    return numba.cfunc(DENSITY_SIGNATURE, cache=_CACHE)(_density)


@cache
def record_callback() -> CFunc:
    """The C function to which nutpie hands each draw."""
    return numba.cfunc(_RECORD_SIGNATURE, cache=_CACHE)(_record)


def callbacks() -> tuple[CFunc, CFunc]:
    """Both of nutpie's C functions, compiled if need be."""
    return density_callback(), record_callback()


def is_compiled() -> bool:
    """Whether an earlier process left the machine code on disk."""
    return bool(run_each.signatures or (_CACHE and run_each._cache._cache_file._load_index()))
