"""Objects to store, and how to get numbers out of each."""

import pickle

import numpy as np
import torch

import torchsketch as ts
from torchsketch import graph, nn, sensors, sketch

WAVES = np.cos(np.arange(108.0) ** 2)
A, T = WAVES[:48].reshape(8, 6), torch.tensor(WAVES.reshape(3, 9, 4)).float()
EDGES = [[0, 1], [1, 2], [2, 0], [2, 3]]


def _dense(x):
    return x.to_dense()


def _used(x):
    x.to_dense()
    return x


def _circuit():
    return graph.Graph.from_edges(EDGES, np.arange(1.0, 5))


PICKLED = {
    "LstsqResult": (lambda: ts.lstsq(A, A[:, 0] ** 2), lambda x: x.solution),
    "PenroseResiduals": (lambda: ts.penrose_residuals(A, A.T), np.array),
    "Subspaces": (lambda: ts.fundamental_subspaces(A), lambda x: x.left_null_space),
    "LowRank": (lambda: ts.pinv_product(A[:, :4], A[:4]), _dense),
    "SketchedInverse": (lambda: ts.sketched_pinv(A, 3, seed=1), _dense),
    "CUR": (lambda: ts.cur(A, 3, seed=1), _dense),
    "Graph": (_circuit, graph.effective_resistance),
    "LaplacianPinv": (lambda: graph.laplacian_pinv(_circuit()), _dense),
    "SensorPlacement": (
        lambda: sensors.SensorPlacement(3, 2).fit(A),
        lambda x: x.predict(A[:, :3]),
    ),
    "PseudoInverse": (lambda: nn.PseudoInverse(0.3, learn_ridge=True), lambda x: x(T)),
    "LeastSquares": (lambda: nn.LeastSquares(0.3, learn_ridge=True), lambda x: x(T, T**2)),
    "RidgeHead": (lambda: nn.RidgeHead(3), lambda x: x(T, torch.arange(9) % 3, T)),
    "SketchedPseudoInverse": (lambda: nn.SketchedPseudoInverse(2, seed=2).eval(), lambda x: x(T)),
    "EffectiveResistance": (lambda: nn.EffectiveResistance(EDGES), lambda x: x()),
    "sketched EffectiveResistance": (
        lambda: nn.EffectiveResistance(EDGES, probes=8),
        lambda x: x(),
    ),
    **{
        kind.__name__: (lambda kind=kind: kind("text"), lambda x: len(x.args[0]))
        for kind in (ts.ConvergenceError, ts.KernelWarning, graph.GraphWarning)
    },
    **{
        kind: (lambda kind=kind: getattr(sketch, kind)(12, 5, seed=3), _dense)
        for kind in ("gaussian", "orthonormal", "sparse_sign", "trigonometric", "subsample")
    },
}


LATER_PICKLED = {
    "SVDResult": (lambda: ts.svd(A), lambda x: x.Vh),
    "EighResult": (lambda: ts.eigh(A[:6]), lambda x: x.eigenvectors),
    "QRResult": (lambda: ts.qr(A), lambda x: x.R),
    "StreamingSketch": (
        lambda: sketch.StreamingSketch((40, 6), 2, oversample=1, seed=4).add_rows(3, A),
        lambda x: pickle.loads(pickle.dumps(x)).add_rows(20, A**2).approximation().to_dense(),
    ),
}

GRAPHS_PICKLED = {
    "raster": (
        lambda: graph.Graph.from_raster(A**2),
        lambda x: graph.effective_resistance(x, x.index_of([[(0, 1), (7, 2)]])),
    ),
    "used LaplacianPinv": (lambda: _used(graph.laplacian_pinv(_circuit())), _dense),
    "locally sketched layer": (
        lambda: nn.EffectiveResistance(np.c_[np.triu_indices(11, 1)], probes=8),
        lambda x: x(),
    ),
}


class Factors(torch.nn.Module):
    def forward(self, T):
        (U, S, Vh), (Q, R) = ts.svd(T), ts.qr(T)
        turned = U @ Vh @ ts.procrustes(T, T**2, proper=True) @ ts.eigh(R.mT).eigenvectors
        return turned + Q * (S * ts.null_vector(T, weights=T[..., 0] ** 2))[:, None]


class Solves(torch.nn.Module):
    def forward(self, T):
        fit = ts.lstsq(T, T**2, weights=T[..., 0] ** 2, ridge=0.1)
        return fit.solution @ ts.pinv(T, rtol=0.01) @ sketch.sparse_sign(9, 5, seed=0)


def numbers(x):
    return np.asarray(x.detach() if torch.is_tensor(x) else x).tolist()
