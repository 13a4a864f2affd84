"""Which cases `make test` runs. `make test-every-way` runs them all."""

import re
import zlib

from torchsketch.backends.native import _cpu

# Each of these takes 5 to 90 seconds. Cheaper cases check the values of the same code.
_LEFT_OUT = re.compile(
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
            r"meets_its_target\[(pinv of 1,000,000 of (3x3, |8x8)|.*forward and backward)",
            r"fills_the_card\[(null_vector|nearest_orthogonal|qr)|short_launches\[hubs",
            r"published_timings\[(uncoalesced|coalesced)",
            r"large_matrices_is_one_launch",
            r"cpu_routes_compiles\[(inverse|gram)",
            r"stays_in_registers\[[123]",
            r"planted_fault_is_caught\[thread-a thread",
            # Only the long run looks for races in these three, and counts the jobs named above.
            r"kernels_are_clean\[(gradient-thread|tall-thread|wide-)",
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
_OF_THINNED, _OF_REPEATS = 3, 4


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
    return _OF_THINNED if way(item).endswith("emulated") or _THINNED.search(item.nodeid) else 1


def sample(items, one_in, every_way):
    """A fixed sample. Each test that is not left out runs at least once in each way."""
    seen = set()
    for item in items:
        if not every_way and _LEFT_OUT.search(item.name):
            continue
        key = item.nodeid.partition("[")[0], way(item)
        share = one_in if every_way else max(one_in, _one_in(item))
        if key not in seen or zlib.crc32(item.nodeid.encode()) % share == 0:
            seen.add(key)
            yield item
