"""Fits simulated rows that are spread over processes. Start it with torchrun."""

import torch
import torch.distributed as dist

import torchsketch

dist.init_process_group("gloo")
truth = torch.arange(5.0)
A = torch.randn(100_000, 5, generator=torch.Generator().manual_seed(dist.get_rank()))
fit = torchsketch.distributed.lstsq(A, A @ truth)
if dist.get_rank() == 0:
    print(f"{dist.get_world_size()} processes, error {(fit.solution - truth).norm():.0e}")
dist.destroy_process_group()
