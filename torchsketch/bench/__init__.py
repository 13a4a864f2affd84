"""The benchmark harness. Private to torchsketch."""

from torchsketch.bench._cases import SUITES, TASKS, Case, in_dtypes, ranks_to_try, usual_batch
from torchsketch.bench._matrix_file import read_matrix
from torchsketch.bench._measure import measure
from torchsketch.bench._platforms import (
    NAMES,
    Platform,
    Unavailable,
    installed_versions,
    platform_named,
)
from torchsketch.bench._report import comparison_page, report_page, sketch_gains, verdict
from torchsketch.bench._results import Results, Row, read_results
from torchsketch.bench._tables import HEADINGS, aligned, cells, description, printable, side_by_side

__all__ = [
    "HEADINGS",
    "NAMES",
    "SUITES",
    "TASKS",
    "Case",
    "Platform",
    "Results",
    "Row",
    "Unavailable",
    "aligned",
    "cells",
    "comparison_page",
    "description",
    "in_dtypes",
    "installed_versions",
    "measure",
    "platform_named",
    "printable",
    "ranks_to_try",
    "read_matrix",
    "read_results",
    "report_page",
    "side_by_side",
    "sketch_gains",
    "usual_batch",
    "verdict",
]
