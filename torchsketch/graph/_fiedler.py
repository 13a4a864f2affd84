"""The second smallest eigenvalue of a Laplacian, and its eigenvector."""

from __future__ import annotations

import math
import warnings

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph._circuit import TOLERANCE, Circuit
from torchsketch.graph._route import Route, problem_of, seconds_of
from torchsketch.graph.structure import adjacency, potential_differences

# Up to this many nodes, the dense L^+ is cheaper than Lanczos's method.
_MOST_DENSE_NODES = 100
# Lanczos's method takes about this many solves, or thousands if eigenvalues cluster at lambda_2.
_LANCZOS_SOLVES = 200
# LOBPCG's most steps, and the residual over lambda_2 that it must reach.
_MOST_STEPS, _RESIDUAL = 3000, 1e-7


def _by_lobpcg(circuit: Circuit) -> tuple[float, HostArray] | None:
    """Return the eigenpair by LOBPCG, which applies the preconditioner only once in each step."""
    from scipy.sparse.linalg import lobpcg

    solving = seconds_of(Route.CONJUGATE_GRADIENTS, problem_of(circuit.topology, _LANCZOS_SOLVES))
    circuit.expect(
        solving, "2 / R, for a resistance R by eps=, is an upper bound that comes sooner"
    )
    topology, solver = circuit.topology, circuit.solver(False)
    W, centred = adjacency(topology.size, topology.links, circuit.weights), topology.centred
    degrees = W.sum(axis=1)[:, None]

    def laplacian(X: HostArray) -> HostArray:
        return degrees * X - W @ X

    def quotient(X: HostArray) -> float:
        differences = potential_differences(X[:, 0], topology.links)
        return float(circuit.weights @ differences**2 / (X[:, 0] @ X[:, 0]))

    X = circuit.solve(np.random.default_rng(0).standard_normal((topology.size, 1)))
    for share in (1e-2, _RESIDUAL / 2):  # The first finds the scale of the second.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of too few steps, which is judged below
            _, X = lobpcg(
                laplacian,
                X,
                M=lambda R: centred(solver.solve(centred(R), 0)),
                tol=share * quotient(X),
                maxiter=_MOST_STEPS,
                largest=False,
            )
        X = centred(X)
    x = X / np.linalg.norm(X)
    value = quotient(x)
    is_converged = np.linalg.norm(laplacian(x) - value * x) <= _RESIDUAL * value
    return (value, x[:, 0]) if is_converged else None


def fiedler(circuit: Circuit) -> tuple[float, HostArray]:
    from scipy.sparse.linalg import LinearOperator, eigsh

    size = circuit.topology.size
    if len(circuit.topology.component_sizes) > 1 or size < 2:
        return 0.0, np.zeros(size)
    if circuit.without_shorts(circuit.topology.links)[0].topology.size < 2:
        return math.inf, np.zeros(size)
    if size <= _MOST_DENSE_NODES:
        values, vectors = np.linalg.eigh(circuit.solve(np.eye(size)))
    elif not circuit.solves_directly(_LANCZOS_SOLVES) and (eigenpair := _by_lobpcg(circuit)):
        return eigenpair
    else:
        inverse = LinearOperator(
            (size, size), lambda x: circuit.solve(x.reshape(-1, 1), _LANCZOS_SOLVES), dtype=float
        )
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(inverse, 1, v0=start, tol=TOLERANCE)
    return float(1 / values[-1]), vectors[:, -1]
