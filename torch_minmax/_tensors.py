"""Small functions of plain tensors that every layer uses."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

_HALVES = {torch.float16, torch.bfloat16}


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of state and arithmetic: the parameter's, but never less than float32."""
    return torch.float32 if dtype in _HALVES else dtype


def wide_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to(working_dtype(tensor.dtype), copy=True)


def in_double_on_cpu(value: object) -> Tensor:
    """In two copies: MPS has no float64, and one copy that leaves it and widens gives zeros."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double()
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def flatten(tensors: list[Tensor]) -> Tensor:
    """A new vector of all entries, in the widest of their dtypes and at least float32."""
    vector = torch.cat([tensor.reshape(-1) for tensor in tensors])
    return vector.to(working_dtype(vector.dtype))


def unflatten(vector: Tensor, like: list[Tensor]) -> list[Tensor]:
    """Views of `vector` with the shapes of `like`."""
    parts = vector.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def length(tensor: Tensor) -> float:
    """The Euclidean norm, also where squaring would overflow or underflow."""
    if tensor.requires_grad or tensor.itemsize < 4:
        tensor = tensor.detach().to(working_dtype(tensor.dtype))
    result = float(torch.linalg.vector_norm(tensor))
    if 1e-15 < result < math.inf or not tensor.numel():
        return result
    peak = float(tensor.abs().max())
    return peak * float(torch.linalg.vector_norm(tensor / peak)) if 0 < peak < math.inf else peak


def norm(tensors: Iterable[Tensor]) -> float:
    """The Euclidean norm of all the tensors together."""
    return math.hypot(*map(length, tensors))
