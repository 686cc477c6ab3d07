"""Passing a named tuple of many arrays by its address.

Numba passes a tuple as all the words of all its members. For the walker's tables those are many hundreds, which makes
helpers several times slower to compile, and any call that is not inlined slower than a jump.
"""

from typing import Any, TypeVar

import numba
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

T = TypeVar("T")


class Reference(types.Type):
    """It has the tuple's fields. One that is itself a named tuple is again a reference."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return f"Reference{self.target.instance_class.__name__}", (self._code,)


@register_model(Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


def _field_type(kind: Reference, name: str) -> Any:
    member = kind.target.types[kind.target.fields.index(name)]
    return Reference(member) if isinstance(member, types.BaseNamedTuple) else member


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return _field_type(kind, name) if name in kind.target.fields else None


@lower_getattr_generic(Reference)
def _get_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name))
    member = _field_type(kind, name)
    if isinstance(member, Reference):
        return address
    return impl_ret_borrowed(context, builder, member, builder.load(address))


@intrinsic
def _address(_: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(kind)(kind), generate


def _itself(fields: T) -> T:
    return fields


# Call it in a kernel, on an argument of that kernel. What it gives is valid until the kernel returns.
by_reference = _itself if numba.config.DISABLE_JIT else _address
