"""The Fréchet distance between real and generated images, in a small classifier's features.

This is not the Inception FID. The classifier is trained on the real images with a fixed seed, so
scores compare runs on the same data and nothing else. Without labels it learns to tell by how many
quarter turns an image was rotated, which makes it attend to shapes too.
"""

import math

import torch
from torch import Tensor, nn

from .data import Images, as_float
from .models import NOISE_SIZE

SAMPLES = 5000
BATCH = 250
TRAINING_STEPS = 400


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
        random = torch.Generator().manual_seed(0)
        self._features = _trained_features(images, device, random)
        self._noise = torch.randn(SAMPLES, NOISE_SIZE, generator=random).to(device)
        chosen = torch.randperm(len(images.pixels), generator=random)[:SAMPLES]
        batches = (as_float(images.pixels[part].to(device)) for part in chosen.split(BATCH))
        self._real = torch.cat([self._features(batch) for batch in batches])

    @torch.no_grad()
    def __call__(self, generator: nn.Module) -> float:
        fake = torch.cat([self._features(generator(noise)) for noise in self._noise.split(BATCH)])
        return frechet_distance(self._real, fake)


def _trained_features(images: Images, device: torch.device, random: torch.Generator) -> nn.Module:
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
        classifier = nn.Sequential(features, nn.Linear(64, classes)).to(device)
    optimizer = torch.optim.Adam(classifier.parameters(), lr=2e-3)
    for _ in range(TRAINING_STEPS):
        rows = torch.randint(len(pixels), (64,), generator=random)
        batch = as_float(pixels[rows])
        if labels is None:
            batch = torch.cat([part.rot90(k, (2, 3)) for k, part in enumerate(batch.chunk(4))])
        targets = torch.arange(4).repeat_interleave(16) if labels is None else labels[rows]
        optimizer.zero_grad()
        nn.functional.cross_entropy(classifier(batch.to(device)), targets.to(device)).backward()
        optimizer.step()
    return features.requires_grad_(False)
