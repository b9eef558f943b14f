"""Many tensors as one flat vector, and back."""

import torch
from torch import Tensor

from .vector import working_dtype


def flatten(tensors: list[Tensor]) -> Tensor:
    """A new vector of all entries, in the widest of their dtypes and at least float32."""
    vector = torch.cat([tensor.reshape(-1) for tensor in tensors])
    return vector.to(working_dtype(vector.dtype))


def unflatten(vector: Tensor, like: list[Tensor]) -> list[Tensor]:
    """Views of `vector` with the shapes of `like`."""
    parts = vector.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]
