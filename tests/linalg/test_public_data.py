"""NIST's certified regressions, and matrices of the Harwell-Boeing collection."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from support.matrices import gaussian, tolerance, truncated_pinv, worst_error

from torchsketch import lstsq


def digits(x, certified):
    return min(-np.log10(np.max(np.abs(x / certified - 1)) + 1e-300), 15)


@pytest.mark.parametrize("name", ["Norris", "Longley", "Filip", "Wampler1"])
def test_nist_is_within_a_digit_of_lapack_qr(library, data, name):
    lines = (data / "lstsq" / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[30:60]]
    certified = np.array([float(r[1]) for r in rows if r and r[0][0] == "B" and r[0][1:].isdigit()])
    table = np.loadtxt(lines[60:])
    y, x = table[:, 0], table[:, 1:]
    A = x ** np.arange(len(certified)) if x.shape[1] == 1 else np.c_[np.ones(len(y)), x]
    by_qr = scipy.linalg.lapack.dgels(A, y)[1][: len(certified)]
    fit = library.call(lstsq, A, y, equilibrate=True)
    assert fit.rank == len(certified)
    assert digits(fit.solution, certified) >= digits(by_qr, certified) - 1


@pytest.mark.parametrize(
    ("name", "rank", "condition"),
    [
        ("illc1033.mtx.gz", 320, 2e4),
        ("well1850.mtx.gz", 712, 2e2),
        ("ash219.mtx", 85, 4),
        ("gent113.mtx", 107, 3e2),
        ("west0479.mtx", 479, 4e11),
    ],
)
def test_harwell_boeing(library, data, rng, name, rank, condition):
    path = data / "lstsq" / name
    A = scipy.io.mmread(path).toarray().astype(float)
    given = path.with_name(name.replace(".mtx", "_rhs1.mtx"))
    b = scipy.io.mmread(given) if given.exists() else gaussian(rng, (len(A), 1))
    fit = library.call(lstsq, A, b)
    assert fit.rank == rank
    assert worst_error(fit.solution, truncated_pinv(A, rank) @ b) <= tolerance(float, condition)
