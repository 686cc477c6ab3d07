"""Filling in the batch scripts of slurm/, to which the folder of that name beside this file is a link."""

import re
import shlex
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from hpcstoch.problem.errors import InputError

_DIRECTIVE = re.compile(r"^#SBATCH (\S+)$", re.MULTILINE)
_BODY = re.compile(r"^(set -e\n\n)# BEGIN SETTINGS.*?# END SETTINGS\n(.*)", re.MULTILINE | re.DOTALL)


class Script(NamedTuple):
    text: str
    options: list[str]  # to repeat on sbatch's command line, since SBATCH_ variables overrule the script but not that


def fill(
    name: str, options: Sequence[str], setup: Sequence[str], variables: Mapping[str, str | Sequence[str]]
) -> Script:
    """The script slurm/`name`, with these settings in place of its own.

    `options` are sbatch's, as `--name=value`; of those with one name the last counts. `setup` is shell code.
    `variables` are strings or arrays, and like the options are quoted so that they stay text.
    """
    template = (files(__package__) / "slurm" / name).read_text(encoding="utf-8")
    body = _BODY.search(template)
    assert body, f"slurm/{name} has lost its block of settings"
    latest = {option.partition("=")[0]: option for option in (*_DIRECTIVE.findall(template), *options)}
    assignments = [
        f"{variable}={shlex.quote(value)}" if isinstance(value, str) else f"{variable}=({shlex.join(value)})"
        for variable, value in variables.items()
    ]
    lines = ["#!/bin/bash", *map(_directive, latest.values()), body[1] + "\n".join([*setup, *assignments]), body[2]]
    # The script's own time is only a default, which SBATCH_TIMELIMIT may replace.
    binding = [option for name, option in latest.items() if name != "--time" or option in options]
    return Script("\n".join(lines), binding)


def log_option(folder: Path, pattern: str) -> str:
    """The option that sends a job's log to `pattern` in `folder`, whose own name Slurm must not expand."""
    if "\\" in str(folder):
        raise InputError("--output", "Slurm cannot write logs to a path with a backslash in it")
    return f"--output={str(folder).replace('%', '%%')}/{pattern}"


def _directive(option: str) -> str:
    """sbatch reads quotes as a shell does, but a backslash escapes even inside them, and nothing hides a new line."""
    name = option.partition("=")[0]
    if not re.fullmatch(r"--[a-z][a-z-]*", name):
        raise InputError("--sbatch", f"{option!r} is not a long option of sbatch, such as --qos=long")
    if re.search(r"[\x00-\x1f\x7f]", option):
        raise InputError(name, f"Slurm cannot take the control character in {option!r}")
    return "#SBATCH " + shlex.quote(option.replace("\\", "\\\\"))
