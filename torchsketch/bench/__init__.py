"""The benchmark harness. Private to torchsketch."""

from torchsketch.bench._advice import advice
from torchsketch.bench._cases import SUITES, TASKS, Case, case_of_shape, in_dtypes, ranks_to_try
from torchsketch.bench._derived import derived_seconds, measure_job
from torchsketch.bench._matrix_file import read_matrix
from torchsketch.bench._measure import measure
from torchsketch.bench._platforms import (
    NAMES,
    Platform,
    Unavailable,
    installed_versions,
    platform_named,
)
from torchsketch.bench._report import comparison_page, report_page
from torchsketch.bench._results import Results, Row, read_results
from torchsketch.bench._tables import (
    HEADINGS,
    aligned,
    description,
    lines_of,
    printable,
    side_by_side,
)
