"""Observations from a table."""

import json
from pathlib import Path

import pytest

from hpcstoch.jobfile.data_files import DataFiles
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.observations import read_observations
from hpcstoch.jobfile.system import read_system
from hpcstoch.jobfile.table import Table
from hpcstoch.model.refusals import InputError

SEEN = [{"time": 1.5, "site": "Oslo", "likelihood": [0.25, 0.9]}, {"time": 0.5, "site": 7, "likelihood": [1, 0]}]


def read(seen, files=None):
    job = Table(
        "", {"lattice": {"kind": "graph", "edges": [["Bern", "Oslo"], ["Oslo", 7]]}, "model": {"kind": "ising"}}
    )
    files = files or DataFiles({}, Path())
    return read_observations(Table("observations", {"seen": seen}), read_system(job, *read_lattice(job, files), files))


@pytest.mark.parametrize(
    "text",
    [
        'time,site,likelihood\n1.5,Oslo,"[0.25, 0.9]"\n0.5,7,1 0\n',
        "Tests in May\nSite;Time;Note;+1;-1\nOslo;1,5;late;0,9;0,25\n7;0,5;;0;1\n",
        "# t node likelihood_0 likelihood_1\n1.5 Oslo 0.25 0.9\n0.5 7 1 0\n",
    ],
)
def test_a_file_gives_what_the_list_does(tmp_path, text):
    (tmp_path / "seen.csv").write_text(text)
    files = DataFiles({}, tmp_path)
    assert read("seen.csv", files) == read({"file": "seen.csv"}, files) == read(SEEN)
    stored = DataFiles({"value_files": json.loads(json.dumps(files.columns))})
    assert read("seen.csv", stored) == read(SEEN)


def test_states_that_were_seen_for_certain(tmp_path):
    (tmp_path / "seen.csv").write_text("time,site,state\n0.5,7,-1\n")
    assert read(str(tmp_path / "seen.csv")) == read(SEEN[1:])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("site,state\n7,1\n", 'no column "time"'),
        ("time,site\n1,7\n", "what was seen"),
        ("time,site,-1\n1,7,0.5\n", "no column for the state 1"),
        ("time,site,likelihood\n1,7,#REF!\n", "line 2"),
        ("1,7,1\ntime,site,state\n2,7,1\n", "line 1.*above the header"),
        ("time,site,state\n1,Olso,1\n", 'no node is named "Olso"'),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    (tmp_path / "seen.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(str(tmp_path / "seen.csv"))
