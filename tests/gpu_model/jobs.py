"""Counts and bounds for the jobs that `torchsketch bench --gpu` times."""

import torch

from gpu_model.tally import on_card
from torchsketch.bench._model_jobs import JOBS, TALL

#: Those whose route or speed depends on how fast the card runs float64.
FOR_SLOW_DOUBLE = [JOBS[1], *(job for job in TALL if "x20" in job.name)]


def bound(job, card):
    return max(job.bytes / card.bytes_per_second, job.operations / card.peak(job.pipe))


def tallied(job, card):
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with on_card(card) as tally:
        with tally.paused():
            call = job.prepare()
        call()
    return tally
