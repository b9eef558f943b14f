"""Generators and discriminators. Each function returns the pair, for images of a given shape."""

import math

import torch
from torch import nn

NOISE_SIZE = 32
Players = tuple[nn.Module, nn.Module]


def perceptron(*widths: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in zip(widths, widths[1:], strict=False):
        layers += [nn.Linear(inputs, outputs), nn.LeakyReLU(0.2)]
    return nn.Sequential(*layers[:-1])


def mlp(shape: tuple[int, ...]) -> Players:
    pixels = math.prod(shape)
    generator = nn.Sequential(
        perceptron(NOISE_SIZE, 128, 128, pixels), nn.Tanh(), nn.Unflatten(1, shape)
    )
    return generator, nn.Sequential(nn.Flatten(), perceptron(pixels, 128, 128, 1))


def dcgan(shape: tuple[int, ...], width: int = 16) -> Players:
    """A small DCGAN.

    The generator always normalises with its batch's own statistics, since running ones would not
    fit the averaged weights. The discriminator has none, as the gradient penalty requires.
    """
    channels, side = shape[0], shape[1] // 4
    generator = nn.Sequential(
        nn.Linear(NOISE_SIZE, 2 * width * side**2, bias=False),
        nn.Unflatten(1, (2 * width, side, side)),
        nn.BatchNorm2d(2 * width, track_running_stats=False),
        nn.ReLU(),
        nn.ConvTranspose2d(2 * width, width, 4, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(width, track_running_stats=False),
        nn.ReLU(),
        nn.ConvTranspose2d(width, channels, 4, stride=2, padding=1),
        nn.Tanh(),
    )
    discriminator = nn.Sequential(
        nn.Conv2d(channels, width, 4, stride=2, padding=1),
        nn.LeakyReLU(0.2),
        nn.Conv2d(width, 2 * width, 4, stride=2, padding=1),
        nn.LeakyReLU(0.2),
        nn.Flatten(),
        nn.Linear(2 * width * side**2, 1),
    )
    return generator, discriminator


def conv(shape: tuple[int, ...]) -> Players:
    """A DCGAN with a dense hidden layer in each player, which lets it see a whole image.

    The generator keeps running statistics, so in `eval()` mode it can draw one image at a time.
    """
    channels, side = shape[0], shape[1] // 4
    generator = nn.Sequential(
        nn.Linear(NOISE_SIZE, 128, bias=False),
        nn.BatchNorm1d(128),
        nn.ReLU(),
        nn.Linear(128, 32 * side**2, bias=False),
        nn.BatchNorm1d(32 * side**2),
        nn.ReLU(),
        nn.Unflatten(1, (32, side, side)),
        nn.ConvTranspose2d(32, 16, 4, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.ConvTranspose2d(16, channels, 4, stride=2, padding=1),
        nn.Tanh(),
    )
    discriminator = nn.Sequential(
        nn.Conv2d(channels, 16, 4, stride=2, padding=1),
        nn.LeakyReLU(0.2),
        nn.Conv2d(16, 32, 4, stride=2, padding=1),
        nn.LeakyReLU(0.2),
        nn.Flatten(),
        perceptron(32 * side**2, 64, 1),
    )
    for player in generator, discriminator:
        player.to(memory_format=torch.channels_last)  # faster on a CPU
    return generator, discriminator


def for_sampling(generator: nn.Module) -> nn.Module:
    """Put a copy in `eval()` mode, with BatchNorm's statistics measured for its own weights.

    Those that were gathered in training belong to other weights, which blurs an average's images.
    """
    noise = torch.randn(8, 250, NOISE_SIZE, generator=torch.Generator().manual_seed(1))
    torch.optim.swa_utils.update_bn(noise, generator, next(generator.parameters()).device)
    return generator.eval()


MODELS = {"conv": conv, "mlp": mlp, "dcgan": dcgan}
