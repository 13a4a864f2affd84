"""Counts and bounds for the jobs that `torchsketch bench --gpu` times."""

import torch

from gpu_model.device import CountingDevice
from gpu_model.tally import Tally, on_card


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


def plain_seconds(job, card):
    """The derived time of what a user would write in torch. It needs only the shapes."""
    with torch.device("meta"), Tally(CountingDevice(card)) as tally:
        job.plain()
    return tally.seconds
