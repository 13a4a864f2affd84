"""Learns how much to damp each step of inverse kinematics, starting from singular poses.

The data are simulated: a planar arm of three links starts fully stretched, where its Jacobian has
rank 1, and takes 8 steps to a random target. The undamped pseudoinverse whips the arm around. Here
a network picks the ridge of each step, and is trained through all of them.
"""

import torch
import training

import torchsketch

LENGTHS, MOVES = (0.4, 0.35, 0.25), 8


def links(angles):
    """The vector (..., 3, 2) along each link."""
    headings = angles.cumsum(-1)
    return torch.stack([headings.cos(), headings.sin()], -1) * angles.new_tensor(LENGTHS)[:, None]


def reach(angles, target, damping):
    """Every pose on the way. `damping` maps the miss and the Jacobian to a ridge."""
    poses = [angles]
    for _ in range(MOVES):
        to_tip = links(poses[-1]).flip(-2).cumsum(-2).flip(-2)
        J, miss = torch.stack([-to_tip[..., 1], to_tip[..., 0]], -2), target - to_tip[..., 0, :]
        poses.append(poses[-1] + torchsketch.lstsq(J, miss, ridge=damping(miss, J)).solution)
    return torch.stack(poses, -2)


def tasks(count, device):
    angles = torch.zeros(count, 3, device=device)
    radius, bearing = torch.rand(2, count, 1, device=device)
    target = torch.cat([(3 * bearing - 1.5).cos(), (3 * bearing - 1.5).sin()], -1)
    return angles, target * (0.4 + 0.6 * radius)


def scores(poses, target):
    """The last distance from the target, and the radians that the joints turned."""
    distance = (links(poses[..., -1, :]).sum(-2) - target).norm(dim=-1)
    return distance, poses.diff(dim=-2).abs().sum((-2, -1))


def main(arguments=None):
    given = training.options(__doc__, "inverse_kinematics", 400, arguments)
    layers = torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
    network = torch.nn.Sequential(*layers).to(given.device)

    def damping(miss, J):
        signs = torch.stack([miss.square().sum(-1), (J @ J.mT).det().abs()], -1).detach()
        return network((signs + 1e-6).log() / 4)[..., 0].mul(3).exp()

    def cost(angles, target, damping=damping):
        distance, turned = scores(reach(angles, target, damping), target)
        return (distance + 0.01 * turned).mean()

    angles, target = tasks(2000, given.device)
    before = cost(angles, target).item()
    history = training.train(
        network.parameters(), lambda: cost(*tasks(512, given.device)), given.steps, 1e-2
    )

    figure, axes = training.figure(history, "distance + 0.01 radians turned", 2)
    shown = (target - target.new_tensor([0.55, 0.35])).norm(dim=-1).argmin()
    ways = {"no ridge": lambda *_: None, "learnt ridge": damping}
    for axis, (name, way) in zip(axes, ways.items(), strict=True):
        poses = reach(angles, target, way).detach()
        distance, turned = (x.mean() for x in scores(poses, target))
        print(f"{name}: ends {distance:.4f} from the target after turning {turned:.1f} radians")
        joints = torch.nn.functional.pad(links(poses[shown]).cumsum(-2), (0, 0, 1, 0)).cpu()
        for move, arm in enumerate(joints):
            axis.plot(
                *arm.T, "o-", color="tab:blue", markersize=3, alpha=0.2 + 0.8 * (move == MOVES)
            )
        axis.plot(*target[shown].cpu(), "*", color="tab:red", markersize=12)
        axis.set(title=name, aspect="equal", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
    figure.savefig(given.output, dpi=90)
    return before, cost(angles, target).item()


if __name__ == "__main__":
    main()
