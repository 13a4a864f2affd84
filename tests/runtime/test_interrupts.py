"""Ctrl-C stops a long batch soon, on the kernels and on the library's LAPACK."""

import pytest
from support.processes import run_python

# The calls would take minutes. They are timed on the processor, so a busy machine does not matter.
PROGRAM = """
    import signal, time, numpy as np, torchsketch as ts
    rng = np.random.default_rng(0)
    for name, shape, dtype in {calls}:
        one = rng.standard_normal(shape[1:]).astype(dtype)
        one[:, 1] = one[:, 0]
        signal.signal(signal.SIGPROF, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_PROF, 0.3)
        start = time.process_time()
        try:
            getattr(ts, name)(np.broadcast_to(one, shape))
        except KeyboardInterrupt:
            print(time.process_time() - start - 0.3)
"""


@pytest.mark.parametrize("kernels", ["auto", "off"])
def test_a_long_batch_stops(kernels):
    calls = [
        ("svdvals", (160_000, 96, 96), "f4"),
        ("svdvals", (160_000, 96, 96), "f8"),
        ("pinv", (16_000, 90, 90), "f4"),
        ("pinv", (16_000, 40, 40), "c8"),
    ]
    program = PROGRAM.format(calls=calls)
    delays = run_python(program, TORCHSKETCH_KERNELS=kernels, OMP_NUM_THREADS="1").split()
    assert len(delays) == len(calls)
    assert max(map(float, delays)) < 0.5
