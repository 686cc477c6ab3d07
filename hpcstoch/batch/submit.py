"""Handing the unfinished part of a job to Slurm, by filling in the scripts of the folder slurm/."""

import hashlib
import json
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from hpcstoch.batch.launcher import slurm_environment
from hpcstoch.batch.shards import ranges
from hpcstoch.batch.status import is_finished, unfinished_shards
from hpcstoch.jobfile import Job
from hpcstoch.model.refusals import InputError

# The interpreter that submits is the one that runs, whatever the job's PATH or folder holds.
_COMMAND = (sys.executable, "-P", "-m", "hpcstoch")
_SLURM_TIME = re.compile(r"(\d+-)?\d+(:\d+){0,2}|infinite|unlimited", re.IGNORECASE)
_SLURM_PATIENCE = 120  # seconds
_REFUSED = {  # options of sbatch
    "--array": "would change what is run; for an array use --shards",
    "--wrap": "would change what is run",
    "--wait": "would wait for the job to end; use `hpcstoch status`",
    "--help": "would submit nothing",
    "--usage": "would submit nothing",
    "--version": "would submit nothing",
}
_OWN_VARIABLES = ("HPCSTOCH_CACHE", "HPCSTOCH_WRITER")
_TASK_COUNTS = "--ntasks"  # with --ntasks-per-node, --ntasks-per-socket and their like
_DIRECTIVE = re.compile(r"^#SBATCH (\S+)$", re.MULTILINE)
_BODY = re.compile(r"^(set -e\n\n)# BEGIN SETTINGS.*?# END SETTINGS\n(.*)", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Request:
    """What to ask of Slurm. Whatever is None is left to the scripts in slurm/, or else to the site."""

    ranks: int | None = None  # of the job, or of each shard
    ranks_per_node: int | None = None
    nodes: int | None = None
    shards: int = 1
    time: str | None = None
    memory: str | None = None
    partition: str | None = None
    account: str | None = None
    setup: Sequence[str] = ()
    sbatch: Sequence[str] = ()
    requeues: int = 50

    def __post_init__(self) -> None:
        if (ranks := self.total_ranks) and self.nodes and self.nodes > ranks:
            raise InputError("--nodes", f"{self.nodes} nodes need at least as many --ranks, not {ranks}")
        if self.ranks and self.nodes and self.ranks_per_node and self.ranks > self.nodes * self.ranks_per_node:
            raise InputError("--ranks", f"{self.ranks} do not fit on {self.nodes} nodes at {self.ranks_per_node} each")
        if self.time is not None and not _SLURM_TIME.fullmatch(self.time):
            raise InputError("--time", f"{self.time!r} is not a time of Slurm's: write minutes, or [DAYS-]HH:MM:SS")
        if self.memory is not None and not re.fullmatch(r"\d+[KMGT]?B?", self.memory, re.IGNORECASE):
            raise InputError("--memory", f"{self.memory!r} is not a size such as 500M or 2G")
        for option in self.sbatch:
            for name, cause in _REFUSED.items():
                if _means(option, name):
                    raise InputError("--sbatch", f"{option!r} {cause}")

    @property
    def test_only(self) -> bool:
        return any(_means(option, "--test-only") for option in self.sbatch)

    @property
    def total_ranks(self) -> int | None:
        """None if the number follows from other options, which a total would overrule."""
        implied = self.ranks_per_node or any(option.startswith((_TASK_COUNTS, "--nodes")) for option in self.sbatch)
        return self.ranks or (None if implied else 1)


class Script(NamedTuple):
    text: str
    options: list[str]  # to repeat on sbatch's command line, since SBATCH_ variables overrule the script but not that


class Submission:
    """The scripts for what is left of a job. Nothing is written or queued before `send`."""

    def __init__(self, job: Job, output: Path, request: Request, overwrite: bool = False) -> None:
        job.refuse_as_output(output)
        self.output, self.request, self.overwrite = output.absolute(), request, overwrite
        self.folder = self.output.with_name(f"{self.output.name}.slurm")
        # Queued and requeued runs read a copy of the job, so that the user is free to edit the original.
        # TOML would move tables behind lists, and so reorder the sweep and deal the shards differently.
        self.job_text = json.dumps(job.settings)
        self.job_copy = self.folder / f"job-{hashlib.blake2b(self.job_text.encode(), digest_size=6).hexdigest()}.json"
        unfinished = unfinished_shards(job, output, request.shards, overwrite)
        # The tasks of the array. If all is computed but not yet written, a plain run writes it.
        self.shards = unfinished if request.shards > 1 else []
        self.scripts: dict[str, Script] = {}
        if unfinished or not is_finished(job, output):
            self.scripts["run.sbatch"] = self._run_script()
        if self.shards:
            self.scripts["gather.sbatch"] = self._gather_script()

    def send(self) -> Iterator[tuple[str, str]]:
        """Queue the scripts, each to start when the one before has ended; yield their names and job numbers."""
        record = self.folder / "submitted"
        self._refuse_if_queued(record)
        self._write()
        dependency: list[str] = []
        for name, script in self.scripts.items():
            answer = _slurm("sbatch", "--parsable", *script.options, *dependency, str(self.folder / name))
            number = _job_number(answer.stdout)
            with record.open("a") as numbers:
                print(number, file=numbers)
            dependency = [f"--dependency=afterany:{number}"]  # afterok would wait for ever on a failed shard
            yield name, number

    def test(self) -> Iterator[tuple[str, str]]:
        """With --test-only, which queues nothing: yield each script's name and what Slurm says of it."""
        for name, script in self.scripts.items():
            answer = _slurm("sbatch", *script.options, script=script.text)
            yield name, (answer.stderr + answer.stdout).strip().removeprefix("sbatch: ")

    def _write(self) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
            scripts = {self.folder / name: script.text for name, script in self.scripts.items()}
            for path, text in {self.job_copy: self.job_text, **scripts}.items():
                path.write_text(text, encoding="utf-8", errors="surrogateescape")
        except OSError as error:
            raise InputError("--output", f"cannot write in {self.folder}: {error.strerror}") from None

    def _refuse_if_queued(self, record: Path) -> None:
        if record.exists():
            queued = set(_slurm("squeue", "--me", "--all", "--noheader", "--format=%F").stdout.split())
            if ours := " ".join(number for number in record.read_text().split() if number in queued):
                raise InputError("--output", f"Slurm still has jobs for {self.output.name}: wait, or `scancel {ours}`")

    def _run_script(self) -> Script:
        request, array = self.request, bool(self.shards)
        options = [
            f"--job-name={self.output.stem}",
            log_option(self.folder, "%A_%a.log" if array else "%j.log"),
            *_options(ntasks=request.total_ranks, ntasks_per_node=request.ranks_per_node, nodes=request.nodes),
            *_options(time=request.time, array=ranges(self.shards) if array else None),
            *self._site_options(),
        ]
        variables = {
            "hpcstoch": _COMMAND,
            "arguments": [str(self.job_copy), "--output", str(self.output), *["--overwrite"] * self.overwrite],
            "shards": str(request.shards),
            "requeues": str(request.requeues),
        }
        return fill("run.sbatch", options, self._setup(), variables)

    def _gather_script(self) -> Script:
        options = [
            f"--job-name={self.output.stem}-gather",
            log_option(self.folder, "%j-gather.log"),
            *_options(time=self.request.time),
            *(option for option in self._site_options() if not option.startswith(_TASK_COUNTS)),
            *_options(nodes=1, ntasks=1),
        ]
        variables = {"hpcstoch": _COMMAND, "arguments": [str(self.output)]}
        return fill("gather.sbatch", options, self._setup(), variables)

    def _setup(self) -> list[str]:
        """The user's lines, after our own variables, which --export=NONE would lose."""
        kept = [f"export {name}={shlex.quote(os.environ[name])}" for name in _OWN_VARIABLES if name in os.environ]
        return [*kept, *self.request.setup]

    def _site_options(self) -> list[str]:
        request = self.request
        named = _options(partition=request.partition, account=request.account, mem_per_cpu=request.memory)
        # --quiet would hide the job's number, and sbatch's output is not shown anyway.
        return [*named, *(option for option in request.sbatch if not _means(option, "--quiet"))]


def _means(option: str, name: str) -> bool:
    """sbatch takes any unambiguous beginning of an option's name."""
    given = option.partition("=")[0]
    return len(given) > len("--") and name.startswith(given)


def _options(**values: object) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items() if value is not None]


def _job_number(printed: str) -> str:
    """From the line NUMBER or NUMBER;CLUSTER, around which a site's wrapper may print its own."""
    if numbers := re.findall(r"^(?:Submitted batch job )?(\d+)(?:;\S*)?\s*$", printed, re.MULTILINE):
        return numbers[-1]
    raise InputError("sbatch", "gave no job number; look at squeue before you try again")


def _slurm(program: str, *arguments: str, script: str = "") -> subprocess.CompletedProcess[str]:
    """Run one of Slurm's commands, with `script` as its input."""
    try:
        done = subprocess.run(
            [program, *arguments],
            env=slurm_environment(),
            input=script,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=_SLURM_PATIENCE,
        )
    except FileNotFoundError:
        raise InputError(program, "not found: submit from a cluster's login node, or use --dry-run") from None
    except subprocess.TimeoutExpired:
        raise InputError(program, f"no answer in {_SLURM_PATIENCE} s; look at squeue before you try again") from None
    if done.returncode:
        lines = [line.removeprefix(f"{program}: ").removeprefix("error: ") for line in done.stderr.splitlines()]
        raise InputError(program, "; ".join(lines) or f"failed with status {done.returncode}")
    return done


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
