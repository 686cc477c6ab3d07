"""Raw pointers and one register-tiled product, emitted as LLVM vector instructions.

Bond dimensions are so small that a BLAS call, or the prologue of a loop that LLVM has vectorized by itself, costs
more than the arithmetic. LLVM splits these vectors to fit whatever registers the CPU has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcstoch.kernels import compiler, internals
from hpcstoch.kernels.compiler import F

Pointer = Any  # a Numba CPointer; p[i] has no bounds check, no wrap-around and no reference count

WIDE_REGISTERS = "+avx512f" in compiler.processor()[2]
INT32 = ir.IntType(32)
_INTP = ir.IntType(types.intp.bitwidth)
_FUSED = ("contract",)


def inline(function: F) -> F:
    """An inlined helper that is compiled once, where Numba would compile it again for each constant argument."""
    dispatcher = compiler.inline(function)
    internals.ignore_constants(dispatcher)
    return dispatcher


@intrinsic
def _data_pointer(context: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return internals.array_data(context, builder, array, args[0])

    return (types.CPointer(array.dtype)(array), emit) if array.layout == "C" else None


@intrinsic
def _pointer_into(context: Any, array: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], context.get_value_type(signature.return_type))

    return (types.CPointer(array.dtype)(array, number), emit) if array.layout == "C" else None


@inline
def _plain_address(array: Any) -> Pointer:
    return _pointer_into(array, array.ctypes.data)


# address(array) is the first element of a contiguous array, which the caller must keep alive.
address = _data_pointer if internals.available("array data") else _plain_address


@intrinsic
def keep_until_here(context: Any, arrays: Any) -> Any:
    """Numba frees an array after its last use, and does not count uses through `address`. This is a use."""
    return types.none(arrays), lambda context, builder, signature, args: None


@intrinsic
def aligned(context: Any, pointer: Any) -> Any:
    """The next address at which a cache line starts."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = builder.add(builder.ptrtoint(args[0], _INTP), _INTP(63))
        return builder.inttoptr(builder.and_(number, _INTP(-64)), args[0].type)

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
        c_row, a_row, a_step, b_step = (builder.extract_value(steps, index) for index in range(4))
        start, test, body, end = builder.block, *(builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        k = _from_zero(builder, _INTP, start)
        sums = [[_from_zero(builder, vector, start) for _ in range(parts)] for _ in range(rows.literal_value)]
        builder.cbranch(builder.icmp_signed("<", k, count), body, end)

        builder.position_at_end(body)
        source = k if pick is types.none else builder.load(builder.gep(picked, [k]))
        b_row = builder.load(_vector_at(builder, b_at, builder.mul(source, b_step), vector), align=8, typ=vector)
        for i, row_sums in enumerate(sums):
            offset = builder.add(builder.mul(_INTP(i), a_row), builder.mul(k, a_step))
            element = builder.load(builder.gep(a_at, [offset]))
            for part, total in enumerate(row_sums):
                scalar = element if parts == 1 else builder.extract_value(element, part)
                term = builder.fmul(_broadcast(builder, scalar, vector), b_row, flags=_FUSED)
                total.add_incoming(builder.fadd(total, term, flags=(*_FUSED, "nsz")), body)
        k.add_incoming(builder.add(k, _INTP(1), flags=("nsw",)), body)
        builder.branch(test)

        builder.position_at_end(end)
        for i, row_sums in enumerate(sums):
            result = row_sums[0]
            if parts == 2:
                imaginary = _times_i(builder, row_sums[1])
                result = builder.select(conjugated, builder.fsub(result, imaginary), builder.fadd(result, imaginary))
            builder.store(result, _vector_at(builder, c_at, builder.mul(c_row.type(i), c_row), vector), align=8)

    return types.none(rows, lanes, c, a, b, types.UniTuple(types.intp, 4), types.intp, pick, types.boolean), emit


def _from_zero(builder: Any, kind: Any, start: Any) -> Any:
    """A variable of a loop, which is zero when the loop is entered from the block `start`."""
    variable = builder.phi(kind)
    variable.add_incoming(kind(None), start)
    return variable


def _vector_at(builder: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(INT32, len(order))(order))


def _broadcast(builder: Any, scalar: Any, vector: Any) -> Any:
    return _shuffle(builder, builder.insert_element(vector(None), scalar, INT32(0)), [0] * vector.count)


def _times_i(builder: Any, value: Any) -> Any:
    """i·value, for interleaved real and imaginary parts."""
    count = value.type.count
    return builder.fmul(
        _shuffle(builder, value, [lane ^ 1 for lane in range(count)]), value.type([-1.0, 1.0] * (count // 2))
    )
