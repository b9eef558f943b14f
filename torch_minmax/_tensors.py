"""Small tensor functions that every layer of the package uses."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

_HALVES = {torch.float16, torch.bfloat16}
# From this length on, the dot product is several times faster on the CPU than torch's norm.
_LONG = 8192


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype of state and arithmetic: the parameter's, but never less than float32."""
    return torch.float32 if dtype in _HALVES else dtype


def wide_copy(tensor: Tensor) -> Tensor:
    """Return a detached copy in the working dtype."""
    return tensor.detach().to(working_dtype(tensor.dtype), copy=True)


def to_device(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy a tensor to a device, without waiting if that is safe, which it is only for CUDA.

    A non-blocking copy to the host may be read before it arrives, and one to MPS may read its
    source after that was freed.
    """
    return tensor.to(device, dtype or tensor.dtype, non_blocking=device.type == "cuda")


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices in float64, so that a global TF32 setting cannot round the factors."""
    if left.dtype != torch.float32 or left.is_mps:  # MPS has neither float64 nor TF32.
        return left @ right
    return (left.double() @ right.double()).float()


def in_double_on_cpu(value: object) -> Tensor:
    """Convert to float64 on the CPU. A single copy from MPS would give zeros, so it takes two."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double()
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def flatten(tensors: list[Tensor]) -> Tensor:
    """Join the tensors into a new vector, in the widest of their dtypes and at least float32."""
    vector = torch.cat([tensor.reshape(-1) for tensor in tensors])
    return vector.to(working_dtype(vector.dtype))


def unflatten(vector: Tensor, like: list[Tensor]) -> list[Tensor]:
    """Return views of `vector` with the shapes of `like`."""
    parts = vector.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def vector_norm(tensor: Tensor) -> float:
    """Return the Euclidean norm, also where squaring the entries would overflow or underflow."""
    if tensor.requires_grad or tensor.itemsize < 4:
        tensor = tensor.detach().to(working_dtype(tensor.dtype))
    if tensor.numel() >= _LONG and tensor.dim() == 1 and _is_real_on_cpu(tensor):
        result = math.sqrt(torch.dot(tensor, tensor))
    else:
        result = float(torch.linalg.vector_norm(tensor))
    if 1e-15 < result < math.inf or not tensor.numel():
        return result
    peak = float(tensor.abs().max())
    return peak * float(torch.linalg.vector_norm(tensor / peak)) if 0 < peak < math.inf else peak


def is_free_to_read(tensor: Tensor) -> bool:
    """Return True for a plain tensor on the CPU, whose values can be read without any wait."""
    return tensor.is_cpu and type(tensor) in (Tensor, torch.nn.Parameter)


def _is_real_on_cpu(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.is_cpu and tensor.is_floating_point()


def local_norm(tensors: Iterable[Tensor]) -> float:
    """Return the Euclidean norm of all the tensors together. None of them may be sharded."""
    return math.hypot(*map(vector_norm, tensors))
