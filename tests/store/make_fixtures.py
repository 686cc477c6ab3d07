"""Write the fixtures of the present format: `python -m tests.store.make_fixtures`.

Run it when the format version rises. A released format's fixtures are never made again, since their purpose is to
show that what users have on disk still opens and resumes.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import hpcstoch
from hpcstoch.batch.status import status
from hpcstoch.store import results
from hpcstoch.store.files import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"
SYSTEM = {
    "seed": 1,
    "lattice": {"kind": "chain", "size": 4},
    "model": {"kind": "ising", "bias": {"ramp": "tanh", "from": 0.0, "to": 1.0}},
    "time": {"tau": 2.0, "record": [1.0, 2.0]},
    "observables": {"exp_2W": {"kind": "exp_work", "k": 2}, "z": {"kind": "profile"}},
}
FINISHED = {
    **SYSTEM,
    "solver": {"method": "tebd", "tolerance": 1e-3, "paths": 200, "keep_paths": True},
    "sweep": {"solver.method": ["tebd", "kmc"]},
}
# Jobs with a unit of several slices, stopped after it has begun and another has finished.
LONG = {**SYSTEM, "time": {"tau": 2.0}, "observables": {"M": {"kind": "magnetization"}}}
LONG_CHAIN = {**LONG, "lattice": {"kind": "chain", "size": 100}}
STOPPED = {
    "tebd": (
        {**LONG_CHAIN, "solver": {"method": "tebd", "chi": 2}},
        {"solver.dt": [0.5]},
        {"solver.dt": [0.5, 1.6e-4]},
    ),
    "kmc": ({**LONG, "solver": {"method": "kmc", "paths": 4}}, {"time.tau": [2.0]}, {"time.tau": [2.0, 1.5e6]}),
}


def stop_within_a_unit(job, first, both, output):
    hpcstoch.run({**job, "sweep": first}, output, shard="0/1")  # a shard leaves its work in a journal
    while not list(results.work_folder(output).glob("*.checkpoint")):
        assert hpcstoch.run({**job, "sweep": both}, output, walltime=1e-9).status == 75, "no unit had two slices"
    assert status(output).done


def main():
    folder = FIXTURES / f"format-{FORMAT_VERSION}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    rows = {"finished": hpcstoch.run(FINISHED, folder / "finished.h5").rows}
    for name, (job, first, both) in STOPPED.items():
        stop_within_a_unit(job, first, both, folder / f"{name}.h5")
        with tempfile.TemporaryDirectory() as scratch:
            rows[name] = hpcstoch.run({**job, "sweep": both}, Path(scratch, "out.h5")).rows
    (folder / "rows.json").write_text(json.dumps(rows, indent=1) + "\n")


if __name__ == "__main__":
    with mock.patch("platform.node", lambda: "localhost"), mock.patch.object(sys, "argv", ["make_fixtures"]):
        main()
