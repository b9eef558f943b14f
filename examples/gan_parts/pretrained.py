"""The Fréchet distance of photographs, in the features of a ResNet-18 trained on ImageNet.

It is not the Inception FID, and has no part in training.
"""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from tqdm import tqdm

from extras import install_command

from .data import as_float
from .metric import frechet_distance
from .models import NOISE_SIZE, chunk_size

NETWORK = "resnet18.a1_in1k"
SAMPLES = 2000
SMALLEST, LARGEST = 96, 224  # the sides at which the network sees an image


class Pretrained:
    """`real` is the score of other real images, which no generator can be expected to beat."""

    def __init__(self, pixels: Tensor, device: torch.device) -> None:
        import timm

        network = timm.create_model(NETWORK, pretrained=True, num_classes=0)
        self._network = network.eval().to(device, memory_format=torch.channels_last)
        self._mean, self._std = (
            torch.tensor(network.pretrained_cfg[key], device=device).view(3, 1, 1)
            for key in ("mean", "std")
        )
        # The distance falls with the number of images, so all sets have the same.
        count, random = min(SAMPLES, len(pixels) // 2), torch.Generator().manual_seed(0)
        self._chunk = min(100, chunk_size(pixels.shape[-1]))
        halves = torch.randperm(len(pixels), generator=random)[: 2 * count].view(2, count)
        self._noise = torch.randn(max(count, self._chunk), NOISE_SIZE, generator=random).to(device)
        self._rows, others = (
            self._features(as_float(pixels[part].to(device)) for part in half.split(self._chunk))
            for half in halves
        )
        self.real = frechet_distance(self._rows, others)

    def __call__(self, generator: nn.Module) -> float:
        parts = self._noise.tensor_split(len(self._noise) // self._chunk)
        return frechet_distance(
            self._rows, self._features(map(generator, parts))[: len(self._rows)]
        )

    @torch.no_grad()
    def _features(self, batches: Iterable[Tensor]) -> Tensor:
        rows = []
        for batch in tqdm(batches, "Scoring", leave=False, delay=3, unit="batch"):
            side = min(max(batch.shape[-1], SMALLEST), LARGEST)
            seen = nn.functional.interpolate(batch / 2 + 0.5, side, mode="bilinear", antialias=True)
            rows.append(self._network((seen - self._mean) / self._std))
        return torch.cat(rows)


def if_available(pixels: Tensor, device: torch.device) -> Pretrained | None:
    if pixels.shape[1] != 3 or len(pixels) < 4:
        return None
    try:
        return Pretrained(pixels, device)
    except Exception as error:  # the hub's clients raise many kinds, and training needs none of it
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:120]
        remedy = (
            f"run {install_command('photos')}" if isinstance(error, ImportError) else "go online"
        )
        tqdm.write(f"No pretrained score without the weights of {NETWORK} ({cause}); {remedy}.")
        return None
