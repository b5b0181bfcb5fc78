"""The compiled forms of the operations in ``primitives`` and ``simd``, as LLVM instructions.

LLVM's vectors have any length, so they suit any processor.
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from sparsemc.kernels.runtime import primitives, simd
from sparsemc.kernels.runtime.simd import RUN, SQUARE, WIDTH

_WORD, _SMALL = ir.IntType(64), ir.IntType(32)
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def _lowers(operation: Callable[..., Any], result: Any = types.none) -> Callable[[Any], None]:
    """Make ``emit(builder, *args)`` the compiled form of ``operation``, of the type ``result``.

    It gets each array as a pointer to its data, and each number as ``operation`` annotates it.
    """
    annotations = [p.annotation for p in inspect.signature(operation).parameters.values()]

    def register(emit: Callable[..., Any]) -> None:
        type_callable(operation)(lambda _: functools.wraps(operation)(lambda *args: result))

        @lower_builtin(operation, types.VarArg(types.Any))
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            plain = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else context.cast(builder, value, kind, _SCALARS[annotation])
                for kind, value, annotation in zip(signature.args, args, annotations, strict=True)
            ]
            emitted = emit(builder, *plain)
            return context.get_dummy_value() if result is types.none else emitted

    return register


def _call(builder: Any, name: str, result: Any, *args: Any) -> None:
    prototype = ir.FunctionType(result, [arg.type for arg in args])
    builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), args)


@_lowers(primitives.fetch_add, types.int64)
def _fetch_add(builder: Any, counters: Any, index: Any, amount: Any) -> Any:
    return builder.atomic_rmw("add", builder.gep(counters, [index]), amount, "seq_cst")


@_lowers(primitives.load, types.int64)
def _load(builder: Any, counters: Any, index: Any) -> Any:
    return builder.load_atomic(builder.gep(counters, [index]), "acquire", 8)


@_lowers(primitives.claim, types.boolean)
def _claim(builder: Any, table: Any, index: Any, value: Any) -> Any:
    address = builder.bitcast(builder.gep(table, [index]), _WORD.as_pointer())
    value = builder.bitcast(value, _WORD)
    before = builder.extract_value(builder.cmpxchg(address, _WORD(0), value, "monotonic"), 0)
    return builder.or_(*(builder.icmp_unsigned("==", before, own) for own in (_WORD(0), value)))


@_lowers(primitives.prefetch)
def _prefetch(builder: Any, array: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(array, [index]), ir.IntType(8).as_pointer())
    # To be read, kept in every cache, and data.
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _SMALL(0), _SMALL(3), _SMALL(1))


@_lowers(primitives.lowest_bit, types.uint64)
def _lowest_bit(builder: Any, word: Any) -> Any:
    return builder.cttz(word, cgutils.true_bit)


@_lowers(primitives.yield_core)
def _yield_core(builder: Any) -> None:
    _call(builder, "SwitchToThread" if sys.platform == "win32" else "sched_yield", _SMALL)


@_lowers(primitives.product_error, types.float64)
def _product_error(builder: Any, a: Any, b: Any, product: Any) -> Any:
    return builder.fma(a, b, builder.fneg(product))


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


@_lowers(simd.step_slice)
def _step_slice(builder: Any, *args: Any) -> None:
    words, table, first, last, at, scale, x, diagonal, momentum, older, negligible, out = args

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


@_lowers(simd.sum_runs)
def _sum_runs(builder: Any, *args: Any) -> None:
    indices, data, first, last, x, start, step, out, at, skip, add = args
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


@_lowers(simd.transpose_square)
def _transpose_square(builder: Any, *args: Any) -> None:
    source, a, a_step, target, b, b_step, add = args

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
