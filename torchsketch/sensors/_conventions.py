"""What scikit-learn expects of an estimator's errors and feature names, without importing it."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from torchsketch._core import HostArray


class _NotFittedError(ValueError, AttributeError):
    """Stands in for scikit-learn's, which nobody can catch unless it is loaded."""


def not_fitted(estimator: object) -> Exception:
    kind = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", _NotFittedError)
    error: Exception = kind(f"this {type(estimator).__name__} is not fitted yet; call fit first")
    return error


def feature_names(table: Any) -> HostArray | None:
    """Those of a data frame whose columns are all named by strings."""
    names = list(getattr(table, "columns", ()))
    return np.array(names, object) if names and all(isinstance(x, str) for x in names) else None


def require_names(given: Any, expected: Any) -> None:
    """Columns that are named must be those that were fitted, in their order."""
    if given is None or expected is None or np.array_equal(given, expected):
        return
    lines = ["The feature names should match those that were passed during fit."]
    unseen, missing = sorted(set(given) - set(expected)), sorted(set(expected) - set(given))
    for title, names in (
        ("unseen at fit time", unseen),
        ("seen at fit time, yet now missing", missing),
    ):
        if names:
            lines += [
                f"Feature names {title}:",
                *(f"- {x}" for x in names[:5]),
                *["- ..."] * (len(names) > 5),
            ]
    if not (unseen or missing):
        lines.append("Feature names must be in the same order as they were in fit.")
    raise ValueError("\n".join([*lines, ""]))
