"""The kernel cache, tried on a copy of the shared modules with a small family of kernels beside them."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from hpcstoch.kernels import cache

CALLEE = """
from hpcstoch.kernels.compiler import inline

@inline
def factor():
    return {}
"""
CALLER = """
from hpcstoch.kernels.compiler import kernel
from hpcstoch.toy.kernels.callee import factor

@kernel
def difference(pair):
    return factor() * (pair.a - pair.b)
"""
SCRIPT = """
import collections, logging, sys
logging.basicConfig(level=logging.INFO)
exec(sys.argv[3])
from hpcstoch.toy.kernels.caller import difference
Pair = collections.namedtuple("Pair", sys.argv[1])
exec(sys.argv[2])
print(difference(Pair(a=5, b=2)))
"""


class Install:
    def __init__(self, folder):
        self.folder = folder
        self.kernels = folder / "install" / "hpcstoch" / "kernels"
        self.callee = self.kernels.parent / "toy" / "kernels" / "callee.py"
        self.callee.parent.mkdir(parents=True)
        self.kernels.mkdir()
        for name in ("cache.py", "compiler.py", "internals.py"):
            shutil.copy(Path(cache.__file__).with_name(name), self.kernels)
        for package in (self.kernels.parent, self.kernels, *self.callee.parents[:2]):
            (package / "__init__.py").touch()
        self.callee.write_text(CALLEE.format(2))
        self.callee.with_name("caller.py").write_text(CALLER)
        (folder / "tmp").mkdir()

    def start(self, fields="a b", first="", before_import="", kept_in="cache"):
        folders = {"HPCSTOCH_CACHE": str(self.folder / kept_in), "TMPDIR": str(self.folder / "tmp")}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", SCRIPT, fields, first, before_import],
            cwd=self.folder / "install",
            env=os.environ | folders,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )


def outcome(process):
    """The kernel's answer, and whether this process compiled it."""
    output, log = process.communicate(timeout=120)
    assert process.returncode == 0, log
    return int(output), "compiling the toy kernels" in log


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCSTOCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / "cache", tmp_path / f"hpcstoch-{os.getuid()}"


def test_a_node_compiles_once_and_writes_nothing_to_the_install_even_if_the_cache_is_unwritable(install):
    (install.folder / "file").touch()
    before = set(install.kernels.rglob("*"))
    ranks = [install.start(kept_in="file/cache") for _ in range(3)]
    assert sorted(map(outcome, ranks)) == [(6, False), (6, False), (6, True)]
    assert set(install.kernels.rglob("*")) == before


def test_nothing_stale_is_loaded(install):
    assert outcome(install.start()) == (6, True)
    assert outcome(install.start(fields="b a")) == (6, True)
    install.callee.write_text(CALLEE.format(3))
    assert outcome(install.start()) == (9, True)


@pytest.mark.parametrize(
    "change",
    [
        "import numba.core.compiler as c; del c.CompileResult._reduce",
        "import numba.core.compiler as c; c.CompileResult._reduce = lambda self, new_argument: None",
    ],
    ids=["gone", "changed"],
)
def test_kernels_still_run_if_numba_changes_what_the_cache_needs(install, change):
    process = install.start(before_import=change)
    output, log = process.communicate(timeout=120)
    assert output == "6\n" and log.count("cannot be kept with this version of Numba") == 1
    assert not (install.folder / "cache").exists()


def test_code_is_not_kept_if_its_source_changed_under_the_process(install):
    upgrade = f"open({str(install.callee)!r}, 'a').write('# new')"
    assert outcome(install.start(first=upgrade)) == (6, True)
    assert not (install.folder / "cache").exists()


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[:-1] + b"?"])
def test_a_damaged_entry_is_missing_until_rewritten(folders, damage):
    entry, path = cache.Entry("toy/entry"), folders[0] / "toy" / "entry"
    entry.write(b"code")
    path.write_bytes(damage(path.read_bytes()))
    assert entry.read() is None
    entry.write(b"code")
    assert entry.read() == b"code"
    assert list(path.parent.iterdir()) == [path]


def test_no_lock_is_needed_and_none_is_taken_in_the_shared_folder(folders, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    entry = cache.Entry("entry")
    with entry.claim():
        entry.write(b"code")
    assert entry.read() == b"code"
    assert [path.name for path in folders[0].iterdir()] == ["entry"]


def test_a_temporary_folder_that_others_can_write_is_not_trusted(folders, caplog):
    user, node = folders
    user.touch()
    entry = cache.Entry("entry")
    entry.write(b"code")
    assert entry.read() == b"code"
    node.chmod(0o777)
    assert entry.read() is None
    entry.write(b"code")
    assert "set HPCSTOCH_CACHE" in caplog.text
