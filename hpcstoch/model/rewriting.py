"""Finding and replacing the parts of a problem's data, however deep they lie."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from hpcstoch.model.identity import Content

T = TypeVar("T")


def parts_of(value: Any) -> Iterator[Content]:
    """The value, if it is content, and all the content within it."""
    if isinstance(value, Content):
        yield value
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))  # type: ignore[arg-type]
    if isinstance(value, tuple):
        for item in value:
            yield from parts_of(item)


def rewritten(value: T, change: Callable[[Content], Content | None]) -> T:
    """With change(part) in the place of each outermost part for which that is not None."""
    result: Any = value
    if isinstance(value, tuple):
        result = tuple(rewritten(item, change) for item in value)
    elif isinstance(value, Content) and (result := change(value)) is None:
        whole: Any = value
        fields = {field.name: rewritten(getattr(whole, field.name), change) for field in dataclasses.fields(whole)}
        result = dataclasses.replace(whole, **fields)
    return result
