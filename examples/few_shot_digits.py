"""Learns features from which a ridge fit tells ten digits apart, given one example of each.

The data are scikit-learn's 8x8 digits (E. Alpaydin and C. Kaynak, UCI repository, CC BY 4.0).
Test tasks use pictures that training never saw, of the same ten digits.
"""

import torch
import training
from sklearn.datasets import load_digits

from torchsketch.nn import RidgeHead

WAYS, QUERIES, PER_DIGIT, SEEN = 10, 5, 170, 120


def tasks(pictures, count):
    """Support pictures (count, 10, 64), one of each digit, and query pictures (count, 50, 64)."""
    picks = torch.rand(count, WAYS, pictures.shape[1]).argsort()[..., : 1 + QUERIES]
    drawn = pictures[torch.arange(WAYS)[:, None], picks]
    return drawn[:, :, 0], drawn[:, :, 1:].flatten(1, 2)


def main(arguments=None):
    given, digits = training.options(__doc__, "few_shot_digits", 600, arguments), load_digits()
    pixels = torch.tensor(digits.data / 16, dtype=torch.float32, device=given.device)
    pictures = torch.stack([pixels[digits.target == digit][:PER_DIGIT] for digit in range(WAYS)])
    labels = torch.arange(WAYS, device=given.device)
    answers = labels.repeat_interleave(QUERIES)
    features = torch.nn.Sequential(
        torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Dropout(0.2), torch.nn.Linear(128, 32)
    )
    head = RidgeHead(WAYS, scale=10)
    model = torch.nn.ModuleList([features, head]).to(given.device)

    def logits(support, query):
        return head(features(support), labels, features(query))

    def loss():
        scores = logits(*tasks(pictures[:, :SEEN], 32))
        return torch.nn.functional.cross_entropy(scores.mT, answers.expand(32, -1))

    @torch.no_grad()
    def accuracy(scores):
        return (scores.argmax(-1) == answers).float().mean(-1).cpu()

    support, query = tasks(pictures[:, SEEN:], 500)
    on_pixels = accuracy(head(support, labels, query))
    history = training.train(model.parameters(), loss, given.steps, 3e-3)
    model.eval()
    learnt = accuracy(logits(support, query))
    print(f"accuracy: {on_pixels.mean():.1%} on pixels, {learnt.mean():.1%} on learnt features")

    figure, (axis,) = training.figure(history, "cross-entropy", 1)
    for values, name in [(on_pixels, "pixels"), (learnt, "learnt features")]:
        axis.hist(100 * values, range(41, 102, 2), alpha=0.7, label=name)
    axis.set(xlabel="accuracy (%)", ylabel="tasks", title="one-shot tasks on unseen pictures")
    axis.legend()
    figure.savefig(given.output, dpi=90)
    return 1 - on_pixels.mean().item(), 1 - learnt.mean().item()


if __name__ == "__main__":
    main()
