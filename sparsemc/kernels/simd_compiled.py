"""Operations of ``simd`` and ``diagonals`` on LLVM's vectors, which suit any processor."""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from sparsemc.kernels import simd
from sparsemc.kernels.simd import RUN, SQUARE
from sparsemc.kernels.stepping import diagonals
from sparsemc.kernels.stepping.diagonals import WIDTH

_WORD, _SMALL = ir.IntType(64), ir.IntType(32)
_ARRAY, _NUMBER = types.Array, types.Integer


def has_wide_vectors() -> bool:
    """Whether this processor loads eight doubles in one instruction."""
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


@type_callable(diagonals.step)
def _type_step(_: Any) -> Any:
    return lambda words, table, first, last, at, scale, x, stay, b, older, least, out: types.none


@type_callable(simd.sum_runs)
def _type_sum_runs(_: Any) -> Any:
    return lambda indices, data, first, last, x, start, step, out, at, skip, add: types.none


@type_callable(simd.transpose_square)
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


def _repeated(builder: Any, value: Any, length: int = RUN) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, length), ir.Undefined)
    first = builder.insert_element(vector, value, _SMALL(0))
    return _shuffled(builder, first, vector, [0] * length)


def _plus_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])


@lower_builtin(diagonals.step, types.VarArg(types.Any))
def _step(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    plain = _plain(context, builder, signature, args)
    words, table, first, last, at, scale, x, diagonal, momentum, older, negligible, out = plain

    def run(array: Any, start: Any) -> Any:
        return builder.load(_run_at(builder, array, start, WIDTH), align=8)

    zero = ir.Constant(ir.VectorType(ir.DoubleType(), WIDTH), None)
    sums = [cgutils.alloca_once_value(builder, zero) for _ in range(2)]  # To hide the latency.
    with cgutils.for_range_slice(builder, first, last, _WORD(4)) as (pair, _):
        places = [builder.gep(words, [builder.add(pair, _WORD(k))]) for k in range(4)]
        starts = [builder.sext(builder.load(place), _WORD) for place in places]
        for total, column, rates in zip(sums, starts[::2], starts[1::2], strict=True):
            terms = run(x, column), run(table, rates)
            builder.store(_plus_product(builder, builder.load(total), *terms), total)
    scale, damping, high, low = (
        _repeated(builder, number, WIDTH)
        for number in (scale, builder.fneg(momentum), negligible, builder.fneg(negligible))
    )
    values = builder.fmul(scale, builder.fadd(*map(builder.load, sums)))
    values = _plus_product(builder, values, run(diagonal, at), run(x, at))
    values = _plus_product(builder, values, damping, run(older, at))
    below, above = builder.fcmp_ordered("<", values, high), builder.fcmp_ordered(">", values, low)
    values = builder.select(builder.and_(below, above), zero, values)
    builder.store(values, _run_at(builder, out, at, WIDTH), align=8)
    return context.get_dummy_value()


@lower_builtin(simd.sum_runs, types.VarArg(types.Any))
def _sum_runs(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    plain = _plain(context, builder, signature, args)
    indices, data, first, last, x, start, step, out, at, skip, add = plain
    zero = ir.Constant(ir.VectorType(ir.DoubleType(), RUN), [0.0] * RUN)
    total = cgutils.alloca_once_value(builder, zero)
    with cgutils.for_range_slice(builder, first, last, _WORD(1)) as (p, _):
        column = builder.zext(builder.load(builder.gep(indices, [p])), _WORD)
        source = _run_at(builder, x, builder.add(start, builder.mul(column, step)), RUN)
        entry = _repeated(builder, builder.load(builder.gep(data, [p])))
        terms = entry, builder.load(source, align=8)
        builder.store(_plus_product(builder, builder.load(total), *terms), total)
    target = _run_at(builder, out, at, RUN)
    with builder.if_then(builder.or_(add, builder.icmp_signed(">", skip, _WORD(0)))):
        old, new = builder.load(target, align=8), builder.load(total)
        new = builder.select(add, builder.fadd(old, new), new)
        numbers = ir.Constant(ir.VectorType(_WORD, RUN), list(range(RUN)))
        kept = builder.icmp_signed("<", numbers, _repeated(builder, skip))
        builder.store(builder.select(kept, old, new), total)
    builder.store(builder.load(total), target, align=8)
    return context.get_dummy_value()


@lower_builtin(simd.transpose_square, types.VarArg(types.Any))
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
