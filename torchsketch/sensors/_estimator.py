"""Sensor placement by scikit-learn's conventions, without depending on it."""

from __future__ import annotations

import inspect
from typing import Any, Literal

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    HostArray,
    PerItem,
    backend_of,
    floating_arrays,
    on_own_device,
    whole_number,
)
from torchsketch.sensors._conventions import feature_names, not_fitted, require_names
from torchsketch.sensors._modes import Modes, root_mean_square
from torchsketch.sensors._placement import Pivoting, place_sensors
from torchsketch.sensors._reconstruction import reconstruct


def _numbers(table: Any) -> Any:
    """scikit-learn reads an array of objects as numbers."""
    return table.astype(float) if isinstance(table, np.ndarray) and table.dtype == object else table


def _checked_snapshots(snapshots: Any) -> Array:
    """The messages have the phrases that scikit-learn looks for."""
    backend, (X,), _ = floating_arrays(snapshots=_numbers(snapshots))
    shape = tuple(X.shape)
    if X.ndim != 2:
        raise ValueError(
            f"snapshots must be a matrix, one a row, but has shape {shape}. Reshape your data"
        )
    if 0 in shape:
        kind = "feature" if shape[0] else "sample"
        raise ValueError(
            f"snapshots has 0 {kind}(s) (shape={shape}) while a minimum of 1 is required."
        )
    if not bool(backend.xp.all(backend.xp.isfinite(X))):
        raise ValueError("snapshots must be finite, but holds NaN or inf")
    return backend.constant(X)


@on_own_device
class SensorPlacement:
    """Learns modes from snapshots, places sensors, and recovers fields from what they read.

    It follows scikit-learn's conventions, so the arguments are checked by `fit`.

    Parameters
    ----------
    n_sensors : int
        How many sensors to place.
    n_modes : int, optional
        How many principal components to keep; by default as many as there are sensors.
    method : {"qr", "lu"}, default "qr"
        The pivoting, as in `place_sensors`.
    allowed, fixed, costs, coordinates : array_like, optional
        The constraints of `place_sensors`.
    min_spacing : float, default 0.0
        The least distance from a new sensor to any other.
    ridge : float, "auto" or None, default "auto"
        The variance of a sample's noise. "auto" takes the variance that the modes leave unexplained
        of snapshots that they have not seen, and None gives plain least squares.
    center : bool, default True
        Subtract the mean snapshot first.
    seed : int or None, default 0
        Seeds the randomized SVD.

    Attributes
    ----------
    sensors_ : array of int, shape (n_sensors,)
        The locations, best first.
    basis_ : array, shape (n, n_modes)
        The orthonormal modes.
    mean_ : array, shape (n,)
        The mean snapshot.
    ridge_ : float or None
        The ridge in use.
    n_features_in_ : int
        The number of locations, n.
    feature_names_in_ : array of str, shape (n,)
        The names of the columns, if the snapshots were a data frame.

    Examples
    --------
    >>> from torchsketch.sensors import SensorPlacement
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
        """The arguments that this estimator was made with.

        Parameters
        ----------
        deep : bool, default True
            Has no effect, as there is no estimator inside this one.

        Returns
        -------
        dict
            By name.
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **parameters: Any) -> SensorPlacement:
        """Changes arguments, for the next `fit`.

        Parameters
        ----------
        **parameters : dict
            New values by name.

        Returns
        -------
        SensorPlacement
            This estimator.

        Raises
        ------
        ValueError
            If a name is not that of an argument.
        """
        for name, value in parameters.items():
            if name not in self.get_params():
                raise ValueError(
                    f"{name!r} is not a parameter; choose among {[*self.get_params()]}"
                )
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(
            None,
            TargetTags(required=False),
            transformer_tags=TransformerTags(["float64", "float32"]),
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_sensors={self.n_sensors}, n_modes={self.n_modes})"

    def fit(self, snapshots: ArrayLike, y: None = None) -> SensorPlacement:
        """Learns the modes, and places the sensors.

        Parameters
        ----------
        snapshots : array_like, shape (count, n)
            A whole field in each row.
        y : None, optional
            Ignored; scikit-learn passes it.

        Returns
        -------
        SensorPlacement
            This estimator.

        Raises
        ------
        ValueError
            If the snapshots are not a finite matrix, or are too few or short for the modes and
            sensors.
        """
        X = _checked_snapshots(snapshots)
        backend, sensors = backend_of(X), whole_number("n_sensors", self.n_sensors, 1)
        modes = min(sensors, *X.shape) if self.n_modes is None else self.n_modes
        if whole_number("n_modes", modes, 1) > min(X.shape):
            raise ValueError(
                f"n_modes is {modes}, but there are only {X.shape[0]} sample(s) "
                f"of {X.shape[1]} feature(s)"
            )
        if sensors > X.shape[1]:
            raise ValueError(f"n_sensors is {sensors}, but there are only {X.shape[1]} feature(s)")
        fitted = Modes(X, modes, self.center, self.seed)
        names = ("method", "allowed", "fixed", "costs", "coordinates", "min_spacing")
        self.sensors_ = place_sensors(
            fitted.real_basis, sensors, **{x: getattr(self, x) for x in names}
        )
        self.mean_, self.basis_, self.n_features_in_ = fitted.mean, fitted.basis, X.shape[1]
        self._scaled_basis = fitted.real_basis * backend.cast(fitted.deviations, X.dtype)
        is_automatic = isinstance(self.ridge, str) and self.ridge == "auto"
        self.ridge_ = fitted.noise(X) ** 2 if is_automatic else self.ridge
        vars(self).pop("feature_names_in_", None)
        if (columns := feature_names(snapshots)) is not None:
            self.feature_names_in_ = columns
        return self

    def _require_fitted(self) -> None:
        if not hasattr(self, "sensors_"):
            raise not_fitted(self)

    def _rows(self, name: str, given: Any, of_sensors: bool) -> Array:
        self._require_fitted()
        if hasattr(self, "feature_names_in_"):
            require_names(
                feature_names(given),
                self.get_feature_names_out() if of_sensors else self.feature_names_in_,
            )
        x = floating_arrays(basis_=self.basis_, **{name: _numbers(given)})[1][1]
        width = self.sensors_.shape[0] if of_sensors else self.n_features_in_
        if x.ndim not in (1, 2):
            raise ValueError(f"{name} has shape {tuple(x.shape)}, but must be (count, {width})")
        if x.shape[-1] != width:
            raise ValueError(
                f"X has {x.shape[-1]} features, but {type(self).__name__} is expecting {width} "
                f"features as input, as {name} must have shape (count, {width})"
            )
        return x

    def get_feature_names_out(self, input_features: Any = None) -> HostArray:
        """The names of the sensors' locations.

        Parameters
        ----------
        input_features : array_like of str, shape (n,), optional
            The names of all locations; by default those of `fit`, or else names such as "x7".

        Returns
        -------
        array of str, shape (n_sensors,)
            In the order of the sensors.
        """
        self._require_fitted()
        fitted, count = getattr(self, "feature_names_in_", None), self.n_features_in_
        names = fitted if input_features is None else np.asarray(input_features, object)
        if names is None:
            names = np.array([f"x{place}" for place in range(count)], object)
        if fitted is not None and not np.array_equal(names, fitted):
            raise ValueError("input_features is not equal to feature_names_in_")
        if len(names) != count:
            raise ValueError(
                f"input_features should have length equal to number of features ({count}), "
                f"got {len(names)}"
            )
        return np.asarray(names[backend_of(self.sensors_).to_host(self.sensors_)])

    def transform(self, snapshots: ArrayLike) -> ArrayOut:
        """What the sensors read of each snapshot.

        Parameters
        ----------
        snapshots : array_like, shape (count, n)
            A whole field in each row.

        Returns
        -------
        array, shape (count, n_sensors)
            The samples.

        Raises
        ------
        ValueError
            If the estimator is not fitted, or the columns are not those that it expects.
        """
        X = self._rows("snapshots", snapshots, False)
        return backend_of(X).xp.take(X, self.sensors_, axis=-1)

    def fit_transform(self, snapshots: ArrayLike, y: None = None) -> ArrayOut:
        """Calls `fit`, and then `transform` on the same snapshots.

        Parameters
        ----------
        snapshots : array_like, shape (count, n)
            A whole field in each row.
        y : None, optional
            Ignored; scikit-learn passes it.

        Returns
        -------
        array, shape (count, n_sensors)
            The samples.
        """
        return self.fit(snapshots).transform(snapshots)

    def predict(self, samples: ArrayLike) -> ArrayOut:
        """Recovers whole fields from what the sensors read.

        Parameters
        ----------
        samples : array_like, shape (count, n_sensors)
            In the order of the sensors.

        Returns
        -------
        array, shape (count, n)
            The fields.

        Raises
        ------
        ValueError
            If the estimator is not fitted, or the columns are not those that it expects.
        """
        samples = self._rows("samples", samples, True) - self.transform(self.mean_)
        flip = backend_of(samples).transpose if samples.ndim == 2 else lambda x: x
        fields = reconstruct(self._scaled_basis, self.sensors_, flip(samples), ridge=self.ridge_)
        return flip(fields) + self.mean_

    def inverse_transform(self, samples: ArrayLike) -> ArrayOut:
        """The same as `predict`.

        Parameters
        ----------
        samples : array_like, shape (count, n_sensors)
            In the order of the sensors.

        Returns
        -------
        array, shape (count, n)
            The fields.
        """
        return self.predict(samples)

    def score(self, snapshots: ArrayLike, y: None = None) -> float:
        """Minus the root-mean-square error of recovering these snapshots from their samples.

        Parameters
        ----------
        snapshots : array_like, shape (count, n)
            A whole field in each row.
        y : None, optional
            Ignored; scikit-learn passes it.

        Returns
        -------
        float
            Higher is better, and 0 is perfect.
        """
        X = self._rows("snapshots", snapshots, False)
        return -root_mean_square(self.predict(self.transform(X)) - X)
