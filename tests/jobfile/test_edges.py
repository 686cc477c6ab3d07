import gzip
import json

import networkx
import pandas
import pytest
import scipy.io
import scipy.sparse

from hpcstoch.jobfile import conflict, load
from hpcstoch.jobfile.edge_lists import read_network
from hpcstoch.jobfile.network import LISTED_EDGES
from hpcstoch.model.refusals import InputError
from tests.jobs import TEXT, job, problem, refusal

EDGES = [[0, 1], [1, 2], [3, 0]]
WEIGHTED = [[0, 1, 0.5], [1, 2, -1.0], [3, 0, 2.25]]


def read(tmp_path, content, size=None):
    (tmp_path / "edges.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_network(tmp_path / "edges.csv", size).stored()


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
        'Lattice with 4 sites and 3 bonds\n"V1" "V2"\n"1" 0 1\n"2" 1 2\n"3" 3 0\n',
        'Bonds from here to there\nN = 4\n"0" "1"\n"1" "2"\n"3" "0" #last\n',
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
        "# weight source target\n5e-1 0 1\n-1 1 2\n2.25 3 0\n",
        "# weight source target\n5e-1,0,1\n-1,1,2\n2.25,3,0\n",
        "0 1 0,5\n1 2 -1,0\n3 0 2,25\n",
        "source\tnote\ttarget\tweight\n0\t\t1\t0.5\n1\t7\t2\t-1\n3\t\t0\t2.25\n",
        "0,1,2024-03-05,0.5\n1,2,2024-03-05,-1\n3,0,2024-03-06,2.25,checked\n",
        "0 1 {'kind': 'a', 'weight': np.float64(0.5)}\n1 2 {'weight': -1, 'kind': 'b'}\n3 0 {'weight': 2.25}\n",
        "weight,source,target\n0.5,0,1\n-1,1,2\n2.25,3,0\n",
        "0 1 {'weight': 0.5}\n1 2 {'weight': -1}\n3 0 {'weight': 2.25}\n",
    ],
    ids=ascii,
)
def test_weighted_edges(tmp_path, content):
    assert read(tmp_path, content) == WEIGHTED


NAMED = [["Bern", "São Paulo"], ["São Paulo", "NA"], ["Bern", 7]]


@pytest.mark.parametrize(
    "content",
    [
        "Bern,São Paulo\nSão Paulo,NA\nBern,7\n",
        "Flights, by day\nFrom;To;Seen;Note\nBern;São Paulo;5 Mar 2024;a, b\nSão Paulo;NA;6 Mar 2024\nBern;7;;12\n",
        "# FromNodeId\tToNodeId\nBern\tSa\u0303o Paulo\nSão Paulo\tNA\nBern\t7\n",
        'Bern "São Paulo"  # the first\n"São Paulo" NA\nBern 7\n',
        'source,note,target\nBern,"two\nlines",São Paulo\nSão Paulo,,NA\nBern,"a # b",7\n'.encode("cp1252"),
        "source,target,tags\nBern,São Paulo,a;b\nSão Paulo,NA,a;c\nBern,7,b;c\n",
        "('Bern', 'São Paulo')\n('São Paulo', 'NA')\n('Bern', 7)\n",
    ],
    ids=ascii,
)
def test_named_nodes(tmp_path, content):
    assert read(tmp_path, content) == NAMED


@pytest.mark.parametrize(
    ("content", "size", "rows"),
    [
        ("hub 1\nhub 2\n1 2\n", None, [["hub", 1], ["hub", 2], [1, 2]]),
        ("hub 1\n1 2\n2 3\n", 4, [["hub", 1], [1, 2], [2, 3]]),
        ("hub gate\n1 2\ngate 1\n", None, [["hub", "gate"], [1, 2], ["gate", 1]]),
        ("source;target\r\nβ;B\r\n", None, [["β", "B"]]),
        ("u,v\nv,w\n", None, [["u", "v"], ["v", "w"]]),
        ("a,b,2\nc,d,3\n", None, [["a", "b", 2], ["c", "d", 3]]),
        ("who,whom,often\nc,d,3\n", None, [["c", "d", 3]]),
        ("who,whom\nc,d\n", 2, [["c", "d"]]),
        ("1_2 12\n12 1_2\n", None, [["1_2", 12], [12, "1_2"]]),
        ("9007199254740993 9007199254740992\n", None, [[2**53 + 1, 2**53]]),
        ("#0 3\n#my comment\n0 1\n", None, [[0, 1]]),
        ("3 2\n0 1\n1 2\n", 3, [[0, 1], [1, 2]]),
        ("3 2\n0 1\n1 2\n", 4, [[3, 2], [0, 1], [1, 2]]),
        ("3 2\n1 2\n2 3\n", None, [[1, 2], [2, 3]]),
        ("3 2\n1 2 0.5\n1 3 2\n", None, [[1, 2, 0.5], [1, 3, 2]]),
        ("% a matrix\n3 3 2\n1 2\n1 3\n", 3, [[1, 2], [1, 3]]),
        ("3 1\n1 2 4\n2 1 4\n", 3, [[1, 2, 4], [2, 1, 4]]),
    ],
    ids=ascii,
)
def test_first_rows_are_told_from_titles_and_sizes(tmp_path, content, size, rows):
    assert read(tmp_path, content, size) == rows


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("source,target\n", "no rows"),
        ("0,1\n1\n", "line 2.*a node is missing"),
        ("0,1\n,2\n", "line 2"),
        ("0,1\n1,2.5\n", "line 2"),
        ("0,1\n1,NaN\n", "line 2"),
        ("0,1,1\n1,2,nan\n", "line 2"),
        ("0\t1\t1\n1\t\t2\n", "line 2"),
        ("0,1\n1,2,5\n2,3\n0,3\n", "line 2.*more columns"),
        ("source,target,weight\n0,1,1\n1,2,0,5\n", "line 3.*4 columns"),
        ("#REF!,1\n1,2\n", "line 1.*#REF!"),
        ("#N/A,#N/A\n1,2\n", "line 1.*#N/A"),
        ("0;1\n#NV;2\n1;2\n", "line 2.*#NV"),
        ("a;b\n#NV;c\nb;c\n", "line 2.*#NV"),
        ("0\t1\t2\n1\t2\t#WERT!\n", "line 2.*#WERT!"),
        ("0,1\n#####,2\n", "line 2"),
        ("a,b,1\n#b,c,2\nb,d,1\n", "line 2.*edge or a comment"),
        ("source,target\na,b\n#b,c\nb,d\n", "line 3.*edge or a comment"),
        ("Sample 7\n0 1\n", "line 1.*an edge, a title or a header"),
        ("who,whom\nc,d\n", "line 1.*an edge, a title or a header"),
        ("source,target\na,b\nsource,target\nb,c\n", "line 3.*repeats the header"),
        ("a,b\nsource,target\nb,c\n", "line 1.*above the header"),
        ("4 3\n3 2\n2 1\n1 4\n", "line 1.*or count the nodes"),
        ("9 2\n1 2 1\n2 3 1\n", "line 1.*9 nodes"),
        ('0,1,"open\n1,2,x\n', "line 1.*quote"),
        ("0;1\n1;1.000\n", "ambiguous"),
        ("Room 1,5\nRoom 2,5\n", "at the space or at the comma"),
        ("0;1;1,250\n", "ambiguous"),
        ("0 1 1 0\n1 0 1 1\n", "expected two nodes"),
        ("a b c\nb c d\n", "expected two nodes"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 0,5\n", "not valid Matrix Market"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 99999999999\n2 1 5\n", "too short"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n2 1 5\n", "2 × 3"),
        ("<graphml><graph>", "not valid GraphML"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "not valid GML"),
        (b"PK\x03\x04\x14\0\0\0\0", "workbook"),
        (gzip.compress(b"0,1\n", mtime=0), "must end in .gz"),
    ],
    ids=ascii,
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
        ([[0, 1, 2], [1, 0, 3]], "two weights, 2.0 and 3.0; if they are arcs"),
        ([["O", 1], [1, 2], [2, 3], [3, 0]], 'has 5 nodes, among them "O"'),
        ({"nodes": [0], "ends": "AAAAAAEAAAA="}, "damaged"),
        ([0, 1], "all [site, site]"),
        ("absent.csv", "No such file"),
    ],
)
def test_bad_graphs(edges, cause):
    assert cause in refusal(lattice=graph(edges))


def built(edges, **more):
    """The labels, the edges and their couplings; the stored job must give the same."""
    loaded = job({"model.coupling": "weights"}, lattice={"kind": "graph", "edges": edges, **more})
    (point,) = loaded.points
    assert load(json.loads(json.dumps(loaded.settings))).points[0] == point
    lattice = point.problem.process.lattice
    return list(lattice.labels), lattice.edges.tolist(), couplings(point.problem)


def couplings(problem):
    return problem.process.model.energy.terms[0].strength.base.tolist()


def test_labels_are_sorted_and_edges_keep_their_order():
    edges = [[30, 4, 1], ["b", "a", 2], ["a", 4, 3]]
    assert built(edges) == ([4, 30, "a", "b"], [[1, 0], [3, 2], [2, 0]], [1, 2, 3])


def test_loops_and_repeats_are_left_out_and_counted():
    edges = [[1, 0, 2], [2, 2, 9], [0, 1, 2], [1, 2, 3], [1, 2, 3]]
    assert built(edges, size=3) == ([], [[1, 0], [1, 2]], [2, 3])
    repeat, loop = job(lattice=graph(edges, weights=False)).warnings
    assert "1 loop" in loop and "1 repeat" in repeat


def test_every_format_gives_the_same_graph(tmp_path):
    network = networkx.Graph()
    network.add_nodes_from(["São Paulo", "alone", "Oslo", "Bern"])
    network.add_weighted_edges_from([("São Paulo", "Oslo", 0.5), ("Oslo", "Bern", 2.0)])
    labels = ["Bern", "Oslo", "São Paulo", "alone"]
    matrix = networkx.to_scipy_sparse_array(network, labels)
    networkx.write_graphml(network, tmp_path / "a.graphml.gz")
    networkx.write_gml(network, tmp_path / "a.gml")
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    scipy.io.mmwrite(tmp_path / "dense.mtx", matrix.toarray())
    edges = [[0, 1], [1, 2]], [2, 0.5]
    for given in (network, tmp_path / "a.graphml.gz", tmp_path / "a.gml"):
        assert built(given) == (labels, *edges)
    for given in (matrix, tmp_path / "a.mtx", tmp_path / "dense.mtx"):
        assert built(given, size=4) == built(given, size=4, first_site=1) == ([], *edges)
    assert built(tmp_path / "a.mtx")[0] == [1, 2, 3, 4]


def test_arcs():
    def arcs(edges, **more):
        lattice = {"kind": "graph", "edges": edges, **more}
        tables = {"model": {"kind": "contact", "infection": 1}, "initial": {"configuration": 1}}
        found = problem(lattice=lattice, observables={"M": {"kind": "magnetization"}}, **tables).process.lattice
        return found.edges.tolist() if found.directed else None

    assert arcs([[1, 0], [0, 1], [2, 1]], directed=True) == [[1, 0], [0, 1], [2, 1]]
    assert arcs(networkx.DiGraph([(1, 0)])) == [[1, 0]]
    assert arcs(networkx.Graph([(1, 0)]), directed=True) == [[0, 1], [1, 0]]
    assert arcs(scipy.sparse.csr_array([[False, False], [True, False]]), directed=True) == [[1, 0]]
    assert arcs(networkx.DiGraph([(1, 0)]), directed=False) is None


def test_a_large_network_is_stored_packed_and_equals_its_list(tmp_path):
    rows = [[site, site + 1, site / 8] for site in range(LISTED_EDGES + 1)]
    with gzip.open(tmp_path / "edges.txt.gz", "wt") as file:
        file.writelines(f"{source} {target} {weight}\n" for source, target, weight in rows)
    changes = {"model.coupling": "weights", "solver": {"method": "kmc"}, "initial": {"configuration": 1}}
    loaded = job(changes, lattice=graph(tmp_path / "edges.txt.gz", size=len(rows) + 1))
    stored = json.loads(json.dumps(loaded.settings))
    assert isinstance(stored["lattice"]["edges"], dict)
    assert couplings(load(stored).points[0].problem) == [weight for *_, weight in rows]
    as_earlier_releases_stored_it = {**stored, "lattice": {**stored["lattice"], "edges": rows}}
    assert conflict(as_earlier_releases_stored_it, stored) is None


def test_names_that_look_alike_need_a_size():
    edges = [["Bern", "Oslo", 1], ["OSLO", "Bern", 2]]
    assert "may be one node" in refusal(lattice={"kind": "graph", "edges": edges})
    assert built(edges, size=3)[0] == ["Bern", "OSLO", "Oslo"]


def test_the_nodes_of_a_grid_are_named_by_their_tuples():
    grid = networkx.grid_2d_graph(2, 2)
    couplings_by_edge = pandas.Series({edge: sum(edge[0]) + 2 * edge[1][0] for edge in reversed(list(grid.edges))})
    changes = {
        "model.coupling": couplings_by_edge,
        "observables": {"p": {"kind": "probability", "site": (1, 0), "state": 1}},
    }
    found = problem(changes, lattice={"kind": "graph", "edges": grid})
    assert found.process.lattice.labels == ("(0, 0)", "(0, 1)", "(1, 0)", "(1, 1)")
    assert couplings(found) == [0, 2, 3, 3]


def test_the_letter_of_a_dimacs_line_is_not_taken_for_a_node(tmp_path):
    rows = "e 0 1\ne 1 2\ne 3 0\n"
    with pytest.raises(InputError, match="DIMACS"):
        read(tmp_path, "p edge 4 3\n" + rows)
    assert read(tmp_path, "kind source target\n" + rows) == read(tmp_path, "0 1\n1 2\n3 0\n")
