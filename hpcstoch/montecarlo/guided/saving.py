"""Keeping the arrays of several stages in one unit's state."""

from hpcstoch.planning.protocol import Arrays


def part_of(state: Arrays, name: str) -> Arrays:
    """The arrays that were saved `under` a name."""
    return {key.removeprefix(name + "/"): array for key, array in state.items() if key.startswith(name + "/")}


def under(name: str, part: Arrays) -> Arrays:
    return {f"{name}/{key}": array for key, array in part.items()}
