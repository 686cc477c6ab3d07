"""Raw pointers and one register-tiled product, emitted as LLVM vector instructions.

Bond dimensions are so small that a BLAS call, or the prologue of a loop that LLVM has vectorized by itself, costs
more than the arithmetic. LLVM splits these vectors to fit whatever registers the CPU has.
"""

from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from hpcstoch.kernels import compiler
from hpcstoch.kernels.compiler import F

Pointer = Any  # a Numba CPointer; p[i] has no bounds check, no wrap-around and no reference count

WIDE_REGISTERS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
_FUSED = ("contract",)


def inline(function: F) -> F:
    """An inlined helper that is compiled once, where Numba would compile it again for each constant argument."""
    dispatcher: Any = compiler.inline(function)
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: typed(tuple(map(types.unliteral, args)), keywords)
    return cast(F, dispatcher)


@intrinsic
def address(context: Any, array: Any) -> Any:
    """The first element of a contiguous array, which the caller must keep alive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return (types.CPointer(array.dtype)(array), emit) if array.layout == "C" else None


@intrinsic
def keep_until_here(context: Any, arrays: Any) -> Any:
    """Numba frees an array after its last use, and does not count uses through `address`. This is a use."""
    return types.none(arrays), lambda context, builder, signature, args: context.get_dummy_value()


@intrinsic
def aligned(context: Any, pointer: Any) -> Any:
    """The next address at which a cache line starts."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = builder.add(builder.ptrtoint(args[0], cgutils.intp_t), cgutils.intp_t(63))
        return builder.inttoptr(builder.and_(number, cgutils.intp_t(-64)), args[0].type)

    return pointer(pointer), emit


@intrinsic
def shift(context: Any, pointer: Any, count: Any) -> Any:
    """pointer + count."""
    return pointer(pointer, types.intp), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic(prefer_literal=True)
def tile(
    context: Any, rows: Any, lanes: Any, c: Any, a: Any, b: Any, strides: Any, depth: Any, pick: Any, conjugate: Any
) -> Any:
    """c[i·c_row + j] = Σ_k a[i·a_row + k·a_step] · b[k·b_step + j], for i < rows, j < lanes and k < depth.

    `rows` and `lanes` are literals, and strides = (c_row, a_row, a_step, b_step). If `pick` is not None, row
    pick[k] of b stands for row k. If `conjugate`, a is conjugated.
    """
    if not isinstance(rows, types.IntegerLiteral) or not isinstance(lanes, types.IntegerLiteral):
        return None
    parts = 2 if isinstance(c.dtype, types.Complex) else 1
    vector = ir.VectorType(ir.DoubleType(), lanes.literal_value * parts)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, _, c_at, a_at, b_at, steps, count, picked, conjugated = args
        c_row, a_row, a_step, b_step = cgutils.unpack_tuple(builder, steps)
        sums = [
            [cgutils.alloca_once_value(builder, vector(None)) for _ in range(parts)] for _ in range(rows.literal_value)
        ]
        with cgutils.for_range(builder, count) as loop:
            k = loop.index if pick is types.none else builder.load(builder.gep(picked, [loop.index]))
            b_row = builder.load(_vector_at(builder, b_at, builder.mul(k, b_step), vector), align=8, typ=vector)
            for i, row_sums in enumerate(sums):
                offset = builder.add(builder.mul(a_row.type(i), a_row), builder.mul(loop.index, a_step))
                element = builder.load(builder.gep(a_at, [offset]))
                for part, total in enumerate(row_sums):
                    scalar = element if parts == 1 else builder.extract_value(element, part)
                    term = builder.fmul(_broadcast(builder, scalar, vector), b_row, flags=_FUSED)
                    builder.store(builder.fadd(builder.load(total), term, flags=(*_FUSED, "nsz")), total)
        for i, row_sums in enumerate(sums):
            result = builder.load(row_sums[0])
            if parts == 2:
                imaginary = _times_i(builder, builder.load(row_sums[1]))
                result = builder.select(conjugated, builder.fsub(result, imaginary), builder.fadd(result, imaginary))
            builder.store(result, _vector_at(builder, c_at, builder.mul(c_row.type(i), c_row), vector), align=8)
        return context.get_dummy_value()

    return types.none(rows, lanes, c, a, b, types.UniTuple(types.intp, 4), types.intp, pick, types.boolean), emit


def _vector_at(builder: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(cgutils.int32_t, len(order))(order))


def _broadcast(builder: Any, scalar: Any, vector: Any) -> Any:
    return _shuffle(builder, builder.insert_element(vector(None), scalar, cgutils.int32_t(0)), [0] * vector.count)


def _times_i(builder: Any, value: Any) -> Any:
    """i·value, for interleaved real and imaginary parts."""
    count = value.type.count
    return builder.fmul(
        _shuffle(builder, value, [lane ^ 1 for lane in range(count)]), value.type([-1.0, 1.0] * (count // 2))
    )
