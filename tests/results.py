"""Results with known numbers, made without solving anything."""

from hpcstoch.planning.rows import Row
from hpcstoch.store.results import Result, as_read, column_of
from tests.jobs import job

SEED = "model.disorder_seed"


def result(formula, changes=(), **tables):
    """formula(point's values, observable, time) gives a value, a Row, or a list of Rows."""
    loaded = job(changes, **tables)
    rows, history = [], []
    points = [{column_of(name): value for name, value in point.values.items()} for point in loaded.points]
    for point, swept in zip(loaded.points, points, strict=True):
        for name in point.problem.observables:
            for time in point.problem.times:
                made = formula(point.values, name, time)
                made = Row.from_value(name, time, made, 0.01) if isinstance(made, int | float) else made
                for row in made if isinstance(made, list) else [made]:
                    history.append(list(row.history))
                    rows.append(swept | as_read(row))
    return Result(loaded.settings, list(points[0]), points, rows, history, {"complete": 1})
