"""Tolerances, ladders, memory budgets and the wording of flags."""
