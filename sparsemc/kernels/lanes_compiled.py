"""Operations of ``lanes`` and ``diagonals`` on LLVM's vectors, which suit any processor."""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from sparsemc.kernels import diagonals, lanes
from sparsemc.kernels.diagonals import WIDTH
from sparsemc.kernels.lanes import RUN, SQUARE

_WORD, _SMALL = ir.IntType(64), ir.IntType(32)
_ARRAY, _NUMBER = types.Array, types.Integer


def has_wide_vectors() -> bool:
    """Whether this processor loads eight doubles in one instruction."""
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


@type_callable(diagonals.multiply)
def _type_multiply(_: Any) -> Any:
    return lambda words, table, first, last, x, out, at: types.none


@type_callable(lanes.sum_runs)
def _type_sum_runs(_: Any) -> Any:
    return lambda indices, data, first, last, x, start, step, out, at, skip, add: types.none


@type_callable(lanes.transpose_square)
def _type_transpose_square(_: Any) -> Any:
    return lambda source, a, a_step, target, b, b_step, add: types.none


def _plain(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Arrays as pointers to their data, and integers as 64-bit words."""
    return [
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, _ARRAY)
        else context.cast(builder, value, kind, types.int64 if isinstance(kind, _NUMBER) else kind)
        for kind, value in zip(signature.args, args, strict=True)
    ]


def _run_at(builder: Any, array: Any, at: Any, length: int) -> Any:
    pointer = ir.VectorType(ir.DoubleType(), length).as_pointer()
    return builder.bitcast(builder.gep(array, [at]), pointer)


def _shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_SMALL, len(order)), order))


def _repeated(builder: Any, value: Any) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, RUN), ir.Undefined)
    return _shuffled(builder, builder.insert_element(vector, value, _SMALL(0)), vector, [0] * RUN)


@lower_builtin(diagonals.multiply, types.VarArg(types.Any))
def _multiply(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    words, table, first, last, x, out, at = _plain(context, builder, signature, args)
    zero = ir.Constant(ir.VectorType(ir.DoubleType(), WIDTH), None)
    sums = [cgutils.alloca_once_value(builder, zero) for _ in range(2)]  # To hide the latency.
    with cgutils.for_range_slice(builder, first, last, _WORD(4)) as (pair, _):

        def run(array: Any, k: int) -> Any:
            word = builder.load(builder.gep(words, [builder.add(pair, _WORD(k))]))
            return builder.load(_run_at(builder, array, builder.sext(word, _WORD), WIDTH), align=8)

        for k, total in enumerate(sums):
            term = builder.fmul(run(x, 2 * k), run(table, 2 * k + 1), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    builder.store(builder.fadd(*map(builder.load, sums)), _run_at(builder, out, at, WIDTH), align=8)
    return context.get_dummy_value()


@lower_builtin(lanes.sum_runs, types.VarArg(types.Any))
def _sum_runs(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    plain = _plain(context, builder, signature, args)
    indices, data, first, last, x, start, step, out, at, skip, add = plain
    zero = ir.Constant(ir.VectorType(ir.DoubleType(), RUN), [0.0] * RUN)
    total = cgutils.alloca_once_value(builder, zero)
    with cgutils.for_range_slice(builder, first, last, _WORD(1)) as (p, _):
        column = builder.zext(builder.load(builder.gep(indices, [p])), _WORD)
        source = _run_at(builder, x, builder.add(start, builder.mul(column, step)), RUN)
        entry = _repeated(builder, builder.load(builder.gep(data, [p])))
        term = builder.fmul(entry, builder.load(source, align=8), flags=["contract"])
        builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    target = _run_at(builder, out, at, RUN)
    with builder.if_then(builder.or_(add, builder.icmp_signed(">", skip, _WORD(0)))):
        old, new = builder.load(target, align=8), builder.load(total)
        new = builder.select(add, builder.fadd(old, new), new)
        numbers = ir.Constant(ir.VectorType(_WORD, RUN), list(range(RUN)))
        kept = builder.icmp_signed("<", numbers, _repeated(builder, skip))
        builder.store(builder.select(kept, old, new), total)
    builder.store(builder.load(total), target, align=8)
    return context.get_dummy_value()


@lower_builtin(lanes.transpose_square, types.VarArg(types.Any))
def _transpose_square(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    source, a, a_step, target, b, b_step, add = _plain(context, builder, signature, args)

    def line(array: Any, start: Any, step: Any, i: int) -> Any:
        return _run_at(builder, array, builder.add(start, builder.mul(step, _WORD(i))), SQUARE)

    rows = [builder.load(line(source, a, a_step, i), align=8) for i in range(SQUARE)]
    half = SQUARE // 2
    zipped = [k // 2 + SQUARE * (k % 2) for k in range(2 * SQUARE)]
    for _ in range(half.bit_length()):  # Each perfect shuffle turns the index by one bit.
        rows = [
            _shuffled(builder, rows[i], rows[i + half], order)
            for i in range(half)
            for order in (zipped[:SQUARE], zipped[SQUARE:])
        ]
    lines = [line(target, b, b_step, j) for j in range(SQUARE)]
    with builder.if_else(add) as (adding, storing):
        with adding:
            for row, place in zip(rows, lines, strict=True):
                builder.store(builder.fadd(builder.load(place, align=8), row), place, align=8)
        with storing:
            for row, place in zip(rows, lines, strict=True):
                builder.store(row, place, align=8)
    return context.get_dummy_value()
