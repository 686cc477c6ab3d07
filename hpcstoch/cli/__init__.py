"""The `hpcstoch` command. Each subcommand is a module of its name, imported only when it is used."""

import logging
import os
import sys
import time
from contextlib import nullcontext
from importlib import import_module
from typing import NoReturn

import click

from hpcstoch.batch import stopping
from hpcstoch.batch.launcher import THREAD_VARIABLES, launched
from hpcstoch.problem.errors import InputError
from hpcstoch.store.files import StorageError

_COMMANDS = ("run", "check", "show", "plot", "cost", "gather", "status", "submit", "doctor")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name) if cmd_name in _COMMANDS else None


class _Messages(logging.Handler):
    """Writes to whatever `sys.stderr` is at the time, since a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        try:
            sys.stderr.write(f"hpcstoch: {level}{record.getMessage()}\n")
            sys.stderr.flush()
        except OSError:
            pass  # a closed pipe or a full log must not end the run


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="hpcstoch", message="hpcstoch %(version)s")
def hpcstoch() -> None:
    """High-variance means of driven stochastic lattice models.

    Exit status: 0 finished, 1 some work failed, 2 bad input, 75 stopped early and resumable.
    """


def main(arguments: list[str] | None = None) -> NoReturn:
    arguments = sys.argv[1:] if arguments is None else arguments
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # before NumPy starts a thread for every core
    log = logging.getLogger("hpcstoch")
    log.handlers = [_Messages()]
    log.setLevel(logging.INFO)
    try:
        # From the first moment, since the imports alone can take a minute on a busy cluster.
        with stopping.catching_signals() if arguments[:1] == ["run"] else nullcontext():
            status = hpcstoch.main(arguments, prog_name="hpcstoch", standalone_mode=False)
        sys.stdout.flush()
    except InputError as error:
        _fail(str(error), stopping.BAD_INPUT)
    except click.ClickException as error:
        _fail(error.format_message(), stopping.BAD_INPUT, bare=not arguments)
    except StorageError as error:
        _fail(str(error), stopping.FAILED)
    except click.Abort:
        _fail("interrupted", stopping.STOPPED)
    except BrokenPipeError:  # as from `show | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = stopping.FINISHED
    sys.exit(status if isinstance(status, int) else stopping.FINISHED)


def _fail(message: str, status: int, bare: bool = False) -> NoReturn:
    """Every rank has the same error, and the first reports it."""
    launch = launched()
    if launch and launch.rank:
        time.sleep(1)  # or the launcher might kill rank 0 before it has spoken
    elif bare:
        click.echo(message, err=True)
    else:
        logging.getLogger("hpcstoch").error("%s", " ".join(message.splitlines()))
    sys.exit(status)
