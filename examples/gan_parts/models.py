"""Generators and discriminators. Each function returns the pair, for images of a given shape."""

import math
from itertools import pairwise

import torch
from torch import nn

NOISE_SIZE = 32
Players = tuple[nn.Module, nn.Module]


def perceptron(*widths: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in zip(widths, widths[1:], strict=False):
        layers += [nn.Linear(inputs, outputs), nn.LeakyReLU(0.2)]
    return nn.Sequential(*layers[:-1])


def mlp(shape: tuple[int, ...], width: int = 128) -> Players:
    pixels = math.prod(shape)
    generator = nn.Sequential(
        perceptron(NOISE_SIZE, width, width, pixels), nn.Tanh(), nn.Unflatten(1, shape)
    )
    return generator, nn.Sequential(nn.Flatten(), perceptron(pixels, width, width, 1))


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


def conv(shape: tuple[int, ...], width: int = 16) -> Players:
    """A DCGAN with a dense hidden layer in each player, which lets it see a whole image.

    The generator keeps running statistics, so in `eval()` mode it can draw one image at a time.
    """
    channels, side = shape[0], shape[1] // 4
    generator = nn.Sequential(
        nn.Linear(NOISE_SIZE, 128, bias=False),
        nn.BatchNorm1d(128),
        nn.ReLU(),
        nn.Linear(128, 2 * width * side**2, bias=False),
        nn.BatchNorm1d(2 * width * side**2),
        nn.ReLU(),
        nn.Unflatten(1, (2 * width, side, side)),
        nn.ConvTranspose2d(2 * width, width, 4, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(width),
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
        perceptron(2 * width * side**2, 64, 1),
    )
    for player in generator, discriminator:
        player.to(memory_format=torch.channels_last)  # faster on a CPU
    return generator, discriminator


def photo(shape: tuple[int, ...], width: int = 32) -> Players:
    """A DCGAN for photographs, with a layer for each doubling of a grid of 4 to 8 cells a side.

    The generator ends with a plain convolution at full size, which smooths the chequers that
    transposed ones leave. The discriminator scores each cell of the grid, and so minds texture.
    """
    channels, size = shape[0], shape[1]
    depth = (size // 4).bit_length() - 1
    side = math.ceil(size / 2**depth)
    widths = [width * min(2**level, 4) for level in range(depth)]
    rising, spare = [*reversed(widths), max(width // 3, 4)], side * 2**depth - size
    generator = nn.Sequential(
        nn.Linear(NOISE_SIZE, rising[0] * side**2, bias=False),
        nn.BatchNorm1d(rising[0] * side**2),
        nn.ReLU(),
        nn.Unflatten(1, (rising[0], side, side)),
    )
    for inputs, outputs in pairwise(rising):
        doubling = nn.ConvTranspose2d(inputs, outputs, 4, stride=2, padding=1, bias=False)
        generator.extend([doubling, nn.BatchNorm2d(outputs), nn.ReLU()])
    crop = [nn.ZeroPad2d(-spare // 2)] if spare else []
    generator.extend([*crop, nn.Conv2d(rising[-1], channels, 3, padding=1), nn.Tanh()])
    discriminator = nn.Sequential()
    for inputs, outputs in pairwise([channels, *widths]):
        discriminator.extend(
            [nn.Conv2d(inputs, outputs, 4, stride=2, padding=1), nn.LeakyReLU(0.2)]
        )
    discriminator.extend([nn.Conv2d(widths[-1], 1, 3, padding=1), nn.Flatten()])
    for layer in [*generator[:-2], *discriminator[:-2]]:
        if isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d):
            nn.init.normal_(layer.weight, std=0.02)
    for player in generator, discriminator:
        player.to(memory_format=torch.channels_last)
    return generator, discriminator


def chunk_size(size: int) -> int:
    """How many images of this side to draw at once."""
    return max(8, min(250, 250 * 64**2 // size**2))


def for_sampling(generator: nn.Module, size: int = 32) -> nn.Module:
    """Put a copy in `eval()` mode, with BatchNorm's statistics measured for its own weights.

    Those that were gathered in training belong to other weights, which blurs an average's images.
    """
    noise = torch.randn(8, chunk_size(size), NOISE_SIZE, generator=torch.Generator().manual_seed(1))
    torch.optim.swa_utils.update_bn(noise, generator, next(generator.parameters()).device)
    return generator.eval()


MODELS = {"conv": conv, "photo": photo, "mlp": mlp, "dcgan": dcgan}


def build(model: str, shape: tuple[int, ...], width: int | None) -> Players:
    return MODELS[model](shape) if width is None else MODELS[model](shape, width)
