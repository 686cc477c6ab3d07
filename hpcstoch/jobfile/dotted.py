"""Settings by their dotted names. A part of a name is a key of a table or an index into a list."""

import re
from typing import Any

from hpcstoch.jobfile import limits
from hpcstoch.jobfile.values import shown
from hpcstoch.model.refusals import InputError

Route = tuple[str, ...]
_PART = r"""\s*(?:"([^"]+)"|'([^']+)'|([^."'\s](?:[^.]*[^.\s])?))\s*"""


def route(settings: Any, name: str) -> Route:
    """The parts of a dotted name. A key that has dots of its own needs no quotes if `settings` has it."""
    if len(name) > 2 * limits.NAME_LENGTH or not name.isprintable():
        raise InputError(shown(name), "not the dotted name of a setting")
    parts: list[str] = []
    rest = name + "."
    while rest:
        part = re.match(_PART + r"\.", rest)
        if part is None or len(parts) > limits.NESTING:
            raise InputError(shown(name), "not the dotted name of a setting")
        whole = [key for key in settings if rest.startswith(key + ".")] if isinstance(settings, dict) else []
        key = max(whole, key=len) if whole else part[1] or part[2] or part[3]
        rest = rest[len(key) + 1 if whole else part.end() :]
        settings = find(settings, (key,))
        parts.append(key)
    return tuple(parts)


def find(settings: Any, parts: Route) -> Any:
    """The value there, or None."""
    for part in parts:
        if isinstance(settings, list) and part.isdecimal() and int(part) < len(settings):
            settings = settings[int(part)]
        elif isinstance(settings, dict):
            settings = settings.get(part)
        else:
            return None
    return settings


def replaced(settings: Any, parts: Route, value: Any, depth: int = 0) -> Any:
    """A copy with this value there, or with nothing if it is None. What does not change is shared."""
    if depth == len(parts):
        return value
    part = parts[depth]
    inner = find(settings, (part,))
    if isinstance(settings, dict):
        if inner is None and value is None:
            return settings
        copy = {**settings, part: replaced({} if inner is None else inner, parts, value, depth + 1)}
        return {key: item for key, item in copy.items() if item is not None}
    if inner is None or value is None:
        raise InputError(".".join(parts), f"no such setting, because {'.'.join(parts[:depth])} is {shown(settings)}")
    return [*settings[: int(part)], replaced(inner, parts, value, depth + 1), *settings[int(part) + 1 :]]


def overlap(first: Route, second: Route) -> bool:
    """Whether one of the two settings is the other or lies inside it."""
    return first[: len(second)] == second[: len(first)]
