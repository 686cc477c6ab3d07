import logging
import os
import signal
import sys

import pytest

from hpcstoch.batch.launcher import THREAD_VARIABLES

os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts its background jobs with Ctrl-C ignored


def pytest_collection_modifyitems(config, items):
    """Tests marked `mpi` run inside mpiexec, which tests/batch/test_ranks.py launches."""
    if not config.getoption("--with-mpi", default=False):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("mpi")])
        items[:] = [item for item in items if not item.get_closest_marker("mpi")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _without_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skips((yield))


def _without_skips(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"nothing may be skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _fresh_logger():
    """The command line gives the logger a handler and a level, which must not reach the next test."""
    yield
    logging.getLogger("hpcstoch").handlers.clear()
    logging.getLogger("hpcstoch").setLevel(logging.NOTSET)


@pytest.fixture
def desk(tmp_path, monkeypatch, capsys):
    """A folder with a job for the toy solver, and ways to run commands in it."""
    from tests import toy
    from tests.desk import Desk

    monkeypatch.setitem(sys.modules, toy.MODULE, toy.SOLVER_MODULE)
    monkeypatch.chdir(tmp_path)
    toy.forget_solver_fields()
    with Desk(tmp_path, monkeypatch, capsys) as made:
        yield made
    toy.forget_solver_fields()
