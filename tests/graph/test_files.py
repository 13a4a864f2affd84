import bz2
import gzip
import lzma
import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from support.graphs import edges_named, edges_of, saved

from torchsketch.graph import GraphWarning, effective_resistance, read_graph

CSV = "source,target,weight\n1,2,4\n2,3,0.5\n"
SAME_GRAPH = {
    "a.csv": CSV.encode(),
    "bom.csv": CSV.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "utf16.txt": CSV.replace(",", "\t").encode("utf-16"),
    "german.csv": b"Mein Netz;;\nvon;nach;Leitwert\n1;2;4\n;;\n2;3;0,5\n",
    "columns.csv": b'weight,"To",From\n4,2,1\n"0.5",3,2',
    "a.gz": gzip.compress(CSV.encode(), mtime=0),
    "a.xz": lzma.compress(CSV.encode()),
    "a.bz2": bz2.compress(CSV.encode()),
    "snap.txt": b"# both ways\n1 2 4\n2 1 4\n2 2 9\n2  3 .5\n3 2 .5\n",
    "out.konect": b"% sym posweighted\n% 3 3 3\n1 2 1 10\n1 2 3 11\n2 3 0.5 12\n",
    "a.mtx": b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 4\n3 2 0.5\n",
    "a.graph": b"% weights\n3 2 11\n7 2 4\n\n7 1 4 3 0.5\n7 2 0.5\n",
    "a.gr": b"c roads\np sp 3 4\na 1 2 4\na 2 1 4\na 2 3 0.5\na 3 2 0.5\n",
}


@pytest.mark.parametrize("name", SAME_GRAPH)
def test_however_it_was_saved(tmp_path, name):
    g = read_graph(saved(tmp_path, name, SAME_GRAPH[name]))
    assert list(g.labels) == [1, 2, 3]
    assert (np.sort(g.edges).tolist(), g.weights.tolist()) == ([[0, 1], [1, 2]], [4, 0.5])


def test_text_labels_and_isolated_nodes(tmp_path):
    g = read_graph(saved(tmp_path, "a.csv", 'Flights\nfrom,to\n"Köln, DE",007\n007,New York\n'))
    assert (g.labels, g.num_edges) == (["Köln, DE", "007", "New York"], 2)
    assert read_graph(saved(tmp_path, "a.graph", "3 1\n3\n\n1\n")).edges.tolist() == [[0, 2]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "1 2 1\n2 3 -1\n", r"line 2: the weight -1 of edge \(2, 3\) is negative"),
        ("a.txt", "1 2 1\n2 3 nan\n3 4 1\n3 5 1\n", "line 2: the weight 'nan' is not finite"),
        ("a.txt", "1 2 x\n2 3 1\n3 4 1\n", "line 1: the weight 'x'"),
        ("a.txt", "1 2\n3\n4 5\n", "line 2: expected two nodes"),
        ("a.txt", "1\t2\t1,234\n", "line 1: the comma in '1,234' may mark thousands"),
        ("a.csv", "a,b\nKöln,c\n".encode("cp1252"), "line 2: it is not utf-8"),
        ("a.csv", "source,weight\na,1\nb,2\n", "line 1: the first two columns must be nodes"),
        ("a.txt", "# nothing\n", "no nodes or edges"),
        ("a.gz", gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
        ("a.gr", "p tw 2000000000 1\n1 2\n", "line 1: the number of nodes is '2000000000'"),
        ("a.gr", "p tw 3 2\n1 2\n", "promises 2 edges, but the file has 1"),
        ("a.gr", "p tw 3 1\n1 4\n", "line 2: a node is '4'"),
        ("a.graph", "3 1\n2\n3\n\n", "line 2: node 1 lists 2, but not the reverse"),
    ],
)
def test_errors_give_the_line_and_the_cause(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read_graph(saved(tmp_path, name, content))


@pytest.mark.filterwarnings("ignore::torchsketch.graph.GraphWarning")
@pytest.mark.parametrize(
    ("name", "nodes", "edges", "components"),
    [
        ("1138_bus.mtx", 1138, 1458, 1),
        ("out.opsahl-usairport", 1574, 17215, 2),
        ("facebook_combined.txt", 4039, 88234, 1),
        ("out.opsahl-powergrid", 4941, 6594, 1),
        ("CA-GrQc.txt", 5242, 14484, 355),
        ("PGPgiantcompo.graph", 10680, 24316, 1),
        ("4elt.graph", 15606, 45878, 1),
        ("deezer_edges.csv", 28281, 92752, 1),
        ("NY.gr.xz", 264346, 365050, 1),
        ("NE.gr.xz", 1524453, 1934010, 1),
    ],
)
def test_public_graphs_load_and_obey_fosters_theorem(data, name, nodes, edges, components):
    g = read_graph(data / "graphs" / name)
    assert (g.num_nodes, g.num_edges) == (nodes, edges)
    # Deezer fills in so much that its exact resistances take a minute.
    sketch = {"probes": 200, "seed": 0} if "deezer" in name else {}
    total = g.weights @ effective_resistance(g, **sketch)
    assert total == pytest.approx(nodes - components, rel=3e-3 if sketch else 1e-11)


TRIANGLE = "10-11 11-12 12-10"


@pytest.mark.parametrize(
    ("lines", "edges", "doubt"),
    [
        ("source,target,resistance / a,b,100", "a-b:0.01", None),
        ("# source target ohms / a b 4", "a-b:0.25", None),
        (",u,v / 0,10,11 / 1,11,12 / 2,12,10", TRIANGLE, None),
        (",0,1 / 0,10,11 / 1,11,12 / 2,12,10", TRIANGLE, None),
        (",who,whom / 0,a,b / 1,b,c", "a-b b-c", None),
        ('"u" "v" / "1" 10 11 / "2" 12 10 / "3" 11 12', TRIANGLE, "row numbers"),
        ("line,from_bus,to_bus / 1,10,11 / 2,11,12 / 3,12,10", TRIANGLE, "without 'line'; weight="),
        ("u,v,key,length / 1,2,0,5 / 2,3,0,7", "1-2:5 2-3:7", "in 'length', and without 'key'"),
        ("x,y,z / 1,2,5 / 2,3,7", "1-2:5 2-3:7", "'x', 'y' and the weights in 'z'; source="),
        ("source,target,cost,note / a,b,2,x / b,c,3,y", "a-b:2 b-c:3", "without 'note'"),
        (
            "source,target,year / a,b,1999 / b,c,2003",
            "a-b b-c",
            "all weights 1, and without 'year'",
        ),
        ("1 2 3 4 / 2 3 5 6", "1-2:3 2-3:5", "without 3"),
        ("source,target / #ai,ml / ml,py / py,#ai", "#ai-ml ml-py py-#ai", None),
        ("source,target / #ai,ml / ml,py", "#ai-ml ml-py", None),
        ("source,target / #ai,1 / 1,2 / 2,3", "1-2 2-3", "line 2 .* comments="),
        ("source,target / a,% / %,b / # c,d", "a-% %-b", "line 4 .* comments="),
        ("#a #b / #b #c", "#a-#b #b-#c", None),
        ("a b / #c d / b e", "a-b b-e", "line 2 .* comments="),
        ("1 2 / # 2 3 / 2 4 # a remark", "1-2 2-4", "line 2 .* comments="),
        ('# a "remark / #of a kind / 1 2 / % another / 2 3', "1-2 2-3", None),
        ("go from / from to / to be", "go-from from-to to-be", None),
        ("a,b / from,to / c,d", "a-b from-to c-d", "line 2 .* an edge; header="),
        ("from to / to be / be from", "from-to to-be be-from", "line 1 .* an edge"),
        ("source,target / source,a / a,target", "source-a a-target", "line 1 .* the header"),
        ("a b / b 1 / 1 2 / 2 3 / 3 4", "a-b b-1 1-2 2-3 3-4", None),
        ("u,v,length / u,a,2 / a,v,3", "u-a:2 a-v:3", None),
        ("a,b,cost / b,c,2 / c,a,3", "b-c:2 c-a:3", "line 1 .* the header"),
        ("0,1,1 / 1,0,1 / 1,1,0", "0-1 1-2 2-0", "adjacency matrix; format="),
        (",a,b,c / a,0,2,0 / b,2,0,3 / c,0,3,0", "a-b:2 b-c:3", None),
        ("1 2 3 / 2 3 1 / 3 1 2", "1-2:3 2-3:1 3-1:2", None),
        ("1,2.0 / 2,3.0 / 3,1.0", "1-2 2-3 3-1", None),
        ("1.1 1.10 / 1.10 007 / 007 7", "1.1-1.10 1.10-007 007-7", None),
        ("1.23457e+11 5 / 5 6", "123457000000-5 5-6", "lost digits"),
        ("Café a / a b / b Cafe\u0301", "Café-a a-b b-Café", None),
        ('"from"\t"to"\t"weight" / "a"\t"b"\t"2"', "a-b:2", None),
        ("0 1 {} / 1 2 {'weight': np.float64(2.5)}", "0-1 1-2:2.5", None),
        ("0 1 {'weight': 2, 'c': 1}", "0-1:2", "without 'c'"),
        ("1 2 4 / 2 1 2 / 2 3 1.5D+03", "1-2:3 2-3:1500", "not symmetric: 1 pairs .* and 1 listed"),
    ],
)
def test_what_a_table_means(kernels, tmp_path, lines, edges, doubt):
    path = saved(tmp_path, "a.txt", lines.replace(" / ", "\n"))
    with pytest.warns(GraphWarning, match=doubt) if doubt else nullcontext():
        assert edges_of(read_graph(path)) == edges_named(edges)


@pytest.mark.parametrize(
    ("lines", "options", "edges"),
    [
        ("u,v,key,length / 1,2,0,4", {"weight": "length", "resistances": True}, "1-2:0.25"),
        ("u,v,key,length / 1,2,0,4", {"weight": None}, "1-2"),
        ("u,v,resistance / 1,2,4", {"resistances": False}, "1-2:4"),
        ("5 x a b / 6 y b c", {"source": 2, "target": -1, "weight": 0}, "a-b:5 b-c:6"),
        ("who,whom / a,b", {"source": "whom", "target": "who"}, "a-b"),
        ("who,whom / a,b", {"header": True}, "a-b"),
        ("from,to / a,b", {"header": False}, "from-to a-b"),
        ("a b / #c d", {"comments": False}, "a-b #c-d"),
        ("a b / #c d", {"comments": True}, "a-b"),
        ("a;1:b;2", {"delimiter": ":"}, "a;1-b;2"),
        ("0,1,1 / 1,0,1 / 1,1,0", {"format": "edges"}, "0-1"),
        ("0 4 / 4 0", {"format": "matrix"}, "0-1:4"),
    ],
)
def test_an_argument_settles_each_doubt(tmp_path, lines, options, edges):
    g = read_graph(saved(tmp_path, "a.txt", lines.replace(" / ", "\n")), **options)
    assert edges_of(g) == edges_named(edges)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ("source,target,cost / a,b,1 / b,c,NA", {}, "line 3: the weight 'NA'"),
        ("a,b,NA / c,d,1 / d,e,2", {}, "line 1: the weight 'NA'"),
        (
            "u,v,w / 1,2,3",
            {"weight": "wieght"},
            "line 1: weight= is 'wieght', but the columns are 'u'",
        ),
        ("1 2 3", {"source": 0, "weight": 0}, "must be different"),
        ("p tw 2 1 / 1 2", {"source": 1}, "dimacs, which has no such columns"),
        ('a,b / "c,d / e,f', {}, "line 2: a quotation mark"),
        ("0 1 {'weight': 'heavy'}", {}, "line 1: the weight 'heavy'"),
        ("0 1 {'weight': open('f')}", {}, "line 1: expected plain attributes"),
        pytest.param(
            "1 2 / " + "x" * 10**5 + " 3" * 10**4 + " / 2 3 / 3 4", {}, "line 2: .*more$", id="long"
        ),
    ],
)
def test_a_refusal_is_short_and_names_the_file(tmp_path, lines, options, message):
    path = saved(tmp_path, "a.txt", lines.replace(" / ", "\n"))
    with pytest.raises(ValueError, match=message) as caught:
        read_graph(path, **options)
    assert len(str(caught.value).removeprefix(f"{path}: ")) < 200


def test_the_graph_carries_the_decision(tmp_path):
    g = read_graph(saved(tmp_path, "a.csv", "Title\n,to,from,ohms\n0,a,b,2\n1,c,c,1\n"))
    for reading in (g.with_weights([3.0]).reading, pickle.loads(pickle.dumps(g)).reading):
        assert (reading.source, reading.target, reading.weight) == ("from", "to", "ohms")
        assert (reading.ignored, reading.skipped_rows, reading.self_loops) == ((0,), 2, 1)
        assert (reading.nodes, reading.edges, reading.components) == (3, 1, 2)
        assert reading.resistances


@pytest.mark.sanitize
@pytest.mark.parametrize(
    "last",
    [
        *(
            "1 2 3",
            "\n 5\t6  0.25 \n",
            "7.0 8.00e+00 1e-30",
            "9 1 0.1234567890123456789",
            "-4 2 1E3",
        ),
        *(
            "007 7 1",
            "1.5 1.50 1",
            "x 1 1",
            "1e3 2 1",
            "1 2 1,5",
            "123456789012345678 1 1",
            "-0 1 1",
        ),
        *("1 2", "1 2 3 4", "1 2 -3", "1 2 1e999", "1 2 3x", "# 1 2", "1 2 +3", "2 1 9"),
    ],
)
def test_a_long_list_reads_as_it_would_without_the_extension(tmp_path, rng, monkeypatch, last):
    rows = "".join(f"{a} {b} {w}\n" for a, b, w in rng.integers(10, 60, (400, 3)))
    path = saved(tmp_path, "a.txt", f"from to weight\n{rows}{last}")

    def outcome():
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            try:
                g = read_graph(path)
            except ValueError as error:
                return str(error)
        return (
            g.labels,
            g.edges.tolist(),
            g.weights.tolist(),
            g.reading,
            [str(x.message) for x in notes],
        )

    found = outcome()
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "off")
    assert found == outcome()


@pytest.mark.sanitize
def test_a_list_of_several_megabytes_against_loadtxt(tmp_path, rng):
    rows = np.c_[np.sort(rng.integers(0, 900, (150_000, 2))) * 7, rng.random(150_000)]
    text = "".join(f"{a:.0f},{b:.0f},{w!r}\n" + "\n" * (w < 0.01) for a, b, w in rows.tolist())
    g, (a, b, w) = (
        read_graph(saved(tmp_path, "a.csv", text)),
        np.loadtxt(tmp_path / "a.csv", delimiter=",").T,
    )
    expected = np.zeros((6300, 6300))
    np.add.at(expected, (a.astype(int), b.astype(int)), w * (a != b))
    assert g.num_edges == np.count_nonzero(expected)
    assert (g.weights == expected[tuple(np.array(g.labels)[g.edges].T)]).all()
