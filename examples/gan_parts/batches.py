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
        self._offsets = None
        if reach := recipe.shift:
            offsets = torch.randint(-reach, reach + 1, (2, size, 1), generator=self.random)
            self._offsets = offsets.to(device)
        self.real = self.shifted(as_float(images[rows].to(device)))

    def shifted(self, images: Tensor) -> Tensor:
        """Each image moved by a few pixels, so that the discriminator cannot memorise the data."""
        if self._offsets is None:
            return images
        count, channels, side, _ = images.shape
        rows, columns = (torch.arange(side, device=images.device) + self._offsets).clamp(
            0, side - 1
        )
        sources = (rows[:, :, None] * side + columns[:, None]).view(count, 1, -1)
        return images.flatten(2).gather(2, sources.expand(-1, channels, -1)).view(images.shape)
