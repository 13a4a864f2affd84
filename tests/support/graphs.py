"""Test graphs, and oracles for their resistances."""

from fractions import Fraction

import numpy as np


def connected(rng, size, extra):
    """A random tree and `extra` more edges, among them parallel ones and self-loops."""
    tree = np.stack([np.arange(1, size), rng.integers(0, np.arange(1, size))], axis=1)
    return np.concatenate([tree, rng.integers(0, size, (extra, 2))])


def dense_laplacian(size, edges, weights):
    A = np.eye(size, dtype=int)[edges[:, 1]] - np.eye(size, dtype=int)[edges[:, 0]]
    return A.T @ (A * weights[:, None])


def resistances_from(G):
    return np.diag(G)[:, None] + np.diag(G) - 2 * G


def by_lapack(size, edges, weights):
    """The resistance matrix of a connected graph."""
    return resistances_from(np.linalg.inv(dense_laplacian(size, edges, weights) + 1 / size))


def by_fractions(size, edges, weights):
    """The same, by Gauss-Jordan elimination in rational arithmetic."""
    L = dense_laplacian(size, edges, np.array([Fraction(w) for w in weights], object))
    table = np.concatenate([L + Fraction(1), np.eye(size, dtype=int).astype(object)], axis=1)
    for k in range(size):
        row = table[k] / table[k, k]
        table = table - table[:, k : k + 1] * row
        table[k] = row
    return resistances_from(table[:, size:]).astype(float)


def saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def edges_of(g):
    """The weight of each pair of labels, as text."""
    pairs = (frozenset(str(g.labels[x]) for x in edge) for edge in g.edges.tolist())
    return dict(zip(pairs, g.weights.tolist(), strict=True))


def edges_named(text):
    """The same for "a-b:2 b-c"."""
    parts = (x.partition(":") for x in text.split())
    return {frozenset(ends.split("-")): float(weight or 1) for ends, _, weight in parts}
