"""The `hpcstoch` command. Each subcommand is a module of its name, imported only when it is used."""

import errno
import gc
import logging
import os
import signal
import sys
import time
from contextlib import nullcontext
from importlib import import_module
from typing import NoReturn

import click

from hpcstoch.batch import background, stopping
from hpcstoch.batch.launcher import THREAD_VARIABLES, launched, seldom_collecting
from hpcstoch.batch.wording import out_of_memory
from hpcstoch.batch.world import abort_if_connected, finalize_if_connected
from hpcstoch.model.refusals import InputError
from hpcstoch.store.files import StorageError

_COMMANDS = ("run", "check", "show", "plot", "cost", "gather", "status", "submit", "doctor")
_REPORT_SECONDS = 1.0  # other ranks wait before they exit, or the launcher might kill rank 0 before it has reported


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


def main() -> NoReturn:
    """The process's entry point."""
    arguments = sys.argv[1:]
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # before NumPy starts a thread for every core
    running = arguments[:1] == ["run"]
    # A run heeds signals from the first moment, since imports alone can take a minute on a busy cluster, and ignores
    # those that come after it has saved, which would change its exit status.
    for number in stopping.SIGNALS if running else ():
        signal.signal(number, signal.SIG_IGN)
    try:
        with stopping.catching_signals() if running else nullcontext(), seldom_collecting():
            status = execute(arguments)
        if running and background.is_computing():  # a slice was given up, and an orderly exit would wait for it
            finalize_if_connected()
            os._exit(status)
        sys.exit(status)
    except Exception:
        abort_if_connected()
        raise
    finally:
        gc.freeze()  # spares the interpreter a slow last collection of Numba's objects


def execute(arguments: list[str]) -> int:
    """Run a command, and return its exit status."""
    log = logging.getLogger("hpcstoch")
    log.handlers = [_Messages()]
    log.setLevel(logging.INFO)
    try:
        status = hpcstoch.main(arguments, prog_name="hpcstoch", standalone_mode=False)
        sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), stopping.BAD_INPUT)
    except click.ClickException as error:
        return _fail(error.format_message(), stopping.BAD_INPUT, bare=not arguments)
    except StorageError as error:
        return _fail(str(error), stopping.FAILED)
    except MemoryError as error:
        return _fail(out_of_memory(error), stopping.FAILED)
    except click.Abort:
        return _fail("interrupted", stopping.STOPPED)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python tries the write again at exit
        return stopping.FINISHED if error.errno == errno.EPIPE else _fail("the disk is full", stopping.FAILED)
    return status if isinstance(status, int) else stopping.FINISHED


def _fail(message: str, status: int, bare: bool = False) -> int:
    """Every rank has the same error, and the first reports it."""
    launch = launched()
    if launch and launch.rank:
        time.sleep(_REPORT_SECONDS)
    elif bare:
        click.echo(message, err=True)
    else:
        logging.getLogger("hpcstoch").error("%s", " ".join(message.splitlines()))
    return status
