"""Learns to weigh points so that a least-squares fit ignores outliers, with no outlier labels.

The data are simulated: 40 points on a random parabola with noise of 0.05, of which 30% are
replaced by uniform values. A network turns each point's residual into its weight for the next fit,
and only the last curve is scored.
"""

import torch
import training

from torchsketch.nn import LeastSquares

POINTS, ROUNDS = 40, 4


def problems(count, device):
    """The design matrices, the observed values and the true ones."""
    x = (2 * torch.rand(count, POINTS, 1, device=device) - 1).sort(dim=1).values
    A = x ** torch.arange(3, device=device)
    truth = (A @ torch.randn(count, 3, 1, device=device))[..., 0]
    noisy, junk = truth + 0.05 * torch.randn_like(truth), 8 * torch.rand_like(truth) - 4
    return A, torch.where(torch.rand_like(truth) < 0.3, junk, noisy), truth


class RobustFit(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.fit = LeastSquares(ridge=1e-3, learn_ridge=True)
        self.weighers = torch.nn.ModuleList(
            torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.SiLU(), torch.nn.Linear(16, 1))
            for _ in range(ROUNDS)
        )

    def curve(self, A, y, weights=None):
        return (A @ self.fit(A, y, weights)[..., None])[..., 0]

    def forward(self, A, y):
        weights = None
        for weigher in self.weighers:
            misfit = ((y - self.curve(A, y, weights)).abs() + 0.01).log()
            typical = misfit.median(-1, keepdim=True).values.expand_as(misfit)
            weights = weigher(torch.stack([misfit, typical], -1))[..., 0].sigmoid()
        return self.curve(A, y, weights), weights


def main(arguments=None):
    given = training.options(__doc__, "outlier_weights", 600, arguments)
    model = RobustFit().to(given.device)

    def loss():
        A, y, truth = problems(256, given.device)
        return (model(A, y)[0] - truth).abs().mean()

    history = training.train(model.parameters(), loss, given.steps, 3e-2)
    with torch.no_grad():
        A, y, truth = problems(2000, given.device)
        plain, (curve, weights) = model.curve(A, y), model(A, y)
    before, after = ((x - truth).abs().mean().item() for x in (plain, curve))
    print(f"mean error of the curve: {before:.3f} unweighted, {after:.3f} with learnt weights")

    figure, axes = training.figure(history, "mean error of the curve", 2)
    for item, axis in enumerate(axes):
        x, shade = A[item, :, 1].cpu(), weights[item].cpu()
        dots = axis.scatter(x, y[item].cpu(), c=shade / shade.max(), s=14, vmin=0, zorder=3)
        axis.plot(x, plain[item].cpu(), "--", color="gray", label="unweighted")
        axis.plot(x, curve[item].cpu(), color="tab:red", label="learnt weights")
        axis.set(title="an unseen problem")
    axes[0].legend()
    figure.colorbar(dots, label="relative weight")
    figure.savefig(given.output, dpi=90)
    return before, after


if __name__ == "__main__":
    main()
