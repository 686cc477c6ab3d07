"""Ladders of bond dimensions. They are fixed, so a tighter tolerance reuses a looser one's runs."""

from collections.abc import Iterable


def rungs_up_to(rungs: Iterable[int], top: int, least_ratio: float) -> list[int]:
    """The rungs below `top`, and then `top`. A rung within this ratio of it is left out: it would say too little."""
    return [*(chi for chi in rungs if least_ratio * chi <= top and chi < top), top]
