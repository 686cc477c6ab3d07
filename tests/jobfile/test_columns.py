import json

import pandas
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
        ("node,h\n2,2\n0,0.5\n1,-1.25\n", None),
        ("h;Site\n2;3\n0,5;1\n-1,25;2\n", "h"),
        ("h,site_index\n2,2\n0.5,0\n-1.25,1\n", "h"),
        ("# id h\n2 2\n0 0.5\n1 -1.25\n", None),
        ("2 2\n0 0.5\n1 -1.25\n", 2),
        (",0\n2,2\n0,0.5\n1,-1.25\n", None),
        ("a\tb\th\tc\n1\t\t0.5\t7\n1\t2\t-1.25\t7\n\t\t2\t7\n", "h"),
        ("day,h,note\n2024-01-02,0.5,\n2024-01-03,-1.25,see 7\n2024-01-04,2\n", None),
        ("name h\na 0,5\nb -1,25\nc 2,0\n", None),
        ("0,5 0,1\n-1,25 0,1\n2,0 0,3\n", 1),
        ("Sample A, run two\nh\n0,5\n-1,25\n2,0  # last\n", None),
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
        ("1\n#NV\n2\n3\n", None, "line 2"),
        ("h;x\n1;1\n#NV;2\n2;3\n3;4\n", "h", "line 3"),
        ("node,h\n0,1\n1,2\n1,3\n", "h", "two values for the node 1"),
        ("node,h\n0,1\n2,2\n", "h", "no value for the node 1"),
        ("node,h\n0,1\n1,2\n7,3\n", "h", "7, which is no node"),
        ("source,target,h\n0,1,1\n1,2,2\n2,0,3\n", "h", "name edges"),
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


CITIES = {"kind": "graph", "edges": [["Oslo", "Bern"], ["Bern", "Lima"], ["Lima", "Oslo"]]}


def on_cities(folder, name, given):
    """The values of the coupling or the bias; the stored job must give the same."""
    if isinstance(given, str):
        (folder / "h.csv").write_text(given)
        given = {"file": str(folder / "h.csv")}
    loaded = load(settings(lattice=CITIES, model={"kind": "ising", "coupling": 1, "bias": 1, name: given}))
    assert load(json.loads(json.dumps(loaded.settings))) == loaded
    return loaded.points[0].problem.process.model.energy.terms[name == "bias"].strength.base.tolist()


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("bias", "node,h\nOslo,2\nBern,0.5\nLima,-1.25\n"),
        ("bias", "region,city,h\nN,Oslo,2\nN,Bern,0.5\nS,Lima,-1.25\n"),
        ("bias", "code,city,h\nOSL,Oslo,2\nBRN,Bern,0.5\nLIM,Lima,-1.25\n"),
        ("coupling", "code,J,a,b\nx,2,Oslo,Lima\ny,0.5,Oslo,Bern\nz,-1.25,Lima,Bern\n"),
        ("bias", "Oslo 2\nBern 0.5\nLima -1.25\n"),
        ("bias", ",h\n0,0.5\n1,-1.25\n2,2\n"),
        ("bias", pandas.Series({"Oslo": 2, "Bern": 0.5, "Lima": -1.25})),
        ("coupling", "id,source,target,J\n0,Oslo,Lima,2\n1,Bern,Oslo,0.5\n2,Lima,Bern,-1.25\n"),
        ("coupling", "Oslo,Lima,2\nBern,Oslo,0.5\nOslo,Oslo,9\nLima,Bern,-1.25\nLima,Oslo,2\n"),
        ("coupling", "edge,J\n2,2\n0,0.5\n1,-1.25\n"),
        ("coupling", pandas.Series({("Oslo", "Lima"): 2, ("Bern", "Oslo"): 0.5, ("Lima", "Bern"): -1.25})),
    ],
    ids=range(11),
)
def test_rows_are_matched_by_name(tmp_path, name, given):
    assert on_cities(tmp_path, name, given) == VALUES


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("bias", "city,h\nOlso,2\nBern,0.5\nLima,1\n", '"Olso", which is no node'),
        ("bias", "city,h\nOslo,\nBern,0.5\nLima,1\n", "line 2|no value for the node"),
        ("bias", "code,city,h\nOSL,Olso,2\nBRN,Bern,0.5\nLIM,Lima,1\n", '"Olso", which is no node'),
        ("bias", "twin,city,h\nLima,Oslo,2\nOslo,Bern,0.5\nBern,Lima,1\n", "a column `node`"),
        ("bias", pandas.Series(VALUES), "0, which is no node"),
        ("coupling", "source,target,J\nOslo,Lima,2\nBern,Oslo,0.5\n", 'no value for the edge ."Bern", "Lima"'),
        ("coupling", "source,target,J\nOslo,Lima,2\nLima,Oslo,1\n", "two values for the edge"),
        ("coupling", "node,J\nOslo,2\nBern,0.5\nLima,1\n", "name nodes"),
        ("coupling", "city,J\nOslo,2\nBern,0.5\nLima,1\n", "name nodes"),
    ],
    ids=range(9),
)
def test_names_that_do_not_fit_are_refused(tmp_path, name, given, message):
    with pytest.raises(InputError, match=message):
        on_cities(tmp_path, name, given)


@pytest.mark.parametrize(
    "text",
    [
        "farm,h\n30,2\n10,0.5\n20,-1.25\n",
        "h,farm\n2,30\n0.5,10\n-1.25,20\n",
        ",owner,farm,h\n0,Al,30,2\n1,Bo,10,0.5\n2,Cy,20,-1.25\n",
        "cows,h\n70,0.5\n10,-1.25\n45,2\n",
    ],
)
def test_labels_that_are_numbers_are_matched_under_any_heading(tmp_path, text):
    (tmp_path / "h.csv").write_text(text)
    farms = {"kind": "graph", "edges": [[10, 20], [20, 30]]}
    model = {"kind": "ising", "bias": {"file": str(tmp_path / "h.csv"), "column": "h"}}
    assert biases(load(settings(lattice=farms, model=model))) == [VALUES]


def test_a_result_that_stored_its_column_without_names_is_the_same_job(tmp_path):
    now = job(tmp_path, "site,h\n0,0.5\n1,-1.25\n2,2\n").settings
    assert conflict({**now, "value_files": {str(tmp_path / "h.csv"): {"only column": VALUES}}}, now) is None
