"""Tolerances, ladders, memory budgets, and the checks that every row must pass."""
