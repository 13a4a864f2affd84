"""Learns which matches between two point clouds to trust, through the rotation that they give.

The data are simulated: 32 points under a random rotation with noise of 0.02, of which 40% are
matched to a random point instead. A network turns each match's misfit into its weight for the next
`procrustes`, and only the last rotation is scored.
"""

import torch
import training

from torchsketch import nearest_orthogonal, procrustes

POINTS, ROUNDS = 32, 3


def problems(count, device):
    """The points, their matches, and the true rotations."""
    points = torch.randn(count, POINTS, 3, device=device)
    truth = nearest_orthogonal(torch.randn(count, 3, 3, device=device), proper=True)
    is_wrong = torch.rand(count, POINTS, 1, device=device) < 0.4
    moved = points @ truth + 0.02 * torch.randn_like(points)
    return points, torch.where(is_wrong, torch.randn_like(points), moved), truth


class Registration(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weighers = torch.nn.ModuleList(
            torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.SiLU(), torch.nn.Linear(8, 1))
            for _ in range(ROUNDS)
        )

    def forward(self, points, matches):
        rotation = procrustes(points, matches, proper=True)
        for weigher in self.weighers:
            misfit = (points @ rotation - matches).norm(dim=-1, keepdim=True)
            weights = weigher((misfit + 0.01).log())[..., 0].sigmoid()
            rotation = procrustes(points, matches, weights=weights, proper=True)
        return rotation


def degrees(rotation, truth):
    """The angle between them, to first order."""
    return torch.rad2deg((rotation - truth).norm(dim=(-2, -1)) / 2**0.5)


def main(arguments=None):
    given = training.options(__doc__, "registration", 300, arguments)
    model = Registration().to(given.device)

    def loss():
        points, matches, truth = problems(256, given.device)
        return degrees(model(points, matches), truth).mean()

    history = training.train(model.parameters(), loss, given.steps, 3e-2)
    with torch.no_grad():
        points, matches, truth = problems(2000, given.device)
        plain = degrees(procrustes(points, matches, proper=True), truth).cpu()
        learnt = degrees(model(points, matches), truth).cpu()
    before, after = plain.mean().item(), learnt.mean().item()
    print(f"mean error in degrees: {before:.2f} unweighted, {after:.2f} with learnt weights")

    figure, (axis,) = training.figure(history, "mean error in degrees", 1)
    bins = torch.logspace(-2, 2, 60)
    axis.hist(plain, bins, color="gray", label="unweighted")
    axis.hist(learnt, bins, color="tab:red", alpha=0.8, label="learnt weights")
    axis.set(title="unseen problems", xlabel="error in degrees", xscale="log")
    axis.legend()
    figure.savefig(given.output, dpi=90)
    return before, after


if __name__ == "__main__":
    main()
