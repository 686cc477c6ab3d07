"""Four doubles as one value, which LLVM keeps in a vector register."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from hpcstoch.tensor.tebd.kernels.simd import INT32

Lanes = Any
_VECTOR = ir.VectorType(ir.DoubleType(), 4)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


@intrinsic
def lanes(context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _VECTOR(None)
        for index, value in enumerate(args):
            vector = builder.insert_element(vector, value, INT32(index))
        return vector

    return _LANES(*[types.float64] * 4), emit


@intrinsic
def lane(context: Any, x: Any, index: Any) -> Any:
    return types.float64(x, types.intp), lambda context, builder, signature, args: builder.extract_element(*args)


@intrinsic
def times(context: Any, x: Any, y: Any) -> Any:
    return x(x, y), lambda context, builder, signature, args: builder.fmul(*args, flags=("contract",))


@intrinsic
def plus(context: Any, x: Any, y: Any) -> Any:
    return x(x, y), lambda context, builder, signature, args: builder.fadd(*args, flags=("contract",))


@intrinsic
def load(context: Any, pointer: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(args[0], _VECTOR.as_pointer()), align=8, typ=_VECTOR)

    return _LANES(pointer), emit


@intrinsic
def store(context: Any, pointer: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.bitcast(args[0], _VECTOR.as_pointer()), align=8)

    return types.none(pointer, x), emit
