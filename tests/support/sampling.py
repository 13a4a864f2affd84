"""Which cases `make test` runs. `make test-every-way` runs them all.

The sample rotates with the commit, so every case has its turn.
"""

import re
import subprocess
import zlib
from collections import defaultdict
from pathlib import Path

from torchsketch.native import _cpu

# Costly cases take turns within their pools, of which a run takes one case in so many.
_OF_POOL = {
    "large shapes": 32,
    "first uses": 8,
    "planted errors": 4,
    "OpInfo samples": 3,
    "race checks": 7,
    "model jobs": 18,
    "compilations": 8,
    "slow repeats": 24,
}
# Each of these takes 5 to 90 seconds. Cheaper cases check the values of the same code.
_SLOW_REPEATS = re.compile(
    "|".join(
        [
            r"emulated.*(-40-1100-|-600-30-|-30-600-|-700-27-|cut.*-37-26|-33-.*complex128)",
            r"small_ridge.*float64-700-27|every_route.*-200-200-complex128",
            r"test_gradients(_below_full_rank)?\[tree in float64-(5-1000|cut)",
            r"inside_a_compiled_function\[potentials",
            r"mixes_every_route.*emulated.*-(50-70|70-50)",
            r"(harwell_boeing|repeated_and_zero_columns).*emulated",
            r"symbolic_sizes.*sketched|(once_for_every_step|with_the_compiler)\[True-sketched",
            r"takes_other_sizes\[True",
            r"scenarios\[five",
            r"fosters_theorem\[NE",
            r"emulated-(600-30-29-complex|f4-proper procrustes)",
        ]
    )
)
# These have many cases that differ only in their numbers.
_THINNED = re.compile(
    "test_(double_backward|over_weights_and_graded_rows|over_condition_numbers|results_are_numpy_s"
    "|one_matrix_at_a_time|full_graph_with_gradients|gradients_under_a_small_ridge"
    "|a_preserved_rank_means|an_item_is_as_it_is_alone|what_converges_is_accurate"
    "|large_matrices_that_lose|both_modes_batched|inside_a_compiled_function)"
    r"|test_sketched.py::test_gradients\[|test_export.py::test_(layers|values_and_derivatives)"
)
_OF_ANY, _OF_THINNED, _OF_REPEATS = 2, 6, 8


def choices(item):
    return getattr(getattr(item, "callspec", None), "params", {})


def way(item):
    """The library and kernels that a case runs on."""
    fixtures = "library", "tensors", "on_cpu", "tensors_on_cpu"
    return "".join(choices(item).get(x, "") for x in fixtures)


def _repeats_another_way(item):
    """Whether its source also runs on a wider instruction set, or on NumPy's portable path."""
    narrower = tuple(_cpu.instruction_sets())[:-1]
    is_second_library = choices(item).get("library") in ("torch-off", "strict-auto")
    return way(item).endswith(narrower) or is_second_library


def _one_in(item):
    if _repeats_another_way(item):
        return _OF_REPEATS
    return (
        _OF_THINNED if way(item).endswith("emulated") or _THINNED.search(item.nodeid) else _OF_ANY
    )


def seed_of_commit():
    """From the commit's source, so that a change to its message, docs or tests keeps the sample."""
    command = ["git", "-C", Path(__file__).parent, "rev-parse", "HEAD:torchsketch", "HEAD:kernels"]
    try:
        return zlib.crc32(subprocess.run(command, capture_output=True, check=True).stdout) % 2**16
    except (OSError, subprocess.CalledProcessError):
        return 0


def _pool_of(item):
    if marker := item.get_closest_marker("costly"):
        return marker.args[0]
    return "slow repeats" if _SLOW_REPEATS.search(item.name) else None


def reasons_to_leave_out(items, seed, one_in, every_way):
    """Yields None or why not. A test outside the pools runs at least once in each main way."""
    seen, turns = set(), defaultdict(int)
    for item in items:
        if not every_way and (pool := _pool_of(item)):
            turns[pool] += 1
            has_turn = one_in == 1 and (turns[pool] + seed) % _OF_POOL[pool] == 0
            yield None if has_turn else f"costly {pool}"
            continue
        key = item.nodeid.partition("[")[0], _repeats_another_way(item) or way(item)
        share = one_in if every_way else max(one_in, _one_in(item))
        if key not in seen or (zlib.crc32(item.nodeid.encode()) + seed) % share == 0:
            seen.add(key)
            yield None
        else:
            is_repeat = _repeats_another_way(item)
            yield "repeats on another instruction set or library" if is_repeat else "thinned cases"
