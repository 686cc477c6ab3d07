"""Compiled trials, and what they measure of droplets."""
