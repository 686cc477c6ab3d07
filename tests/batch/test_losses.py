"""No command loses finished work, or the user's own files."""

import os
import random
import shutil
import signal
import stat
from contextlib import closing

import pytest

import hpcstoch
from hpcstoch.planning.rows import Row
from hpcstoch.store import writer
from hpcstoch.store.workspace import Workspace
from tests.desk import JOB, RUN, numbers, wait_for


def saved_keys(desk):
    workspace = Workspace(desk.output)
    if not workspace.manifest() and not desk.output.exists():
        return set()
    with closing(workspace.archive(workspace.latest_job().settings, warn=False)) as archive:
        return set(archive.finished)


class Forked:
    """A command in a child of this process. It stops itself at each slice and before it writes a result."""

    def __init__(self, desk, *arguments):
        if not (pid := os.fork()):
            try:
                from tests import toy

                room = writer.check_room
                toy._obey_environment = lambda *_: os.kill(os.getpid(), signal.SIGSTOP)
                writer.check_room = lambda *args: (os.kill(os.getpid(), signal.SIGSTOP), room(*args))
                os._exit(desk.call(*arguments).status)
            finally:
                os._exit(99)
        self.pid, self.status = pid, None
        self._wait()

    def step(self, number=signal.SIGCONT):
        os.kill(self.pid, number)
        self._wait()

    def finish(self):
        while self.status is None:
            self.step()
        return self.status

    def _wait(self):
        state = os.waitpid(self.pid, os.WUNTRACED)[1]
        self.status = None if os.WIFSTOPPED(state) else os.waitstatus_to_exitcode(state)


@pytest.fixture
def fork(desk):
    started = []
    yield lambda *arguments: started.append(Forked(desk, *arguments)) or started[-1]
    for child in started:
        if child.status is None:
            child.step(signal.SIGKILL)


def test_a_shard_that_ends_during_a_gather_keeps_its_work(desk, fork):
    shard = fork(*RUN, "--shard", "0/1")
    while not saved_keys(desk):
        shard.step()
    gather = fork("gather", "out.h5", "--partial")
    assert (shard.finish(), gather.finish()) == (0, 0)
    assert len(saved_keys(desk)) == 6 and desk.call("gather", "out.h5").status == 0
    assert numbers(desk.output) == desk.reference() and not desk.work.exists()


@pytest.mark.parametrize("seed", range(2))
def test_runs_shards_gathers_and_kills_in_any_order_lose_no_unit(desk, fork, seed):
    chance, alive, seen = random.Random(seed), {}, set()
    job = (*RUN, "--set", "solver.slices=1", "--set", "solver.blocks=8", "--set", "solver.rounds=2")
    commands = [*((*job, "--shard", f"{index}/3") for index in range(3)), ("gather", "out.h5", "--partial")] * 3 + [job]
    for _ in range(40):
        command = chance.choice(commands)
        if command not in alive or alive[command].status is not None:
            alive[command] = fork(*command)
        elif (draw := chance.random()) < 0.3:
            alive[command].step(signal.SIGKILL) if draw < 0.15 else alive[command].finish()
        else:
            for _ in range(3):
                alive[command].status is None and alive[command].step()
        assert alive[command].status in (None, 0, 2, -signal.SIGKILL)
        assert seen <= (seen := saved_keys(desk))
    assert seen and all(child.finish() in (0, 2, -signal.SIGKILL) for child in alive.values())
    assert desk.call(*job).status == 0 and numbers(desk.output) == desk.reference(*job[4:])


@pytest.mark.parametrize(
    "edit", [("size = 3", "size = 7"), ("size = 3", ""), ("size = 3", "size = 7\nboundary = 'open'")]
)
def test_a_value_that_the_sweep_overrides_is_no_part_of_the_job(desk, edit):
    desk.run(TOY_KILL="walk-4-0 1 10")
    (desk.folder / "job.toml").write_text(JOB.replace(*edit))
    assert desk.run().status == 0 and len(desk.slices()) == 18
    assert desk.run("--set", "lattice.size=4").status == 0 and not desk.slices()
    assert desk.run("--set", "lattice.size=5").status == 2  # now the size of 4 is in use


@pytest.mark.parametrize("swept", [False, True])
def test_the_jobs_own_input_is_never_its_output(desk, swept):
    (desk.folder / "edges.csv").write_text("0,1\n1,2\n")
    os.link("edges.csv", "link.csv")
    edges = "edges = [[0, 1]]" if swept else 'edges = "edges.csv"'
    job = JOB.replace('"chain"', f'"graph"\n{edges}') + swept * '"lattice.edges" = ["edges.csv"]\n'
    (desk.folder / "job.toml").write_text(job)
    for output in ("edges.csv", "link.csv"):
        done = desk.call("run", "job.toml", "-o", output, "--overwrite")
        assert done.status == 2 and "a file that the job reads" in done.err
    with pytest.raises(hpcstoch.InputError, match="job file itself"):
        hpcstoch.run("job.toml", "job.toml", overwrite=True)
    assert (desk.folder / "edges.csv").read_text() == "0,1\n1,2\n"


def test_a_private_result_stays_private(desk):
    desk.run()
    desk.output.chmod(0o600)
    desk.run("--set", "solver.slices=4", TOY_KILL="walk-4-0 1 10")
    assert stat.S_IMODE(desk.work.stat().st_mode) & 0o777 == 0o700
    assert desk.run("--set", "solver.slices=4").status == 0
    assert stat.S_IMODE(desk.output.stat().st_mode) == 0o600


def test_a_deleted_work_folder_is_noticed_at_once(desk):
    process = desk.start(*RUN, "--set", "solver.slices=100000", TOY_SLEEP=0.02)
    wait_for(lambda: desk.slices(clear=False))
    shutil.rmtree(desk.work)
    done = desk.finish(process)
    assert done.status == 1 and "was deleted" in done.err and "is kept" not in done.err


def test_a_result_with_stale_units_is_recomputed_by_run_and_left_alone_by_gather(desk, monkeypatch):
    desk.run()
    desk.units()
    before = desk.output.read_bytes()
    monkeypatch.setattr("tests.toy.Walk.revision", 2)
    assert desk.status()["left"] == 6
    assert desk.call("gather", "out.h5", "--partial").status == 75 and desk.output.read_bytes() == before
    assert desk.run().status == 0 and len(desk.units()) == 6 and desk.status()["state"] == "finished"
    assert len(saved_keys(desk)) == 6  # the stale ones are gone


@pytest.mark.parametrize("observable", ['{kind="spectral_gap"}', '{kind="scgf",count="activity",s=[0.1,0.2]}'])
def test_a_failed_point_hides_no_long_time_row_of_the_others(desk, monkeypatch, observable):
    monkeypatch.setattr(Row, "from_value", lambda name, _, value, error, **more: Row(name, None, None, value, error))
    assert desk.run("--set", f"observables.M={observable}", TOY_FAIL="walk-4-0").status == 1
    assert hpcstoch.load("out.h5")["M"].notnull().values.tolist() == [True, False, True]


def test_ranks_that_are_killed_with_borrowed_points_lose_no_saved_unit(desk):
    job = ("--set", "solver.rounds=3", "--set", "solver.chained=true", "--set", "solver.samples=0")
    job += ("--set", f'sweep={{"lattice.size"={list(range(3, 15))}}}')
    assert desk.launch(*RUN, *job, ranks=2, TOY_KILL="walk-7-1 1 9", TOY_SLEEP=0.002).status != 0
    saved = saved_keys(desk)
    assert saved and desk.call("gather", "out.h5", "--partial").status == 0
    desk.slices()
    assert desk.launch(*RUN, *job, "--shard", "0/2", ranks=2).status == desk.run(*job, "--shard", "1/2").status == 0
    assert len(desk.units()) == 12 * 3 * 2 - len(saved)
    assert desk.call("gather", "out.h5").status == 0 and not desk.work.exists()
    assert numbers(desk.output) == desk.reference(*job)
