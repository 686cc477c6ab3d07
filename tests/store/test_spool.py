import random
from contextlib import closing
from dataclasses import asdict

from hpcstoch import jobfile
from hpcstoch.planning.rows import Row
from hpcstoch.store import results, spool, writer
from hpcstoch.store.archive import Archive
from hpcstoch.store.contents import result_contents


def test_rows_of_any_mix_of_names_notes_and_details_reach_the_file_unchanged(desk, monkeypatch):
    chance, job = random.Random(1), jobfile.load("job.toml", {"sweep": {"seed": list(range(30))}})

    def row():
        details = {name: chance.random() for name in chance.sample(["chi", "steps", "paths"], chance.randrange(3))}
        history = tuple((2, steps, chance.random()) for steps in range(chance.randrange(3)))
        more = {"at": chance.random(), "note": chance.choice(["", "a", "b"]), "reliable": chance.random() < 0.7}
        more["method"] = chance.choice(["exact", "kmc"])
        return Row.from_value(chance.choice("xyz"), 1.0, chance.gauss(), 0.1, details=details, history=history, **more)

    monkeypatch.setattr(spool, "BLOCK_ROWS", 5)
    points = [[row() for _ in range(chance.choice([0, 1, 1, 2, 12]))] for _ in job.points]
    with closing(spool.RowSpool(desk.folder)) as rows:
        for number in chance.sample(range(30), 30):
            rows.add(number, spool.packed(points[number]))
        writer.write(desk.output, result_contents(job, rows, {}, [], Archive(), set(), {}))
    found = results.read(desk.output)
    expected = [{"seed": seed, **asdict(one), **one.details} for seed, some in enumerate(points) for one in some]
    assert found.history == [list(one.pop("history")) for one in expected]
    assert found.rows == [
        {name: value for name, value in one.items() if name not in ("details", "flags")} for one in expected
    ]
    assert rows.flagged == sum(not one["reliable"] for one in expected)
