"""Graphs that other programs write come back the same; archives, limits and unread formats."""

import bz2
import csv
import gzip
import io
import pickle
import subprocess
import sys
import tarfile
import zipfile

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support.graphs import connected, edges_named, edges_of, saved

from torchsketch.graph import GraphWarning, read_graph

AWKWARD = [
    "#ai",
    "%x",
    "//c",
    "from",
    "to",
    "007",
    "7",
    "1.0e",
    "NA",
    "Köln, DE",
    "a;b",
    "a|b",
    'say "hi"',
]
AWKWARD += ["New York", "it's", "=1+1", "{x}", "p", "ß", "東京", "a\tb", "two\nlines", "-", "<&>"]


def random_graph(seed, labels):
    rng = np.random.default_rng(seed)
    names, G = [labels[k] for k in rng.permutation(len(labels))], nx.Graph()
    for a, b in rng.permutation(connected(rng, len(names), 2 * len(names))).tolist():
        if a != b:
            G.add_edge(names[a], names[b], weight=float(10 ** rng.uniform(-5, 5)))
    return G


def assert_same(g, G, is_weighted=True):
    weights = {
        frozenset(map(str, (a, b))): w if is_weighted else 1 for a, b, w in G.edges(data="weight")
    }
    assert edges_of(g) == weights
    assert g.num_nodes == len(G)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "gb18030"]
)
@pytest.mark.parametrize("dialect", csv.list_dialects())
def test_the_csv_module(tmp_path, dialect, encoding):
    for seed, quoting in enumerate([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC] * 2):
        G, width = random_graph(seed, AWKWARD), 2 + seed % 2
        rows = [("source", "target", "weight"), *G.edges(data="weight")]
        with open(tmp_path / "a", "w", encoding=encoding, newline="") as file:
            csv.writer(file, dialect, quoting=quoting).writerows(x[:width] for x in rows)
        assert_same(
            read_graph(tmp_path / "a", encoding=encoding if "utf" not in encoding else None),
            G,
            width == 3,
        )


@pytest.mark.parametrize(
    "labels",
    [AWKWARD, list(range(5, 90)), [float(x) for x in range(90)]],
    ids=["text", "int", "float"],
)
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"sep": "|"}], ids=str
)
def test_pandas(tmp_path, labels, index, options):
    pytest.importorskip("pandas", exc_type=ImportError)
    for seed, name in enumerate(["a.csv", "a.csv.zip", "a.csv.tar.gz", "a.csv.xz"]):
        G = random_graph(seed, labels)
        nx.to_pandas_edgelist(G).to_csv(tmp_path / name, index=index, **options)
        expected = G if labels is AWKWARD else nx.relabel_nodes(G, int)
        assert_same(read_graph(tmp_path / name), expected)
    nx.to_pandas_adjacency(expected).to_csv(tmp_path / "matrix.csv", **options)
    assert_same(read_graph(tmp_path / "matrix.csv"), expected)


ONE_LINE = [x for x in AWKWARD if not set(x) & set('"\t\n')]
WORDS = [x for x in ONE_LINE if x[0] not in "#%/" and " " not in x]
BY_NETWORKX = {
    "edgelist": (nx.write_edgelist, WORDS),
    "weighted": (nx.write_weighted_edgelist, WORDS),
    "commas": (lambda G, path: nx.write_edgelist(G, path, delimiter=","), WORDS),
    "graphml": (nx.write_graphml, AWKWARD),
    "gexf": (nx.write_gexf, AWKWARD),
    "gml": (nx.write_gml, AWKWARD),
    "net": (nx.write_pajek, ONE_LINE),
}


@pytest.mark.parametrize("name", BY_NETWORKX)
def test_networkx(tmp_path, name):
    write, labels = BY_NETWORKX[name]
    for seed in range(6):
        G = random_graph(seed, labels if seed else list(range(60)))
        write(G, path := str(tmp_path / ("a.gz" if seed % 2 else "a")))
        assert_same(read_graph(path), G)


def _struct(path, A):
    scipy.io.savemat(path, {"Problem": {"name": "a", "A": A}}, do_compression=True)


MATRIX_WRITERS = {
    "sparse.mtx": (scipy.io.mmwrite, 1),
    "dense.mtx": (lambda path, A: scipy.io.mmwrite(path, A.toarray()), 1),
    "general.mtx": (lambda path, A: scipy.io.mmwrite(path, A.toarray(), symmetry="general"), 1),
    "sparse.npz": (scipy.sparse.save_npz, 0),
    "dense.npz": (lambda path, A: np.savez_compressed(path, A.toarray()), 0),
    "dense.npy": (lambda path, A: np.save(path, A.toarray()), 0),
    "sparse.mat": (lambda path, A: scipy.io.savemat(path, {"W": A, "n": 30}), 1),
    "suitesparse.mat": (_struct, 1),
    "edges.npy": (lambda path, A: np.save(path, np.transpose(scipy.sparse.find(A))), 0),
    "edges.txt": (lambda path, A: np.savetxt(path, np.transpose(scipy.sparse.find(A))), 0),
    "header.csv": (
        lambda path, A: np.savetxt(
            path, np.transpose(scipy.sparse.find(A)[::-1]), delimiter=",", header="weight,to,from"
        ),
        0,
    ),
}


@pytest.mark.parametrize("name", MATRIX_WRITERS)
def test_scipy_and_numpy(tmp_path, name):
    (write, first), G = MATRIX_WRITERS[name], random_graph(0, list(range(30)))
    write(str(tmp_path / name), nx.to_scipy_sparse_array(G, range(30)))
    found = edges_of(read_graph(tmp_path / name))
    assert found == pytest.approx(
        {frozenset((str(a + first), str(b + first))): w for a, b, w in G.edges(data="weight")},
        rel=1e-15,
    )


def tar(**members):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, text in members.items():
            (member := tarfile.TarInfo(name)).size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return data.getvalue()


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


def npy(x):
    np.save(data := io.BytesIO(), x)
    return data.getvalue()


MTX = "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 4\n3 2 1\n"
RASTER = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -1\n1 3\n-1\n5\n"
ARCHIVES = {
    "konect": bz2.compress(
        tar(**{"a/README.a": "x", "a/ent.a.name": "x", "a/out.a": "% sym\n1 2 4 99\n2 3 1 99"})
    ),
    "suitesparse": gzip.compress(tar(**{"a/a_b.mtx": "x", "a/a.mtx": MTX})),
    "metis": zipped(**{"ring.graph": "3 2 1\n2 4\n1 4 3 1\n2 1\n", "README": "x"}),
    "pajek": b"% by hand\n*Network n\n*Vertices 3\n*Edges\n1 2 4\n*Arcs\n2 3\n3 2\n",
    "gml": b'Creator "x"\ngraph\n[ node [id 1] node [id 2] node [id 3] '
    b"edge [source 1 target 2 value 4] edge [source 2 target 3]]",
}


@pytest.mark.filterwarnings("ignore:.*not symmetric")
@pytest.mark.parametrize("name", ARCHIVES)
def test_as_collections_publish_them(tmp_path, name):
    assert edges_of(read_graph(saved(tmp_path, "a", ARCHIVES[name]))) == edges_named("1-2:4 2-3")


def test_a_raster(tmp_path):
    g = read_graph(path := saved(tmp_path, "a.asc", RASTER))
    assert (g.edges.tolist(), g.weights.tolist(), g.labels[3]) == ([[0, 1], [1, 3]], [2, 4], (1, 1))
    assert read_graph(path, resistances=True, neighbors=8).weights == pytest.approx(
        [2 / 3, 4 / 15, 3 / 5]
    )


def test_a_small_square_of_numbers_is_in_doubt(tmp_path):
    with pytest.warns(GraphWarning, match="as a list of edges"):
        g = read_graph(saved(tmp_path, "a.npy", npy([[0, 1, 4], [1, 2, 1], [2, 3, 1]])))
    assert edges_of(g) == edges_named("0-1:4 1-2 2-3")


REFUSED = {
    "pickled objects": npy(np.array([{}, {}], object)),
    "a pickle, which is not read": pickle.dumps([]),
    "too small for an array": npy(np.ones((9, 9))).replace(b"(9, 9)", b"(99,9)"),
    "Parquet": b"PAR1\x15\x04",
    "Zstandard": b"\x28\xb5\x2f\xfd",
    "JSON": '{"nodes": []}',
    "DOT": "digraph G {\n a -> b\n}",
    "damaged .*(negative seek|Invalid|Bad)": zipped(a="1 2")[:-6] + b"\xff\0\0\0\0\0",
    "a workbook": zipped(**{"[Content_Types].xml": "", "xl/a": ""}),
    "an archive of 'a.csv', 'b.csv'": tar(**{"a.csv": "1 2", "b.csv": "1 2"}),
    "line 2: Pajek's '\\*Edgeslist'": "*Vertices 3\n*Edgeslist\n1 2 3\n",
    "line 3: the weight '1,5'": "*Vertices 3\n*Edges\n1 2 1,5\n",
    "line 3: the weight 'nan'": "*Vertices 3\n*Edges\n1 2 nan\n",
    "XML entities": '<!DOCTYPE a [<!ENTITY b "c">]><graphml ></graphml>',
    "not valid GraphML": "<graphml ><graph>",
    "too deeply|not valid GML": "graph [" + " a [" * 5000,
    "promises 2x2 cells": RASTER + "7",
    "line 9: the cell -5": RASTER.replace("\n5", "\n-5"),
    "line 4: the entry '1,5'": MTX.replace("2 1\n", "2 1,5\n"),
    "zero byte": b"1 2\n3\0 4\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_named(tmp_path, message):
    with pytest.raises(ValueError, match=message):
        read_graph(saved(tmp_path, "a", REFUSED[message]))


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ValueError, match="GML, which needs networkx"):
        read_graph(saved(tmp_path, "a", ARCHIVES["gml"]))


@pytest.mark.parametrize(
    ("limit", "enough"), [("max_bytes", 400), ("max_line_bytes", 3), ("max_nesting", 2)]
)
def test_each_limit_names_the_argument_that_raises_it(tmp_path, limit, enough):
    path = saved(tmp_path, "a", gzip.compress(bz2.compress(b"1 2\n" * 100)))
    assert read_graph(path, **{limit: enough}).weights.tolist() == [100]
    with pytest.raises(ValueError, match=f"raise {limit}="):
        read_graph(path, **{limit: enough - 1})


@pytest.mark.parametrize("name", ["sparse.npz", "dense.npz", "suitesparse.mat"])
def test_the_limit_holds_inside_binary_files(tmp_path, name):
    MATRIX_WRITERS[name][0](tmp_path / name, scipy.sparse.csr_array(np.ones((200, 200))))
    with pytest.raises(ValueError, match="max_bytes"):
        read_graph(tmp_path / name, max_bytes=100_000)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_small_file_of_eight_gigabytes_is_refused_under_a_memory_cap(tmp_path):
    path = saved(tmp_path, "a.bz2", bz2.compress(b"\n" * 2**25) * 256)
    command = f"ulimit -v 4000000; exec {sys.executable} -m torchsketch resistance {path}"
    done = subprocess.run(["sh", "-c", command], capture_output=True, text=True)
    assert (done.returncode, done.stderr.endswith("raise --max-bytes\n")) == (1, True)
