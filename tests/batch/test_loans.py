"""A sweep point that one rank has borrowed."""

import pytest

from hpcstoch import jobfile
from hpcstoch.batch.loans import Loan, Recall, Returned
from hpcstoch.batch.worker import Advanced, Worker


@pytest.mark.parametrize(("blocks", "units"), [(1, 3), (4, 0)])
def test_a_recall_is_heeded_only_where_other_ranks_could_help(desk, blocks, units):
    job = jobfile.load(
        "job.toml", {"lattice.size": 500, "solver.rounds": 3, "solver.blocks": blocks, "solver.samples": 0}
    )
    worker = Worker(job.parts, desk.folder, 30.0)
    worker.accept([Loan(0, {}), Recall(0)])
    while not isinstance(event := worker.step(), Returned):
        pass
    bundle = worker.halt()[-1].bundle
    assert len(desk.units()) == event.unread.units == units == (len(bundle.columns["key"]) if bundle else 0)
    assert (event.rows is None) == (units == 0)


def test_a_borrower_reports_its_first_unit_so_that_a_wall_time_can_stop_it(desk):
    worker = Worker(jobfile.load("job.toml", {"solver.rounds": 3, "solver.slices": 1}).parts, desk.folder, 30.0)
    worker.accept([Loan(0, {})])
    assert isinstance(worker.step(60), Advanced) and len(worker.halt()[-1].computed) == 1
