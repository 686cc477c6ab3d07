import json

import pytest

from hpcstoch.jobfile import conflict, load
from hpcstoch.model.refusals import InputError
from tests.jobs import settings

VALUES = [0.5, -1.25, 2.0]


def job(folder, text, column=None, encoding="utf-8", **tables):
    (folder / "h.csv").write_text(text, encoding=encoding)
    model = {"kind": "ising", "bias": {"file": str(folder / "h.csv"), "column": column}}
    return load(settings(lattice={"kind": "chain", "size": 3}, model=model, **tables))


def biases(loaded):
    return [point.problem.process.model.energy.terms[1].strength.base.tolist() for point in loaded.points]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("0.5\n-1.25\n2\n", None),
        ("# fields\nh\n0.5\n\n-1.25 # odd\n2.0e0", None),
        ("0.5, -1.25, 2", None),
        ("h\r\n0,5\r\n−1,25\r\n2\r\n", None),
        (",h\n0,0.5\n1,-1.25\n2,2.0\n", None),
        ('"h"\n"1" 0.5\n"2" -1.25\n"3" 2\n', "h"),
        ("Run 7: fields\nname;Rate ;x\na;0,5;7\nb;-1,25;8\nc;2;9\n;;\n", "rate"),
        ("x,h\nm,T\n3,0.5\n1,-1.25\n2,2\n", "h"),
        ("7\t0.5\n8\t-1.25\n1\t2\n", 2),
    ],
)
def test_files_as_people_save_them(tmp_path, text, column):
    assert biases(job(tmp_path, text, column)) == biases(job(tmp_path, text, column, "utf-16")) == [VALUES]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("a,b\n1.5,2\n3,4\n5,6\n", None, 'model.bias.column: missing, and .* "a", "b"'),
        ("rate\n1\n2\n3\n", "rat", 'model.bias.column: .* did you mean "rate"'),
        ("h\n1\nn/a\n3\n", None, "model.bias.file: .* line 3"),
        ("site,h\n0,1\n1,\n2,3\n", "h", "model.bias.file: .* line 3"),
        ("h\n1,200\n2\n3\n", None, "ambiguous"),
        ("0,5\n1,7\n2,5\n", None, "one number or two"),
        ("O.5\n1\n2\n", "h", "model.bias.column"),
        ("1\n2\n", None, "model.bias: expected a list of 3"),
        ("NaN\n1\n2\n3\n", None, "model.bias.file: .* line 1"),
        ("1\n(1.25)\n2\n", None, "line 2.* brackets"),
        ("", None, "no rows of numbers"),
    ],
)
def test_nothing_is_guessed(tmp_path, text, column, message):
    with pytest.raises(InputError, match=message):
        job(tmp_path, text, column)


def test_the_stored_job_holds_the_values(tmp_path):
    sweep = {"model.bias.column": ["a", "b"]}
    first = job(tmp_path, "a,b\n0.5,1\n-1.25,2\n2,3\n", sweep=sweep)
    edited = job(tmp_path, "a,b\n0.5,1\n-1.25,2\n2,4\n", sweep=sweep)
    (tmp_path / "h.csv").unlink()
    assert biases(load(json.loads(json.dumps(first.settings)))) == [VALUES, [1, 2, 3]]
    assert conflict(first.settings, first.settings) is None and "h.csv" in conflict(first.settings, edited.settings)
