"""The Laplacian's pseudoinverse, and what follows from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchsketch._core import (
    ArrayOut,
    backend_of,
    floating_arrays,
    identity,
    on_own_device,
    require_memory,
)
from torchsketch.backends import untraced
from torchsketch.formulas import Operator
from torchsketch.graph._potentials import Factored
from torchsketch.graph._primitives import answer_for
from torchsketch.graph._quantities import (
    CONNECTIVITY,
    DIAGONAL,
    FARNESS,
    KIRCHHOFF_INDEX,
    KIRCHHOFF_INDICES,
)
from torchsketch.graph._resistance import effective_resistance, sketch_of
from torchsketch.graph.iterative import Probes
from torchsketch.graph.structure import Graph, require_graph
from torchsketch.sketch import gaussian, sketched_pinv


def _require_square(g: Graph, what: str, alternative: str) -> None:
    entries = math.prod(g.weights.shape[:-1]) * g.num_nodes**2
    require_memory(48 * entries, f"{what} of {g.num_nodes:,} nodes", alternative)


def _allowed(g: Graph, eps: float | None, seed: int | None) -> Probes | None:
    require_graph(g)
    return None if eps is None else sketch_of(g, eps, None, seed)


@on_own_device
class LaplacianPinv(Operator):
    """What `laplacian_pinv` returns: the pseudoinverse of L, as an operator of shape (..., n, n).

    ``X @ f`` gives the potentials of currents f, with mean zero on each component. It is
    differentiable in f and in the weights. L is factored at first use, and only once.

    Examples
    --------
    >>> from torchsketch.graph import Graph, laplacian_pinv
    >>> laplacian_pinv(Graph.from_edges([[0, 1]])).diagonal()
    array([0.25, 0.25])
    """

    def __init__(self, g: Graph) -> None:
        self._graph, self._factored = g, Factored(g._topology)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._graph.weights.shape[:-1], self._graph.num_nodes, self._graph.num_nodes)

    @property
    def mT(self) -> LaplacianPinv:
        """The transpose, which is this operator itself."""
        return self

    def _as_operand(self, other: Any) -> Any:
        return (
            other
            if hasattr(other, "shape")
            else floating_arrays(g=self._graph.weights, f=other)[1][1]
        )

    @untraced
    def _times(self, B: Any) -> Any:
        backend, (_, B), dtype = floating_arrays(weights=self._graph.weights, currents=B)
        weights = backend.cast(self._graph._conductances(), backend.real_dtype(B.dtype))
        return backend.cast(self._factored.solve(weights, B), dtype)

    @untraced
    def diagonal(self, *, eps: float | None = None, seed: int | None = None) -> ArrayOut:
        """The diagonal, for about the cost of the factorization.

        Parameters
        ----------
        eps : float, optional
            Allows each value to be off by a factor 1 +- eps, with probability 99%. A sketch then
            needs no factorization.
        seed : int, optional
            Seeds the sketch; None draws a fresh seed.

        Returns
        -------
        array, shape (..., n)
            One value for each node.

        Raises
        ------
        ValueError
            If `eps` is not between 0 and 1.
        """
        g = self._graph
        return g._result(answer_for(g, DIAGONAL, g.num_nodes, _allowed(g, eps, seed)))

    @untraced
    def to_dense(self) -> ArrayOut:
        """All entries.

        Returns
        -------
        array, shape (..., n, n)
            Symmetric.

        Raises
        ------
        MemoryError
            If they would take more than half of the machine's memory.
        """
        _require_square(self._graph, "the dense L+", "use @ or .diagonal()")
        return self @ identity(self._graph.num_nodes, self._graph.weights)


@on_own_device
@untraced
def laplacian_pinv(g: Graph) -> LaplacianPinv:
    """The pseudoinverse of a graph's Laplacian, as an operator.

    The null space is removed component by component, and never by a cutoff.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).

    Returns
    -------
    LaplacianPinv
        It has ``@`` on both sides.

    Raises
    ------
    TypeError
        If g is not a `Graph`.

    Examples
    --------
    >>> from torchsketch.graph import Graph, laplacian_pinv
    >>> (laplacian_pinv(Graph.from_edges([[0, 1], [1, 2]])) @ [1, 0, -1]).round(6) + 0
    array([ 1.,  0., -1.])
    """
    require_graph(g)
    return LaplacianPinv(g)


@on_own_device
@untraced
def resistance_matrix(g: Graph, *, rank: int | None = None, seed: int | None = None) -> ArrayOut:
    """The effective resistances between all nodes.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    rank : int, optional
        Replaces the pseudoinverse of L by the paper's ``Q (P'LQ)^+ P'``, for a random P = Q of this
        width. That gives lower bounds, but **far from the truth** unless rank is close to n. Prefer
        `resistance_embedding`.
    seed : int, optional
        Seeds the sketch; None draws a fresh seed.

    Returns
    -------
    array, shape (..., n, n)
        It is inf across components.

    Raises
    ------
    MemoryError
        If it would take more than half of the machine's memory.
    ValueError
        If `rank` is given for a batch of weightings.

    Examples
    --------
    >>> from torchsketch.graph import Graph, resistance_matrix
    >>> resistance_matrix(Graph.from_edges([[0, 1], [1, 2]]))[0]
    array([0., 1., 2.])
    """
    require_graph(g)
    _require_square(g, "the resistance matrix", "pass pairs to effective_resistance")
    backend, n = backend_of(g.weights), g.num_nodes
    if rank is None:
        pairs = np.stack(np.triu_indices(n), axis=1)
        places = np.zeros((n, n), np.int64)
        places[pairs[:, 0], pairs[:, 1]] = places[pairs[:, 1], pairs[:, 0]] = np.arange(len(pairs))
        R = effective_resistance(g, pairs)
        R = backend.xp.take(R, backend.from_host(places.ravel(), R), axis=-1)
        return backend.xp.reshape(R, (*R.shape[:-1], n, n))
    topology = next(g._topology.weightings(g._single("a sketched resistance matrix")[None]))[0]
    P = topology.centred(gaussian(n, rank, seed=seed).to_dense())
    inverse = sketched_pinv(g.laplacian(), method="nystrom", P=P, Q=P, seed=0)
    X, labels = inverse.to_dense(), topology.components
    R = np.diag(X)[:, None] + np.diag(X) - X - X.T
    return g._result(np.where(labels[:, None] == labels, R, math.inf))


@on_own_device
@untraced
def kirchhoff_index(
    g: Graph, *, per_component: bool = False, eps: float | None = None, seed: int | None = None
) -> ArrayOut:
    """The sum of the resistances of all pairs of nodes, which is ``n trace(L^+)``.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    per_component : bool, default False
        Give one value for each component of the edge list, in the order of their first nodes. That
        serves many graphs given as one disjoint union.
    eps : float, optional
        Allows each value to be off by a factor 1 +- eps, with probability 99%.
    seed : int, optional
        Seeds the sketch; None draws a fresh seed.

    Returns
    -------
    array, shape (...) or (..., components)
        Without `per_component`, it is inf if g is not connected.

    Raises
    ------
    ValueError
        If `eps` is not between 0 and 1.

    Examples
    --------
    >>> from torchsketch.graph import Graph, kirchhoff_index
    >>> float(kirchhoff_index(Graph.from_edges([[0, 1], [1, 2]])).round(6))
    4.0
    """
    sketch = _allowed(g, eps, seed)
    if per_component:
        count = len(g._topology.component_sizes)
        return g._result(answer_for(g, KIRCHHOFF_INDICES, count, sketch))
    return g._result(answer_for(g, KIRCHHOFF_INDEX, 1, sketch))[..., 0]


@on_own_device
@untraced
def current_flow_closeness(
    g: Graph, *, eps: float | None = None, seed: int | None = None
) -> ArrayOut:
    """For each node, the reciprocal of the sum of its resistances to all others.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    eps : float, optional
        Allows each value to be off by a factor 1 +- eps, with probability 99%.
    seed : int, optional
        Seeds the sketch; None draws a fresh seed.

    Returns
    -------
    array, shape (..., n)
        It is 0 if g is not connected.

    Raises
    ------
    ValueError
        If `eps` is not between 0 and 1.

    Examples
    --------
    >>> from torchsketch.graph import Graph, current_flow_closeness
    >>> current_flow_closeness(Graph.from_edges([[0, 1], [1, 2]])).round(3)
    array([0.333, 0.5  , 0.333])
    """
    sketch = _allowed(g, eps, seed)
    if eps is not None:  # A value that is 1 - e times the true one has a reciprocal 1 / (1 - e).
        sketch = _allowed(g, eps / (1 + eps), seed)
    with backend_of(g.weights).quietly():
        return g._result(1 / answer_for(g, FARNESS, g.num_nodes, sketch))


@on_own_device
@untraced
def algebraic_connectivity(g: Graph) -> ArrayOut:
    """The second smallest eigenvalue of the Laplacian, lambda_2.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).

    Returns
    -------
    array, shape (...)
        It is 0 if g is not connected.

    Raises
    ------
    TypeError
        If g is not a `Graph`.

    Examples
    --------
    >>> from torchsketch.graph import Graph, algebraic_connectivity
    >>> float(algebraic_connectivity(Graph.from_edges([[0, 1], [1, 2]])).round(6))
    1.0
    """
    require_graph(g)
    return g._result(answer_for(g, CONNECTIVITY, 1))[..., 0]


@on_own_device
def resistance_gamma(g: Graph) -> ArrayOut:
    """The bound gamma = 2 / lambda_2 of Theorem 8, which no resistance exceeds.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).

    Returns
    -------
    array, shape (...)
        It is inf if g is not connected.

    Raises
    ------
    TypeError
        If g is not a `Graph`.

    Examples
    --------
    >>> from torchsketch.graph import Graph, resistance_gamma
    >>> float(resistance_gamma(Graph.from_edges([[0, 1], [1, 2]])).round(6))
    2.0
    """
    connectivity = algebraic_connectivity(g)
    with backend_of(connectivity).quietly():
        return 2 / connectivity
