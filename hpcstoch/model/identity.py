"""Identities that depend on content alone, so that they agree between ranks, runs and releases."""

import dataclasses
import hashlib
from functools import cache, cached_property
from typing import Any

import numpy as np


class Content:
    """Base of frozen dataclasses (declared with `eq=False`) that are equal when their fields are.

    The class's name and its fields' names are part of the digest, and through work units part of the file format.
    A field at its default is left out, so a new field with a default keeps old checkpoints valid. A field declared
    with `compare=False` never counts.
    """

    @cached_property
    def digest(self) -> str:
        name, fields = _stored_form(type(self))  # type: ignore[arg-type]
        parts = [name]
        for attribute, prefix, default in fields:
            if (encoded := _encode(getattr(self, attribute))) != default:
                parts.append(prefix + encoded)
        return hashlib.blake2b(b";".join(parts), digest_size=16).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Content) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


@cache
def _stored_form(kind: Any) -> tuple[bytes, list[tuple[str, bytes, bytes | None]]]:
    """A class's name and, for each field that counts, its name, the same with "=" as bytes, and its default."""
    return kind.__name__.encode(), [
        (
            field.name,
            field.name.encode() + b"=",
            None if field.default is dataclasses.MISSING else _encode(field.default),
        )
        for field in dataclasses.fields(kind)
        if field.compare
    ]


def _encode(value: Any) -> bytes:
    if type(value) is int:  # the commonest case
        return b"%d" % value
    if isinstance(value, Content):
        return b"#" + value.digest.encode()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, complex):
        return _encode(value.real) if value.imag == 0 else b"c" + _encode((value.real, value.imag))
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # 1 and 1.0, and 0.0 and -0.0, are the same setting
    if value is None or isinstance(value, int | float | str):
        return ascii(value).encode()
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_encode, value)) + b")"
    if isinstance(value, np.ndarray):
        if np.iscomplexobj(value) and value.imag.any():
            return b"c" + _encode((value.real, value.imag))
        data = (value.real + 0.0).astype("<f8").tobytes()
        return b"[" + _encode(value.shape) + hashlib.blake2b(data, digest_size=16).hexdigest().encode() + b"]"
    raise TypeError(f"a {type(value).__name__} has no stable identity")
