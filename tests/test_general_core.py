"""Only the model layer and the reading of jobs know the special cases."""

import re
from pathlib import Path

import pytest

import hpcstoch
from hpcstoch.jobfile.models import KINDS

PACKAGE = Path(hpcstoch.__file__).parent
SOURCES = [path for path in PACKAGE.rglob("*.py") if path.relative_to(PACKAGE).parts[0] not in ("model", "jobfile")]
QUESTIONS = {
    "a lattice's kind": r'lattice\.kind\b(?!")|import .*\b(LINE|SQUARE|CELLS)\b|[=!]= "(chain|square|graph|cubic)"',
    "a rule's width": r"(rule|jump)\w*\.(places\.)?width *[=!<>]|len\((rule|jump)\w*\.(before|after)\) *[=!<>]",
    "whether a move is thermal": r"\.thermal\b|\bThermal\b|is_thermal",
    "the magnetization": r"\bMAGNETIZATION\b",
    "a model by name": r"model\.library|[=!]= \"(" + "|".join(KINDS) + ')"',
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_no_solver_asks_for(question):
    asking = [
        f"{path.relative_to(PACKAGE)}: {line.strip()}"
        for path in SOURCES
        for line in path.read_text(encoding="utf-8").splitlines()
        if re.search(QUESTIONS[question], line)
    ]
    assert SOURCES and asking == []
