"""`torchsketch bench`, as a user runs it."""

import csv
import json
import shutil
import signal
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support.processes import start_interruptible

from torchsketch.bench import _advice, _contenders, _model_jobs, _timing
from torchsketch.bench._cases import TASKS
from torchsketch.bench._derived import derived_seconds
from torchsketch.bench._matrix_file import read_matrix
from torchsketch.bench._plot import Point
from torchsketch.bench._results import read_results
from torchsketch.cli import _bench, main

STORED = Path(__file__).with_name("results-v1.json")


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Other tests run beside these, so every timing is taken as reliable."""
    monkeypatch.setattr(_timing, "share_of_cores", lambda threads: 1.0)
    monkeypatch.setattr(_timing, "wait_for_own_threads", lambda: None)
    monkeypatch.setattr(_timing, "_MOST_DRIFT", np.inf)

    def run(*arguments):
        assert main(["bench", "--seconds", "0", "--out", str(tmp_path), *map(str, arguments)]) == 0
        return read_results(tmp_path)

    return run


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= dict(attributes).keys()

    def handle_data(self, data):
        self.text += data


def test_the_quick_run(bench, tmp_path, capsys):
    results = bench("--quick")
    assert results.complete
    assert {row.task for row in results.rows} == set(TASKS)
    assert {row.reason for row in results.rows} <= {
        None,
        "numpy has no gradients",
        "cupy has no gradients",
    }
    printed = capsys.readouterr().out
    assert all(reason and reason in printed for reason in results.absent.values())
    for row in (x for x in results.rows if x.kernel):
        peer = next(
            x
            for x in results.rows
            if (x.case, x.platform, x.contender) == (row.case, row.platform, row.peer)
        )
        assert row.ratio == peer.seconds / row.seconds
        assert row.samples >= 2
        if row.task == "low-rank" and row.sketched:
            sigma = np.geomspace(1, 1e-6, row.columns)
            best = np.linalg.norm(sigma[row.rank :]) / np.linalg.norm(sigma)
            assert 0.999 * best < row.error < 5 * best
        else:
            assert row.error < (
                0.4 if "probes" in row.contender else 1e-2 if row.dtype == "float32" else 1e-10
            )
    with open(tmp_path / "results.csv", newline="") as file:
        assert [x["contender"] for x in csv.DictReader(file)] == [x.contender for x in results.rows]
    page = Page(tmp_path / "report.html")
    assert page.text.index("What to use on this machine") < page.text.index("hardware")
    assert all(sentence in page.text for sentence in _advice.advice(results))
    assert page.tags.count("svg") == 7
    assert not {"src", "href"} & page.attributes


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a call's peak memory")
def test_chosen_cases_and_their_memory(bench):
    options = "--tasks pinv --shapes 9x7 --batches 3,20000 --dtypes float64 --ranks half"
    rows = bench(*options.split(), "--devices", "numpy").rows
    assert [row.case for row in rows[::2]] == [f"pinv {b} x 9x7 rank 3 float64" for b in (3, 20000)]
    assert 0.9 < rows[2].peak_bytes / (20000 * 63 * 8) < 1.3


def test_a_wrong_peer_is_not_the_yardstick(bench):
    rows = bench(
        *["--tasks", "lstsq", "--shapes", "8x6", "--ranks", "2", "--devices", "torch-cpu"]
    ).rows
    assert rows[2].error is None or rows[2].error > 1
    assert rows[0].peer == "torch.linalg.lstsq"


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_errors_of_decompositions_ignore_signs_and_free_choices(bench, dtype):
    tasks = "svd,eigh,qr,null-vector,nearest-orthogonal"
    options = f"--tasks {tasks} --shapes 5x5,3x6 --batches 70 --ranks half,full --dtypes {dtype}"
    rows = bench(*options.split(), "--devices", "torch-cpu").rows
    assert {x.reason for x in rows} == {None, "eigh needs square matrices"}
    assert all(x.error < 1e-13 for x in rows if x.status == "ok")


def test_a_busy_machine_is_marked_everywhere(bench, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(_timing, "share_of_cores", lambda threads: 0.5)
    results = bench("--tasks", "pinv", "--shapes", "3x3", "--devices", "numpy")
    assert all("busy" in row.unreliable for row in results.rows)
    assert [x[:24] for x in _advice.advice(results)] == ["WARNING: 2 of 2 timings "]
    for text in (capsys.readouterr().out, Page(tmp_path / "report.html").text):
        assert all(x in text for x in ("WARNING", "x?", "? unreliable: the machine was busy"))
    assert "busy" in (tmp_path / "results.csv").read_text()
    assert main(["bench", "compare", str(tmp_path)]) == 0
    assert "x?)" in capsys.readouterr().out


def test_one_file_for_a_gpu(bench, monkeypatch, tmp_path):
    """The CPU stands in, on one of the jobs."""
    assert [*derived_seconds()] == [job.name for job in _model_jobs.JOBS]
    job = "pinv of 1,000,000 of 3x3, backward"
    monkeypatch.setattr(_bench, "derived_seconds", lambda: [job])
    results = bench("--gpu", "--tasks", "qr", "--shapes", "3x3", "--devices", "torch-cpu")
    assert (results.healthy, "agrees with the portable path" in results.doctor) == (True, True)
    *cases, last = results.rows
    assert [x.contender for x in cases] == ["torchsketch.qr", "torch.linalg.qr"]
    assert (last.case, last.derived_seconds, last.seconds > 0) == (
        job,
        derived_seconds()[job],
        True,
    )
    text = Page(tmp_path / "report.html").text
    assert all(x in text for x in ("derived for an A100", "CUDA kernels"))


def test_a_failed_check_fails_the_run_but_keeps_the_file(bench, monkeypatch, tmp_path):
    monkeypatch.setattr(_bench, "derived_seconds", list)
    monkeypatch.setattr(_bench, "examine", lambda say: bool(say("<b>FAILED")))
    monkeypatch.chdir(tmp_path)
    assert main(["bench", "--gpu", "--shapes=2x2", "--devices=numpy", "--seconds=0"]) == 1
    page = Page(tmp_path / "torchsketch-gpu" / "report.html")
    assert all(x in page.text for x in ("doctor FAILED", "<b>FAILED"))


def test_failures_are_recorded_and_the_run_goes_on(bench, monkeypatch):
    def broken(A):
        raise {2: RuntimeError("planted"), 3: MemoryError()}[A.shape[-1]]

    monkeypatch.setattr(_contenders, "pinv", broken)
    shapes = "2x2,9999999x9999999,3x3"
    rows = bench("--tasks", "pinv", "--shapes", shapes, "--devices", "numpy").rows
    assert [row.status for row in rows] == ["failed", "ok", "out of memory", "out of memory", "ok"]
    assert rows[0].reason == "RuntimeError: planted"


@pytest.mark.parametrize(("interruption", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_run_keeps_its_rows(tmp_path, interruption, code):
    command = [
        sys.executable,
        "-um",
        "torchsketch",
        "bench",
        "--devices",
        "numpy",
        "--out",
        tmp_path,
    ]
    with start_interruptible(command, stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if "numpy.linalg.pinv" in line)
        process.send_signal(interruption)
        assert process.wait(60) == code
    results = read_results(tmp_path)
    assert (len(results.rows) >= 2, results.complete) == (True, False)
    assert "did not finish" in Page(tmp_path / "report.html").text


def test_names_of_files_stay_text(bench, tmp_path, rng, capsys):
    matrix, graph = tmp_path / "=<img src=x onerror=f()>&{x}\x1b.npy", tmp_path / '"><script>.txt'
    np.save(matrix, rng.standard_normal((12, 4)))
    graph.write_text("a b 2\nb c 1\nc a 1\nd e 5\ne e 1\n")
    rows = bench("--matrix", matrix, "--graph", graph, "--devices", "numpy").rows
    assert {row.source for row in rows} == {matrix.name, graph.name}
    assert all(x.error < 1e-12 for x in rows if x.status == "ok" and not x.sketched)
    assert main(["bench", "compare", str(tmp_path), str(STORED), "--out", str(tmp_path)]) == 0
    for page in (Page(tmp_path / "report.html"), Page(tmp_path / "comparison.html")):
        assert not {"img", "script"} & set(page.tags)
        assert graph.name in page.text
    assert ",'=<img" in (tmp_path / "results.csv").read_text()
    assert "\x1b" not in capsys.readouterr().out


def test_an_earlier_run_is_kept(bench, tmp_path):
    shutil.copy(STORED, tmp_path / "results.json")
    bench("--shapes", "2x2", "--devices", "numpy")
    assert (tmp_path / "earlier-1" / "results.json").read_bytes() == STORED.read_bytes()


def test_version_1_opens_whole(capsys):
    assert json.loads(read_results(STORED).to_json()) == json.loads(STORED.read_text())
    assert main(["bench", "compare", str(STORED)]) == 0
    assert "pinv 16 x 4x3 float32" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade torchsketch"),
        ("torchsketch-bench", "other", "not written by"),
        ('"batch": 16', '"batch": "<b>"', "'batch' of row 1 cannot be '<b>'"),
        ('"batch": 16', '"batch": NaN', "cannot be nan"),
        ('"kernel"', '"colonel"', "row 1 has no 'kernel'"),
        ("]", "", "not a whole JSON file"),
    ],
)
def test_damaged_results_are_named(tmp_path, capsys, old, new, message):
    (tmp_path / "results.json").write_text(STORED.read_text().replace(old, new))
    assert main(["bench", "compare", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--shapes 3by4", "'3by4' is not a shape"),
        ("--batches 0", "not a positive number"),
        ("--devices gpu", "torch-cuda"),
        ("--devices torch-cuda:99", "none of the devices"),
        ("--shapes 3x4 --ranks 4", "a 3x4 matrix has less"),
        ("--matrix absent.npy", "absent.npy"),
        ("--sweep --tasks backward", "select no case"),
    ],
)
def test_bad_options_are_named(capsys, arguments, message):
    with pytest.raises(SystemExit) as raised:
        sys.exit(main(["bench", *arguments.split()]))
    assert raised.value.code
    assert message in capsys.readouterr().err


def test_where_sketching_stops_paying():
    def verdict(*gains):
        return _advice.verdict([Point(4**k, gain, "") for k, gain in enumerate(gains)])

    assert verdict(8, 2, 0.5).endswith("near rank 8")
    assert "still pays at rank 4" in verdict(8, 2)
    assert "does not pay" in verdict(0.9, 0.5)


MATRIX = np.array([[1.5, 0], [-2e-3, 4], [0, 6]])
WRITERS = {
    "a.npy": lambda path: np.save(path, MATRIX),
    "a.npz": lambda path: np.savez(path, MATRIX),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(MATRIX)),
    "a.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.csr_array(MATRIX)),
    "a.txt.gz": lambda path: np.savetxt(path, MATRIX),
    "a.csv": lambda path: path.write_text("Fit\r\nx;y\r\n1,5;0\r\n\r\n-2e-3;4\r\n0;6", "utf-16"),
    "a.mat": lambda path: scipy.io.savemat(path, {"X": MATRIX}),
    "index.csv": lambda path: path.write_text(",0,1\n0,1.5,0\n1,-2e-3,4\n2,0,6"),
    "names.csv": lambda path: path.write_text("Fit\n,x,y\na,1.5,0\nb,-2e-3,4\nc,0,6"),
    "fortran.mtx": lambda path: path.write_text(
        "\n%%MatrixMarket matrix array real general\n3 2\n0.15D+01\n-2d-3\n0\n0\n4\n6\n"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_matrix_files(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read_matrix(tmp_path / name), MATRIX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,x\n", "line 2: 'x' is not a finite number"),
        ("1 2\n3\n", "line 2: it has 1 entries"),
        ("nan nan\n3 4\n", "line 1: 'nan'"),
        ("# a note\n#DIV/0!,2\n3,4\n", "line 2: '#DIV/0!'"),
        ("1e999 2\n", "is not finite"),
        ("", "no matrix"),
        ("1,250\t2\n3\t4\n", "line 1: the comma in '1,250' may mark thousands"),
        ("0,1\n1.5,2.0\n", "line 1: it may be a header"),
        ("%%MatrixMarket matrix coordinate real general\n999999999 999999999 0\n", "GB"),
    ],
)
def test_bad_matrix_files(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises((ValueError, MemoryError), match=message):
        read_matrix(tmp_path / "a")


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_half_a_matrix_is_mirrored(tmp_path, rng, symmetry, form):
    X = rng.integers(-9, 9, (4, 4)) + 1j * rng.integers(-9, 9, (4, 4))
    A = {"symmetric": X + X.T, "skew-symmetric": X - X.T, "hermitian": X + X.T.conj()}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", form(A), symmetry=symmetry)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mtx"), A)
