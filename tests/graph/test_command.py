"""`torchsketch resistance`."""

import signal
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.graphs import saved
from support.processes import start_interruptible

from torchsketch.bench._inputs import grid
from torchsketch.cli import main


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
    with start_interruptible(command) as process:
        while len(list(tmp_path.iterdir())) < 3 and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert sorted(x.name for x in tmp_path.iterdir()) == ["mesh.txt", "out.csv"]
    assert out.read_text() == "old"


def test_it_says_what_it_read_in_one_line(tmp_path, capsys):
    path = str(
        saved(tmp_path, "a.csv", "# lines\nid,a,b,ohm,kv\n7,1,2,4,1\n8,2,3,2,1\n9,5,6,1,1\n")
    )
    assert main(["resistance", path, "--source", "a", "--target", "2", "--weight", "ohm"]) == 0
    out, error = capsys.readouterr()
    assert out.split() == ["source,target,resistance", "1,2,4.0", "2,3,2.0", "5,6,1.0"]
    assert error == (
        "a.csv: format edges, split at ','; nodes from 'a' and 'b'; resistances from 'ohm'; "
        "ignored 'id', 'kv'; 5 nodes, 3 edges, 2 components; 2 rows skipped\n"
    )
    assert main(["resistance", path]) == 0
    assert "--source, --target and --weight can choose, or --weight none" in capsys.readouterr().err


@pytest.mark.parametrize("nodes", ["#a\nCafé, DE\nc\n#a\n", 'node\n#a\n"Cafe\u0301, DE";c\n'])
def test_all_pairs_among_some_nodes(tmp_path, capsys, nodes):
    path = saved(tmp_path, "a.tsv", "from\tto\nb\t#a\nb\tCafé, DE\nb\tc\n")
    assert main(["resistance", str(path), "--nodes", str(saved(tmp_path, "n.txt", nodes))]) == 0
    rows = ['#a,"Café, DE",2.0', "#a,c,2.0", '"Café, DE",c,2.0']
    assert capsys.readouterr().out.splitlines()[1:] == rows
