"""What one gradient evaluation sees."""

import torch
from torch import Tensor

from .data import as_float
from .models import NOISE_SIZE
from .recipe import Recipe


class Batch:
    """It depends on the seed, the count and the rank alone, so that a resumed run repeats it."""

    def __init__(
        self,
        recipe: Recipe,
        images: Tensor,
        count: int,
        rank: tuple[int, int],
        device: torch.device,
    ) -> None:
        if recipe.method == "clairvoyant-eg":  # whose inner steps must see one function
            count -= count % recipe.stages
        (own, ranks), size = rank, recipe.batch_size
        position = recipe.seed * 1_000_003 + count
        self.random = torch.Generator().manual_seed((position * ranks + own) % 2**32)
        rows = torch.randint(len(images), (size,), generator=self.random)
        self.noise = torch.randn(size, NOISE_SIZE, generator=self.random).to(device)
        self._side, self._sources, self._kept = images.shape[-1], None, None
        if recipe.shift:
            self._sources = self._shifts(size, recipe.shift).to(device)
        if recipe.cutout:
            self._kept = ~self._squares(size, recipe.cutout).to(device)
        self.real = self.augmented(as_float(images[rows].to(device)))

    def augmented(self, images: Tensor) -> Tensor:
        """Each image moved and partly hidden, so that the discriminator cannot memorise the data.

        Fakes get the same, so the generator does not learn it (Zhao et al. 2020).
        """
        if self._sources is not None:
            images = _taken(images.flatten(2), self._sources).reshape(images.shape)
        return images if self._kept is None else images * self._kept

    def _shifts(self, count: int, reach: int) -> Tensor:
        """For each pixel of each image, the flat index of the pixel that moves there."""
        offsets = torch.randint(-reach, reach + 1, (2, count, 1), generator=self.random)
        rows, columns = (torch.arange(self._side) + offsets).clamp(0, self._side - 1)
        return (rows[:, :, None] * self._side + columns[:, None]).view(count, 1, -1)

    def _squares(self, count: int, share: float) -> Tensor:
        """For each image, the mask of a square, which may jut over the edge."""
        centres = torch.rand(2, count, 1, generator=self.random)
        rows, columns = ((torch.arange(self._side) + 0.5) / self._side - centres).abs() < share / 2
        return (rows[:, :, None] & columns[:, None]).unsqueeze(1)


def _taken(pixels: Tensor, sources: Tensor) -> Tensor:
    """`gather`, by an operator whose backward pass adds up in a fixed order on this device."""
    if pixels.is_cpu:
        return pixels.gather(2, sources.expand(-1, pixels.shape[1], -1))
    rows = torch.arange(len(pixels), device=pixels.device)[:, None]
    return pixels.transpose(1, 2)[rows, sources[:, 0]].transpose(1, 2)
