"""Times the jobs of the GPU cost model, to set beside the times that it derives for an A100."""

from __future__ import annotations

import json
import math
from functools import partial
from pathlib import Path

from torchsketch.bench._contenders import Contender
from torchsketch.bench._measure import rows_of
from torchsketch.bench._platforms import Platform, Unavailable
from torchsketch.bench._results import Row

#: `make gpu-model` writes it.
DERIVED_FILE = Path(__file__).with_name("derived.json")


def derived_seconds() -> dict[str, float]:
    """By the name of each job."""
    return dict(json.loads(DERIVED_FILE.read_text()))


def _contenders(job: str, platform: Platform) -> list[Contender]:
    if platform.library_name != "torch":
        raise Unavailable("the model's jobs are written for torch")
    from torchsketch.bench._model_jobs import JOBS

    with platform.array(0).device:  # where the job makes its inputs
        run = next(x for x in JOBS if x.name == job).prepare()
    # The doctor compares the values.
    return [Contender("torchsketch", run, lambda _: math.nan, platform.name.partition("-")[2])]


def measure_job(job: str, platform: Platform, name: str, seconds: float) -> list[Row]:
    """One row. The job's name holds its sizes and dtype."""
    blank = partial(
        Row, job, "model", 0, 0, 0, None, "", None, name, derived_seconds=derived_seconds()[job]
    )
    return rows_of(blank, partial(_contenders, job, platform), platform, seconds)
