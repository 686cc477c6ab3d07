"""A sweep point that one rank has borrowed."""

import pytest

from hpcstoch import jobfile
from hpcstoch.batch.loans import Loan, Recall, Returned
from hpcstoch.batch.worker import Worker


@pytest.mark.parametrize(("blocks", "units"), [(1, 3), (4, 0)])
def test_a_recall_is_heeded_only_where_other_ranks_could_help(desk, blocks, units):
    job = jobfile.load(
        "job.toml", {"lattice.size": 500, "solver.rounds": 3, "solver.blocks": blocks, "solver.samples": 0}
    )
    worker = Worker(job.parts, desk.folder, 30.0)
    worker.accept([Loan(0, {}), Recall(0)])
    while not isinstance(event := worker.step(), Returned):
        pass
    bundle = worker.halt().bundle
    assert len(desk.units()) == event.unread.units == units == (len(bundle.columns["key"]) if bundle else 0)
    assert (event.rows is None) == (units == 0)
