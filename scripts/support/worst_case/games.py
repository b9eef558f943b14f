"""Four games whose true error is known, each with a list of good and bad training runs."""

import functools
from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import instrumental_variables as iv
import torch_minmax
from gan_parts import data, losses, metric, models

ADAM = partial(torch.optim.Adam, betas=(0.5, 0.999))
OPTIMISTIC = partial(torch_minmax.OptimisticAdam, betas=(0.3, 0.99), optimism=0.5)
LOSS = "non-saturating"


class Gan:
    """A run is (optimizer, the generator's rate, the adversary's rate)."""

    batch, steps = 128, 1500
    runs = [
        (OPTIMISTIC, 2e-3, 2e-3),
        (ADAM, 1e-3, 1e-3),
        (ADAM, 1e-4, 1e-4),
        (ADAM, 1e-2, 1e-2),
        (ADAM, 2e-3, 1e-4),
        (ADAM, 1e-4, 3e-3),
    ]
    player: nn.Module
    adversary: nn.Module

    def real(self, count: int) -> Tensor:
        raise NotImplementedError

    def fake(self, count: int) -> Tensor:
        return self.player(torch.randn(count, models.NOISE_SIZE))

    def adversary_loss(self) -> Tensor:
        with torch.no_grad():
            both = torch.cat([self.real(self.batch), self.fake(self.batch)])
        return losses.discriminator_loss(LOSS, *self.adversary(both).chunk(2))

    def player_loss(self) -> Tensor:
        return losses.generator_loss(LOSS, self.adversary(self.fake(self.batch)))

    def error(self) -> float:
        """The sliced Wasserstein distance between 4,000 real and generated points."""
        real, fake = self.real(4000).flatten(1), self.fake(4000).flatten(1)
        directions = nn.functional.normalize(torch.randn(real.shape[1], 128), dim=0)
        first, second = ((points @ directions).sort(0).values for points in (real, fake))
        return (first - second).abs().mean().item()


class Ring(Gan):
    def __init__(self) -> None:
        self.player = models.perceptron(models.NOISE_SIZE, 64, 64, 2)
        self.adversary = models.perceptron(2, 64, 64, 1)

    def real(self, count: int) -> Tensor:
        angles = torch.randint(8, (count,)) * torch.pi / 4
        return 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(count, 2)


class SmallDigits(Gan):
    batch = 64

    def __init__(self) -> None:
        self.player, self.adversary = models.mlp((1, 8, 8), 64)
        self._images = torch.tensor(load_digits().images).float()[:, None] / 8 - 1

    def real(self, count: int) -> Tensor:
        return self._images[torch.randint(len(self._images), (count,))]


@functools.cache
def _mnist() -> tuple[Tensor, metric.Frechet]:
    images = data.load("digits")
    return data.as_float(images.pixels), metric.Frechet(images, torch.device("cpu"))


class Digits(Gan):
    batch, steps = 32, 750

    def __init__(self) -> None:
        self.player, self.adversary = models.conv((1, 28, 28))
        self._images, self._frechet = _mnist()

    real = SmallDigits.real

    def error(self) -> float:
        """The GAN example's Fréchet distance."""
        return self._frechet.of_images(self.fake(250) for _ in range(8))["distance"]


class Instruments:
    steps = 900
    runs = [
        (method, rate, 5 * rate)
        for method in (torch.optim.Adam, torch_minmax.OptimisticAdam)
        for rate in (1e-4, 1e-3, 1e-2)
    ]

    def __init__(self) -> None:
        self.player, self.adversary = iv.network(), iv.network()
        self._data = iv.observations("abs", iv.ROWS)

    def adversary_loss(self) -> Tensor:
        z, t, y = self._data
        return iv.critic_loss(self.adversary, z, y - self.player(t))

    def player_loss(self) -> Tensor:
        return -self.adversary_loss()

    def error(self) -> float:
        _, t, _ = iv.observations("abs", 10_000)
        return (self.player(t) - t.abs()).square().mean().item()


GAMES = {
    "a ring of 8 modes": Ring,
    "8 × 8 digits": SmallDigits,
    "28 × 28 digits": Digits,
    "instrumental variables": Instruments,
}
