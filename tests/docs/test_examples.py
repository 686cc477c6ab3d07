"""Every example of the manual is run, but for the lines that install or need a cluster, which CI's stages cover."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import hpcstoch
from hpcstoch.cli import execute
from hpcstoch.jobfile import load
from hpcstoch.jobfile.models import KINDS
from hpcstoch.observables.observable import JOB_KINDS
from hpcstoch.planning.protocol import solve

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
ELSEWHERE = re.compile(r"\b(make|module|pip|venv|activate|sbatch|srun|submit)\b|slurm/")
USUAL_JOB = BLOCK.findall(PAGES["README"])[1][1]


def run_job(tables):
    """Roughly, and at the first point of a sweep."""
    rough = {"solver.tolerance": 0.1} if "tolerance" in tables.get("solver", {}) else {}
    point = load(tables, rough).points[0]
    rows = solve(point.problem, point.solver)
    assert rows and all(row.reliable for row in rows)


def run_line(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "hpcstoch" and "&&" not in arguments:
        assert execute(arguments) == 0
    else:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(["bash", "-ec", f"{line}\nwait"], check=True, env=os.environ | {"PATH": path})
    if "-o" in arguments and "--shard" not in arguments:
        assert Path(arguments[arguments.index("-o") + 1]).stat().st_size


@pytest.mark.parametrize("name", sorted(name for name in PAGES if BLOCK.search(PAGES[name]) and name != "cluster"))
def test_examples_work(name, tmp_path, monkeypatch):
    """A block of TOML replaces tables of the page's first job. One whose first line names a file is saved as that."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(JOB_KINDS, "ends_agree", None)  # so that the example's kind is taken out again
    del JOB_KINDS["ends_agree"]
    Path("jobs").symlink_to(ROOT / "jobs")
    Path("job.toml").write_text(USUAL_JOB, encoding="utf-8")
    if name == "results":
        hpcstoch.run("job.toml", "out.h5")
    first = {}
    for language, text in BLOCK.findall(PAGES[name]):
        if language == "toml":
            tables = tomllib.loads(text)
            first = first or (tables if "model" in tables else tomllib.loads(USUAL_JOB))
            file = re.match(r"# (\S+\.toml)\n", text)
            if file:
                Path(file[1]).write_text(text, encoding="utf-8")
            if not file or f"run {file[1]}" not in PAGES[name]:
                run_job({**first, **tables})
        elif language == "python":
            exec(text, {})
        elif language in ("sh", "console"):
            lines = text.splitlines() if language == "sh" else re.findall(r"^\$ (.*)", text, re.MULTILINE)
            for line in lines:
                if not ELSEWHERE.search(line.partition("#")[0]):
                    run_line(line.replace("JOB.toml", "jobs/paper/cost.toml"))


def test_the_notebook_runs():
    notebook = nbformat.read(ROOT / "docs" / "fitting.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ()))


def test_every_kind_is_documented():
    assert [kind for kind in JOB_KINDS if f"`{kind}`" not in PAGES["observables"]] == []
    assert [kind for kind in KINDS if not re.search(f'`"?{kind}"?`', PAGES["models"])] == []


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README" else ROOT / "docs"
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text)):
            assert (folder / file).exists(), f"{name}: {file}"
            headings = re.findall(r"^#+ (.*)", PAGES.get(Path(file).stem or name, ""), re.MULTILINE)
            anchors = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert not anchor or anchor in anchors, f"{name}: {file}#{anchor}"
