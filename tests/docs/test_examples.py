"""The examples in the manual's pages on jobs, models and plots."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

from hpcstoch.cli import execute
from hpcstoch.jobfile import load
from hpcstoch.jobfile.models import KINDS
from hpcstoch.observables.observable import JOB_KINDS

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return (DOCS / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "name",
    [
        "job-files",
        "observables",
        "models",
        "adding-a-model",
        "reactions",
        "optimal",
        "plotting",
        "networks",
        "tutorial",
    ],
)
def test_examples_work(name, tmp_path, monkeypatch):
    """A block of TOML replaces tables of the page's first job. One whose first line names a file is saved as that."""
    monkeypatch.chdir(tmp_path)
    first = {}
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE):
        if language == "toml":
            tables = tomllib.loads(text)
            first = first or tables
            assert load({**first, **tables}).points
            if file := re.match(r"# (\S+\.toml)\n", text):
                Path(file[1]).write_text(text, encoding="utf-8")
        elif language == "sh":
            for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
                assert (program, execute(arguments)) == ("hpcstoch", 0)
                assert "-o" not in arguments or Path(arguments[arguments.index("-o") + 1]).stat().st_size
        else:
            exec(text, {})
    assert first


def test_every_kind_is_documented():
    assert [kind for kind in JOB_KINDS if f"`{kind}`" not in page("observables")] == []
    assert [kind for kind in KINDS if not re.search(f'`"?{kind}"?`', page("models"))] == []
