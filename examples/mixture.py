"""Compare the methods on a small GAN, which learns a mixture of Gaussians in the plane.

It needs no download, and shows at a glance which methods find all the modes.
"""

from argparse import Namespace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import comparison
import torch_minmax
from comparison import Method

DEVIATION = 0.05
NOISE_SIZE, WIDTH, BATCH_SIZE = 2, 48, 128
# Of so many generated points, a mode needs so many within three deviations to count as covered.
POINTS, POINTS_TO_COVER = 2500, 20

ANGLES, STEPS = torch.arange(8) * torch.pi / 4, torch.linspace(-2, 2, 5)
# To add a mixture, add a line with the centres of its modes.
CENTRES = {
    "ring": 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], 1),
    "grid": torch.cartesian_prod(STEPS, STEPS),
}


def method(optimizer: type, lr: float, **options: object) -> Method:
    """The generator answers the critic's move, and a look-ahead keeps its batch."""
    return Method(partial(optimizer, **options), lr, alternating=True, same_batch=True)


# To add a method, add a line. The rates come from --tune on the ring; see
# docs/measurements/comparing.md.
METHODS = {
    "gda": method(torch.optim.SGD, 0.05),
    "extra-gradient": method(torch_minmax.ExtraGradient, 6e-4, normalize=True, update_scale=6),
    "optimistic-gda": method(torch_minmax.OptimisticGDA, 1.5e-3, normalize=True, optimism=0.5),
    "clairvoyant-eg": method(torch_minmax.ClairvoyantEG, 2e-3, normalize=True, inner_steps=3),
    "ogaprox": method(torch_minmax.OGAProx, 1.5e-3, normalize=True, theta=0.5),
    "adam": method(torch.optim.Adam, 2e-3, betas=(0.0, 0.99), fused=True),
    "extra-adam": method(torch_minmax.ExtraAdam, 8e-3, betas=(0.5, 0.9)),
    "optimistic-adam": method(torch_minmax.OptimisticAdam, 5e-4, betas=(0.3, 0.99), optimism=0.5),
}


def perceptron(*widths: int) -> nn.Sequential:
    layers = [part for shape in pairwise(widths) for part in (nn.Linear(*shape), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


class Mixture(comparison.Game):
    """A GAN with the non-saturating loss. It is the averaged generator that is measured."""

    labels = {
        "error": "sliced Wasserstein distance",
        "modes": "modes covered",
        "quality": "share of good points",
    }
    measurements, trials, average_power = 20, 5, 10.0
    lr_ratio = 0.5  # A faster critic wins outright on some modes, and the generator loses them.

    def __init__(self, flags: Namespace) -> None:
        self.centres, self.device = CENTRES[flags.data], flags.device
        self.generator = perceptron(NOISE_SIZE, WIDTH, WIDTH, WIDTH, 2)
        for layer in self.generator[::2]:  # torch's smaller weights would put all points together.
            nn.init.kaiming_uniform_(layer.weight, nonlinearity="linear")
        self.generator.to(self.device)
        self.critic = perceptron(2, WIDTH, WIDTH, 1).to(self.device)
        self.players = {
            "generator": list(self.generator.parameters()),
            "critic": list(self.critic.parameters()),
        }
        # Every measurement uses these. The modes take turns, so that each has its exact share.
        self.test_noise = torch.randn(POINTS, NOISE_SIZE).to(self.device)
        self.data = self.points_around(torch.arange(POINTS) % len(self.centres))

    def points_around(self, modes: Tensor) -> Tensor:
        return self.centres[modes] + DEVIATION * torch.randn(len(modes), 2)

    def next_batch(self) -> None:
        modes = torch.randint(len(self.centres), (BATCH_SIZE,))
        self.real = self.points_around(modes).to(self.device)
        self.noise = torch.randn(BATCH_SIZE, NOISE_SIZE).to(self.device)

    def payoff(self) -> Tensor:
        self.fake = self.generator(self.noise)
        on_real, on_fake = self.critic(torch.cat([self.real, self.fake.detach()])).chunk(2)
        return -(softplus(-on_real) + softplus(on_fake)).mean()

    def loss(self) -> Tensor:
        return softplus(-self.critic(self.fake)).mean()

    def samples(self) -> Tensor:
        return self.generator(self.test_noise).cpu()

    def measure(self) -> dict[str, float]:
        return scores(self.samples(), self.data, self.centres)


def scores(points: Tensor, data: Tensor, centres: Tensor) -> dict[str, float]:
    """Return the points' distance from as many of the data, the modes covered, and the quality."""
    angles = torch.arange(32) * torch.pi / 32
    directions = torch.stack([angles.cos(), angles.sin()], 1)
    ours, theirs = ((directions @ each.T).sort().values for each in (points, data))
    distances, nearest = (points[:, None] - centres).norm(dim=2).min(1)
    is_good = distances <= 3 * DEVIATION
    return {
        "error": (ours - theirs).abs().mean().item(),
        "modes": int((nearest[is_good].bincount() >= POINTS_TO_COVER).sum()),
        "quality": is_good.sum().item() / len(points),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = comparison.Parser(__doc__, METHODS, evaluations=5000)
    parser.add_argument("--data", choices=CENTRES, default="ring", help="(default: %(default)s)")
    flags = parser.parse_args(arguments)
    title = f"a GAN on a {flags.data} of {len(CENTRES[flags.data])} Gaussians"
    comparison.compare(flags.data, title, Mixture, METHODS, flags)


if __name__ == "__main__":
    main()
