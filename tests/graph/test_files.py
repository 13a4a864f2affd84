import bz2
import gzip
import lzma
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

from torchsketch.bench._inputs import grid
from torchsketch.cli import main
from torchsketch.graph import effective_resistance, read_graph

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


def saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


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


def test_the_command(tmp_path, capsys):
    path = str(saved(tmp_path, "a.csv", "from,to,weight\n=1+1,b,4\nb,c,0.5\nx,y,1\n"))
    assert main(["resistance", path]) == 0
    assert capsys.readouterr().out == "source,target,resistance\n'=1+1,b,0.25\nb,c,2.0\nx,y,1.0\n"
    pairs, out = str(saved(tmp_path, "pairs.txt", "c =1+1\nb x\n")), tmp_path / "out.csv"
    assert main(["resistance", path, "--pairs", pairs, "--eps", "0.1", "-o", str(out)]) == 0
    assert_allclose(np.loadtxt(out, delimiter=",", skiprows=1, usecols=2), [2.25, np.inf], rtol=0.1)
    for arguments, message in [
        (
            ["--pairs", str(saved(tmp_path, "bad.txt", "b q\n"))],
            "line 1: the graph has no node 'q'",
        ),
        (["-o", path], "would overwrite the input"),
        (["--device", "tpu"], "choose cpu, cuda"),
    ]:
        assert main(["resistance", path, *arguments]) == 1
        assert message in capsys.readouterr().err


def test_ctrl_c_leaves_the_old_output_and_nothing_else(tmp_path):
    np.savetxt(tmp_path / "mesh.txt", grid(45, 45, 45), "%d")
    out = saved(tmp_path, "out.csv", "old")
    command = [sys.executable, "-m", "torchsketch", "resistance", tmp_path / "mesh.txt", "-o", out]
    with subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while len(list(tmp_path.iterdir())) < 3 and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert sorted(x.name for x in tmp_path.iterdir()) == ["mesh.txt", "out.csv"]
    assert out.read_text() == "old"
