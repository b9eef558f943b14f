"""Fréchet distances between real and generated images, in a small classifier's features.

Neither is the Inception FID. The classifier is trained on the real images with a fixed seed, so
scores compare runs on the same data and nothing else. Without labels it learns to tell by how many
quarter turns an image was rotated, which makes it attend to shapes too.

"frechet" uses that classifier, which learns to overlook speckle and blur. "distance" uses one that
must also tell whether an image was speckled or blurred, and so minds them as the eye does.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from tqdm import tqdm, trange

from .data import Images, as_float
from .models import NOISE_SIZE, chunk_size

SAMPLES = 5000
LARGEST = 32  # larger images are scaled down to this side, and a fifth as many are drawn
TRAINING_STEPS = 400
FLAWS = 3  # none, speckle, blur


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """‖m₁ − m₂‖² + tr(C₁ + C₂ − 2(C₁C₂)^½) for two sets of feature rows; inf if not finite."""
    if not (first.isfinite().all() and second.isfinite().all()):
        return math.inf
    first, second = first.cpu().double(), second.cpu().double()
    one, two = first.T.cov(), second.T.cov()
    values, vectors = torch.linalg.eigh(one)
    root = vectors * values.clamp_min(0).sqrt()
    shared = torch.linalg.eigvalsh(root.T @ two @ root).clamp_min(0).sqrt().sum()
    shift = (first.mean(0) - second.mean(0)).square().sum()
    return max(0.0, (shift + one.trace() + two.trace() - 2 * shared).item())


class Frechet:
    """Scores generators against one data set."""

    def __init__(self, images: Images, device: torch.device) -> None:
        random, size = torch.Generator().manual_seed(0), images.pixels.shape[-1]
        samples, self._chunk = SAMPLES if size <= LARGEST else SAMPLES // 5, chunk_size(size)
        images = images._replace(pixels=torch.cat(list(map(_small, images.pixels.split(256)))))
        self._features = {"frechet": _trained_features(images, device, random, flawed=False)}
        self._noise = torch.randn(samples, NOISE_SIZE, generator=random).to(device)
        chosen = torch.randperm(len(images.pixels), generator=random)[:samples]
        self._features["distance"] = _trained_features(images, device, random, flawed=True)
        self._real = self._rows(
            as_float(images.pixels[part].to(device)) for part in chosen.split(self._chunk)
        )

    def __call__(self, generator: nn.Module) -> dict[str, float]:
        return self.of_images(
            map(generator, self._noise.tensor_split(max(1, len(self._noise) // self._chunk)))
        )

    def of_images(self, batches: Iterable[Tensor]) -> dict[str, float]:
        rows = self._rows(batches)
        return {key: frechet_distance(self._real[key], rows[key]) for key in rows}

    @torch.no_grad()
    def _rows(self, batches: Iterable[Tensor]) -> dict[str, Tensor]:
        seen = map(_small, tqdm(batches, "Scoring", leave=False, delay=3, unit="batch"))
        parts = [[network(batch) for network in self._features.values()] for batch in seen]
        return dict(zip(self._features, map(torch.cat, zip(*parts, strict=True)), strict=True))


def _small(images: Tensor) -> Tensor:
    if images.shape[-1] <= LARGEST:
        return images
    return nn.functional.interpolate(images, LARGEST, mode="bilinear", antialias=True)


def _with_flaws(batch: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Speckle a third of the images and blur a third. Also returns which was done to each."""
    flaws = torch.randint(FLAWS, (len(batch), 1, 1, 1), generator=random)
    hit, values = torch.rand(2, *batch.shape, generator=random)
    speckled = torch.where(hit < 0.04, 2 * values - 1, batch)
    blurred = nn.functional.avg_pool2d(batch, 3, 1, 1, count_include_pad=False)
    return torch.where(
        flaws == 0, batch, torch.where(flaws == 1, speckled, blurred)
    ), flaws.flatten()


def _trained_features(
    images: Images, device: torch.device, random: torch.Generator, flawed: bool
) -> nn.Module:
    pixels, labels = images
    if labels is not None and len(labels.unique()) < 2:
        labels = None
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        features = nn.Sequential(
            nn.Conv2d(pixels.shape[1], 16, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, 32, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(32 * (pixels.shape[2] // 4) ** 2, 64),
            nn.ReLU(),
        )
        classes = 4 if labels is None else int(labels.max()) + 1
        classifier = nn.Sequential(features, nn.Linear(64, classes + FLAWS * flawed)).to(device)
    optimizer = torch.optim.Adam(classifier.parameters(), lr=2e-3)
    for _ in trange(TRAINING_STEPS * (1 + flawed), desc="Classifier", leave=False, delay=3):
        rows = torch.randint(len(pixels), (64,), generator=random)
        batch = as_float(pixels[rows])
        if labels is None:
            batch = torch.cat([part.rot90(k, (2, 3)) for k, part in enumerate(batch.chunk(4))])
        targets = torch.arange(4).repeat_interleave(16) if labels is None else labels[rows]
        if flawed:
            batch, flaws = _with_flaws(batch, random)
        scores = classifier(batch.to(device))
        loss = nn.functional.cross_entropy(scores[:, :classes], targets.to(device))
        if flawed:
            loss = loss + nn.functional.cross_entropy(scores[:, classes:], flaws.to(device))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return features.requires_grad_(False)
