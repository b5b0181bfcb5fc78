"""``diagonals.multiply`` on LLVM's vectors. Importing this module lets kernels call it."""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from sparsemc.kernels import diagonals
from sparsemc.kernels.diagonals import WIDTH

_WORD, _SMALL = ir.IntType(64), ir.IntType(32)
_LANES, _FLAGS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_ZEROS = ir.Constant(_LANES, None)


def is_fast() -> bool:
    """Whether this processor loads a masked vector in one instruction."""
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


@type_callable(diagonals.multiply)
def _type_multiply(_: Any) -> Any:
    return lambda columns, rates, masks, first, last, x, out, at: types.none


@lower_builtin(diagonals.multiply, types.VarArg(types.Any))
def _multiply(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    columns, rates, masks, first, last, x, out, at = (
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args, args, strict=True)
    )
    pointer = _LANES.as_pointer()
    prototype = ir.FunctionType(_LANES, [pointer, _SMALL, _FLAGS, _LANES])
    name = f"llvm.masked.load.v{WIDTH}f64.p0"
    masked_load = cgutils.get_or_insert_function(builder.module, prototype, name)
    sums = [cgutils.alloca_once_value(builder, _ZEROS) for _ in range(2)]  # To hide the latency.
    with cgutils.for_range_slice(builder, first, last, _WORD(2)) as (pair, _):
        for k, total in enumerate(sums):
            column, rate, mask = (
                builder.load(builder.gep(array, [builder.add(pair, _WORD(k))]))
                for array in (columns, rates, masks)
            )
            source = builder.bitcast(builder.gep(x, [builder.sext(column, _WORD)]), pointer)
            flags = builder.bitcast(mask, _FLAGS)
            entries = builder.call(masked_load, [source, _SMALL(8), flags, _ZEROS])
            rate = builder.insert_element(_ZEROS, rate, _SMALL(0))
            rate = builder.shuffle_vector(
                rate, rate, ir.Constant(ir.VectorType(_SMALL, WIDTH), None)
            )
            term = builder.fmul(rate, entries, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    target = builder.bitcast(builder.gep(out, [at]), pointer)
    builder.store(builder.fadd(*map(builder.load, sums)), target, align=8)
    return context.get_dummy_value()
