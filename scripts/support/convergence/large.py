"""Saddle problems of 10,000 to 200,000 variables, each with an error that is not `solve`'s own."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_sample_image
from torch import Tensor

from torch_minmax import prox

from . import large_peers as peers
from .large_peers import Run


@dataclass
class Instance:
    """A problem whose `error` is a relative duality gap, or an absolute one for a matrix game."""

    objective: Callable[[Tensor, Tensor], Tensor]
    players: tuple  # x0, y0, prox_x and prox_y
    error: Callable[[Tensor, Tensor], Tensor]
    # A picture is timed until its error reaches this. The others are timed until `solve` stops.
    target: float | None = None
    # Each function tunes a peer, and returns its tuned run.
    peers: dict[str, Callable[[], Run]] = field(default_factory=dict)


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


def uniform(size: int) -> Tensor:
    return zeros(size) + 1 / size


def measurements(rng: np.random.Generator, rows: int, columns: int) -> tuple[Tensor, Tensor]:
    """Features that three factors nearly explain, in units of their own, and a noisy target."""
    factors = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, columns))
    plain = 3 + factors + 0.03 * rng.normal(size=(rows, columns))
    plain[:, 0] = 1
    target = plain @ rng.normal(size=columns) + rng.normal(size=rows) ** 3
    return torch.tensor(plain * 10 ** rng.normal(size=columns)), torch.tensor(target)


def digits(folder: Path, side: int) -> tuple[Tensor, Tensor]:
    """MNIST's test images as rows of side² pixels, and their labels."""
    images, labels = (
        torch.tensor(np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8, offset=header))
        for file, header in zip(mnist_files(folder), (16, 8), strict=True)
    )
    pooled = torch.nn.functional.adaptive_avg_pool2d(images.view(-1, 28, 28).double() / 255, side)
    return pooled.flatten(1), labels.double()


def mnist_files(folder: Path) -> tuple[Path, Path]:
    return folder / "t10k-images-idx3-ubyte.gz", folder / "t10k-labels-idx1-ubyte.gz"


def median_regression(features: Tensor, target: Tensor, with_peer: bool = True) -> Instance:
    rows, columns = features.shape

    def error(x: Tensor, y: Tensor) -> Tensor:
        # A bound needs multipliers that are orthogonal to the features. The free ones are
        # corrected for that, and all are shrunk if one then leaves the box.
        free, y = y.abs() < 1 - 1e-9, y.clone()
        basis = torch.linalg.qr(features).Q
        y[free] -= torch.linalg.pinv(basis[free].T) @ (y @ basis)
        y -= basis @ (y @ basis)
        return 1 + (y @ target) / y.abs().max().clamp_min(1) / (features @ x - target).abs().sum()

    return Instance(
        lambda x, y: y @ (features @ x - target),
        (zeros(columns), zeros(rows), None, prox.Box(-1, 1)),
        error,
        peers={"HiGHS": lambda: peers.highs(features, target, error)} if with_peer else {},
    )


def svm(features: Tensor, signs: Tensor, ridge: float = 1e-5) -> Instance:
    """The hinge loss, as the largest of y·(1 − margin) for y in [0, 1]."""
    signed, (rows, columns) = features * signs[:, None], features.shape

    def cost(x: Tensor) -> Tensor:
        return ridge / 2 * x.square().sum() + (1 - signed @ x).relu().mean()

    def error(x: Tensor, y: Tensor) -> Tensor:
        return 1 - (y.mean() - (y @ signed / rows).square().sum() / (2 * ridge)) / cost(x)

    return Instance(
        lambda x, y: ridge / 2 * x.square().sum() + y @ (1 - signed @ x) / rows,
        (zeros(columns), zeros(rows), None, prox.Box(0, 1)),
        error,
        peers={"`LinearSVC`": lambda: peers.linear_svc(features, signs, ridge, cost)},
    )


def robust_regression(features: Tensor, target: Tensor) -> Instance:
    """Least squares for the worst weights of the rows, which pay for their χ² from uniform."""
    (rows, columns), target, ridge = features.shape, target / target.std(), 1e-8

    def objective(x: Tensor, y: Tensor) -> Tensor:
        chi_squared = rows * (y - 1 / rows).square().sum()
        return y @ (features @ x - target).square() + ridge * x.square().sum() - 1.5 * chi_squared

    def error(x: Tensor, y: Tensor) -> Tensor:
        best_y = prox.Simplex()((features @ x - target).square() / (3 * rows))
        weighted = features.T * y
        best_x = torch.linalg.solve(
            weighted @ features + ridge * torch.eye(columns), weighted @ target
        )
        return 1 - objective(best_x, y) / objective(x, best_y)

    return Instance(objective, (zeros(columns), uniform(rows), None, prox.Simplex()), error)


def matrix_game(payoffs: Tensor) -> Instance:
    return Instance(
        lambda x, y: x @ payoffs @ y,
        (*map(uniform, payoffs.shape), prox.Simplex(), prox.Simplex()),
        lambda x, y: (x @ payoffs).max() - (payoffs @ y).min(),
    )


def picture(side: int) -> Tensor:
    """A grey square from the middle of scikit-learn's photograph of a pagoda."""
    grey = torch.tensor(load_sample_image("china.jpg").mean(2) / 255)
    top, left = ((size - side) // 2 for size in grey.shape)
    return grey[top : top + side, left : left + side].clone()


def total_variation(x: Tensor) -> Tensor:
    return peers.slopes(x).square().sum(0).sqrt().sum()


def denoising(rng: np.random.Generator, side: int, weight: float = 0.1) -> Instance:
    """The model of Rudin, Osher and Fatemi (1992)."""
    noisy = picture(side) + torch.tensor(rng.normal(scale=0.1, size=(side, side)))

    def error(x: Tensor, y: Tensor) -> Tensor:
        pull = peers.transposed_slopes(y)
        bound = (pull * (noisy - pull / 2)).sum()
        return 1 - bound / ((x - noisy).square().sum() / 2 + weight * total_variation(x))

    target = 1e-6
    return Instance(
        lambda x, y: (x - noisy).square().sum() / 2 + (y * peers.slopes(x)).sum(),
        (noisy, zeros(2, side, side), None, prox.L2Ball(weight, dim=0)),
        error,
        target,
        {
            "PyProximal": lambda: peers.pyproximal_denoising(noisy, weight, error, target),
            "a plain loop": lambda: peers.accelerated_loop(noisy, weight, error, target),
        },
    )


def inpainting(rng: np.random.Generator, side: int, share: float = 0.3) -> Instance:
    """The picture of least total variation, given a random share of its pixels."""
    whole, is_known = picture(side), torch.tensor(rng.random((side, side)) < share)
    low, high = whole.where(is_known, 0), whole.where(is_known, 1)

    def error(x: Tensor, y: Tensor) -> Tensor:
        pull = peers.transposed_slopes(y)
        return 1 - (pull * low.where(pull > 0, high)).sum() / total_variation(x)

    target = 1e-3
    return Instance(
        lambda x, y: (y * peers.slopes(x)).sum(),
        (low, zeros(2, side, side), prox.Box(low, high), prox.L2Ball(1, dim=0)),
        error,
        target,
        {"PyProximal": lambda: peers.pyproximal_inpainting(low, high, error, target)},
    )
