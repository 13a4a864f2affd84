"""Sensor placement by scikit-learn's conventions, without depending on it."""

from __future__ import annotations

import inspect
import math
from typing import Any, Literal

from torchsketch._core import (
    NOISE_EPS,
    Array,
    ArrayLike,
    ArrayOut,
    PerItem,
    backend_of,
    floating_arrays,
    on_own_device,
    squared_magnitude,
    whole_number,
)
from torchsketch.sensors._placement import Pivoting, place_sensors
from torchsketch.sensors._reconstruction import reconstruct
from torchsketch.sketch import randomized_svd


@on_own_device
class SensorPlacement:
    """Learns modes from snapshots (one a row), places sensors, and recovers fields from them.

    Args:
        n_sensors: How many sensors to place.
        n_modes: How many principal components to keep; by default as many as there are sensors.
        ridge: The variance of a sample's noise. "auto" takes the variance that the modes leave
            unexplained, and None gives plain least squares.
        center: Subtract the mean snapshot first.
        seed: Seeds the randomized SVD.

    The other arguments go to `place_sensors`. After `fit`, `sensors_` holds the locations,
    `basis_` (n, n_modes) the orthonormal modes, and `mean_` the mean.

    >>> snapshots = [[t, 2.0 * t, 3.0 * t] for t in range(4)]
    >>> model = SensorPlacement(1, 1).fit(snapshots)
    >>> model.sensors_, model.predict([[30.0]]).round(6)
    (array([2]), array([[10., 20., 30.]]))
    """

    def __init__(
        self,
        n_sensors: int,
        n_modes: int | None = None,
        *,
        method: Pivoting = "qr",
        allowed: ArrayLike | None = None,
        fixed: ArrayLike | None = None,
        costs: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        min_spacing: float = 0.0,
        ridge: PerItem | Literal["auto"] | None = "auto",
        center: bool = True,
        seed: int | None = 0,
    ) -> None:
        self.n_sensors, self.n_modes, self.method = n_sensors, n_modes, method
        self.allowed, self.fixed, self.costs = allowed, fixed, costs
        self.coordinates, self.min_spacing = coordinates, min_spacing
        self.ridge, self.center, self.seed = ridge, center, seed

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **parameters: Any) -> SensorPlacement:
        for name, value in parameters.items():
            if name not in self.get_params():
                raise ValueError(
                    f"{name!r} is not a parameter; choose among {[*self.get_params()]}"
                )
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(None, TargetTags(required=False), transformer_tags=TransformerTags())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_sensors={self.n_sensors}, n_modes={self.n_modes})"

    def fit(self, snapshots: ArrayLike, y: None = None) -> SensorPlacement:
        """Learns from snapshots of shape (count, n)."""
        backend, (X,), _ = floating_arrays(snapshots=snapshots)
        xp, X = backend.xp, backend.constant(X)
        if X.ndim != 2 or 0 in X.shape or not bool(xp.all(xp.isfinite(X))):
            raise ValueError(
                f"snapshots must be a finite matrix, one a row, but has shape {X.shape} or NaN"
            )
        sensors = whole_number("n_sensors", self.n_sensors, 1)
        modes = min(sensors, *X.shape) if self.n_modes is None else self.n_modes
        if whole_number("n_modes", modes, 1) > min(X.shape):
            raise ValueError(f"n_modes is {modes}, but snapshots of shape {X.shape} have fewer")
        mean = xp.mean(X, axis=0) * float(self.center)
        X = (X - mean) / math.sqrt(X.shape[0])
        _, deviations, Vh = randomized_svd(X, modes, power_iterations=4, seed=self.seed)
        basis = backend.transpose(Vh)
        unexplained = X - backend.matmul(backend.matmul(X, xp.conj(basis)), Vh)
        noise = float(xp.sum(squared_magnitude(unexplained))) / X.shape[1]
        # Modes beyond the rank of the snapshots are arbitrary, and must not attract sensors.
        real = backend.cast(deviations > NOISE_EPS * backend.eps(X.dtype) * deviations[0], X.dtype)
        names = ("method", "allowed", "fixed", "costs", "coordinates", "min_spacing")
        self.sensors_ = place_sensors(basis * real, sensors, **{x: getattr(self, x) for x in names})
        self.mean_, self.basis_, self.n_features_in_ = mean, basis, X.shape[1]
        self.ridge_ = noise if isinstance(self.ridge, str) and self.ridge == "auto" else self.ridge
        self._scaled_basis = basis * real * deviations
        return self

    def _rows(self, name: str, given: Any, of_sensors: bool) -> Array:
        if not hasattr(self, "sensors_"):
            raise ValueError("this SensorPlacement is not fitted yet; call fit first")
        x = floating_arrays(basis_=self.basis_, **{name: given})[1][1]
        width = self.sensors_.shape[0] if of_sensors else self.n_features_in_
        if x.ndim not in (1, 2) or x.shape[-1] != width:
            raise ValueError(f"{name} has shape {tuple(x.shape)}, but must be (count, {width})")
        return x

    def transform(self, snapshots: ArrayLike) -> ArrayOut:
        """What the sensors read of each snapshot."""
        X = self._rows("snapshots", snapshots, False)
        return backend_of(X).xp.take(X, self.sensors_, axis=-1)

    def fit_transform(self, snapshots: ArrayLike, y: None = None) -> ArrayOut:
        return self.fit(snapshots).transform(snapshots)

    def predict(self, samples: ArrayLike) -> ArrayOut:
        """The fields (count, n) behind samples (count, n_sensors)."""
        samples = self._rows("samples", samples, True) - self.transform(self.mean_)
        flip = backend_of(samples).transpose if samples.ndim == 2 else lambda x: x
        fields = reconstruct(self._scaled_basis, self.sensors_, flip(samples), ridge=self.ridge_)
        return flip(fields) + self.mean_

    def score(self, snapshots: ArrayLike, y: None = None) -> float:
        """Minus the root-mean-square error of recovering these snapshots from their samples."""
        X = self._rows("snapshots", snapshots, False)
        misfit = squared_magnitude(self.predict(self.transform(X)) - X)
        return -math.sqrt(float(backend_of(X).xp.mean(misfit)))
