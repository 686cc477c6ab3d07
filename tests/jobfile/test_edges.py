import json

import pytest

from hpcstoch.jobfile import conflict, load
from hpcstoch.jobfile.data_files import read_edges
from hpcstoch.model.refusals import InputError
from tests.jobs import TEXT, job, problem, refusal

EDGES = [[0, 1], [1, 2], [3, 0]]
WEIGHTED = [[0, 1, 0.5], [1, 2, -1.0], [3, 0, 2.25]]


def read(tmp_path, content):
    (tmp_path / "edges.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_edges(tmp_path / "edges.csv")


@pytest.mark.parametrize(
    "content",
    [
        "0,1\n1,2\n3,0\n",
        "0 1\n  1\t2  \n\n3   0",
        "\ufeffsource,target\r\n0,1\r\n1,2\r\n3,0\r\n,\r\n",
        "0\t1\r\n1\t2\r\n3\t0\r\n".encode("utf-16"),
        "Kanten für das Gitter;;\n;;\nvon;nach;\n0;1;\n1;2;\n3;0;\n".encode("cp1252"),
        'sep=;\n"i";"j"\n"0";"1"\n"1";"2"\n"3";"0"\n',
        "# 4 nodes\n% 3 edges\n0, 1  # first\n1, 2\r3, 0\n",
        ",source,target\n0,0,1\n1,1,2\n2,3,0\n",
        '"","from","to"\n"1",0,1\n"2",1,2\n"3",3,0\n',
        '"from" "to"\n"1" 0 1\n"2" 1 2\n"3" 3 0\n',
        "\tsource\ttarget\n0\t0\t1\n1\t1\t2\n2\t3\t0\n",
        "Target,Type,Id,Source\n1,Undirected,0,0\n2,Undirected,1,1\n0,Undirected,2,3\n",
        ",,\n,a,b\n,0,1\n,1,2\n,3,0\n",
        "0.000000000000000000e+00 1.000000000000000000e+00\n1.0 2.0\n3 0\n",
        "0 1 {}\n1 2 {}\n3 0 {}\n",
        "(0, 1),\n(1, 2),\n(3, 0)\n",
        "node a\tnode b\n0\t1\n1\t2\n3\t0\n",
    ],
    ids=ascii,
)
def test_edges_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == EDGES


@pytest.mark.parametrize(
    "content",
    [
        "i,j,J\n0,1,.5\n1,2,−1\n3,0,2.25\n",
        "0;1;0,5\n1;2;-1\n3;0;2,25\n",
        "0\t1\t0,5\n1\t2\t-1\n3\t0\t2,25\n",
        '0,1,"0,5"\n1,2,-1\n3,0,"2,25"\n',
        "weight,source,target\n0.5,0,1\n-1,1,2\n2.25,3,0\n",
        "0 1 {'weight': 0.5}\n1 2 {'weight': -1}\n3 0 {'weight': 2.25}\n",
    ],
    ids=ascii,
)
def test_weighted_edges(tmp_path, content):
    assert read(tmp_path, content) == WEIGHTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("a,b\nb,c\n", "no rows"),
        ("0,1\n1\n", "line 2.*1 columns"),
        ("0,1\n1,x\n", 'line 2.*"x" is not the number of a site'),
        ("O,1\n1,2\n", "line 1"),
        ("0,l\n1,2\n", "line 1"),
        ("0,1\n1,2.5\n", "line 2"),
        ("0,1\n,2\n", "line 2"),
        ("0,1,1\n1,2,nan\n", "line 2"),
        ("0,1,1\n#N/A,2,1\n", "line 2"),
        ("0;1\n1;1.000\n", "ambiguous"),
        ("0;1;1,250\n", "ambiguous"),
        ("0 1 1 0\n1 0 1 1\n", "expected two sites"),
        ("%%MatrixMarket matrix coordinate real symmetric\n5 5 1\n2 1 1.0\n", "Matrix Market"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_not_clearly_edges_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"lattice.edges: .*{cause}"):
        read(tmp_path, content)


def graph(edges, **more):
    return {"kind": "graph", "size": 4, "edges": edges, **more}


def test_a_file_is_found_beside_the_job_and_kept_in_its_settings(tmp_path):
    read(tmp_path, "0,1\n1,2\n3,0\n")
    (tmp_path / "job.toml").write_text(TEXT.replace('"chain"', '"graph"\nedges = "edges.csv"'), encoding="utf-8")
    first = load(tmp_path / "job.toml", ["lattice.size=4"])
    assert first == job(lattice=graph(EDGES))
    read(tmp_path, "0,1\n1,2\n")
    assert conflict(first.settings, load(tmp_path / "job.toml", ["lattice.size=4"]).settings) == "lattice.edges"


def test_swept_files_are_kept_too(tmp_path):
    files = [tmp_path / "a.txt", tmp_path / "b.txt"]
    for file, text in zip(files, ["0 1", "2 3"], strict=True):
        file.write_text(text)
    first = job(lattice=graph(files[0]), sweep={"lattice.edges": files})
    plain = job(lattice=graph(files[0]))
    for file in files:
        file.unlink()
    assert load(json.loads(json.dumps(first.settings))) == first
    assert [point.values for point in first.points] == [{"lattice.edges": str(file)} for file in files]
    assert [point.problem.process.lattice.edges.tolist() for point in first.points] == [[[0, 1]], [[2, 3]]]
    assert conflict(plain.settings, first.settings) is None


def test_weights_are_never_dropped_unasked():
    assert problem({"model.coupling": "weights"}, lattice=graph(WEIGHTED)) == problem(
        {"model.coupling": [0.5, -1, 2.25]}, lattice=graph(EDGES)
    )
    assert "which the model ignores" in refusal(lattice=graph(WEIGHTED))
    assert problem(lattice=graph(WEIGHTED, weights=False)) == problem(lattice=graph(EDGES))


def test_sites_may_count_from_one():
    assert problem(lattice=graph([[1, 2], [2, 3], [4, 1]], first_site=1)) == problem(lattice=graph(EDGES))


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        ([[1, 4]], "set lattice.first_site = 1"),
        ([[-1, 2]], "the sites are 0 to 3"),
        ([[2, 2]], "joins site 2 to itself"),
        ([[0, 1], [1, 0]], "repeats edge 0"),
        ([0, 1], "all [site, site]"),
        ("absent.csv", "No such file"),
    ],
)
def test_bad_graphs(edges, cause):
    assert cause in refusal(lattice=graph(edges))


def test_a_line_of_counts_is_not_taken_for_an_edge(tmp_path):
    read(tmp_path, "4 2\n1 2\n2 3\n")
    assert "seems to count" in refusal(lattice=graph(tmp_path / "edges.csv", first_site=1))
