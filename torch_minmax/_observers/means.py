"""Running means of parameters and of buffers, and the weights with which values enter them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import _checks as checks
from .._interop.names import renamed
from .._interop.sharding import are_plain_tensors, local
from .._kernels.vector import Blocks, Vector
from .._tensors import wide_copy, working_dtype


@dataclass
class Mean:
    value: Tensor
    # The sum of all weights, divided by the newest so that it cannot overflow. With `power`, it is
    # the number of values.
    mass: float


@dataclass(frozen=True)
class Weights:
    """An average's weighting: exponential (`decay`), polynomial (`power`), or the theorem's."""

    decay: float | None
    power: float | None

    @classmethod
    def checked(cls, decay: float | None, power: float | None) -> "Weights":
        if decay is not None and power is not None:
            raise ValueError(
                "decay and power each choose the weights; pass one of the two, not both"
            )
        return cls(
            None if decay is None else checks.number("decay", decay, at_least=0, below=1),
            None if power is None else checks.number("power", power, at_least=0),
        )

    def admit(self, means: list[Mean], theorems_decay: float) -> float:
        """Add one value's weight to means of equal mass, and return its share of the new total."""
        if self.power is None:
            mass = 1 + (theorems_decay if self.decay is None else self.decay) * means[0].mass
            weight = 1 / mass
        else:
            mass = means[0].mass + 1
            weight = 1 - (1 - 1 / mass) ** (self.power + 1)
        for mean in means:
            mean.mass = mass
        return weight


class Means:
    """The running means of some tensors, each in the working dtype and on its tensor's device."""

    def __init__(self) -> None:
        self._blocks = Blocks()

    def _include(
        self, means: list[Mean], tensors: list[Tensor], weights: Weights, theorems_decay: float
    ) -> None:
        values = [mean.value for mean in means]
        if not are_plain_tensors(tensors):
            values, tensors = list(map(local, values)), list(map(local, tensors))
        for rows, (old, new) in self._blocks(values, tensors, labels=[m.mass for m in means]):
            weight = weights.admit([means[row] for row in rows], theorems_decay)
            self._mix(old, new.widened(), weight)

    def _mix(self, old: Vector, new: Vector, weight: float) -> None:
        old.lerp(new, weight)


class ParameterMeans(Means):
    def __init__(self, means: dict[Tensor, Mean]) -> None:
        super().__init__()
        self.means = means

    def include(
        self, params: list[Tensor], values: list[Tensor], weights: Weights, theorems_decay: float
    ) -> None:
        """Add a value for each parameter to its mean."""
        found = list(map(self.means.get, params))
        known = [value for value, mean in zip(values, found, strict=True) if mean]
        self._include([mean for mean in found if mean], known, weights, theorems_decay)
        for param, value, mean in zip(params, values, found, strict=True):
            if mean is None and not is_lazy(param):
                self.means[param] = Mean(wide_copy(value), 1.0)


class BufferMeans(Means):
    """The running means of a module's buffers. A buffer that changes its shape starts anew."""

    def __init__(self, means: dict[str, Mean]) -> None:
        super().__init__()
        self.means = means

    def fitting(self, buffers: dict[str, Tensor]) -> dict[str, Mean]:
        """Return the means of these buffers, whose names a new wrapper may have changed."""
        if not self.means.keys() <= buffers.keys():
            names = renamed(self.means, buffers)
            return BufferMeans({new: self.means[old] for old, new in names.items()}).fitting(
                buffers
            )
        found = ((name, self.means.get(name), buffer) for name, buffer in buffers.items())
        return {name: mean for name, mean, b in found if mean and mean.value.shape == b.shape}

    def averages(self, buffers: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the values that an averaged model should have for these buffers."""
        means = self.fitting(buffers)
        return {name: _usable_mean(name, means[name].value, buffers[name]) for name in means}

    def include(self, buffers: dict[str, Tensor], weights: Weights, theorems_decay: float) -> None:
        known = self.fitting(buffers)
        self.means = dict(known)
        for name, buffer in buffers.items():
            if name in known:
                known[name].value = fitted(known[name].value, buffer)
            else:
                self.means[name] = Mean(wide_copy(buffer), 1.0)
        self._include(list(known.values()), [buffers[n] for n in known], weights, theorems_decay)

    def _mix(self, old: Vector, new: Vector, weight: float) -> None:
        """Interpolate, but take the new value wherever the result is not finite, as in a mask."""
        before, now = (torch.cat([tensor.reshape(-1) for tensor in side]) for side in (old, new))
        mixed = before.lerp_(now, weight)
        parts = torch.where(mixed.isfinite(), mixed, now).split([t.numel() for t in old])
        old.assign([part.view(tensor.shape) for part, tensor in zip(parts, old, strict=True)])


def _usable_mean(name: str, mean: Tensor, buffer: Tensor) -> Tensor:
    """Return the mean of a buffer, corrected for the two kinds of buffer that are no statistic.

    A mask of zeros and ones, as in pruning, keeps its present value. A singular vector of
    spectral normalisation is scaled back to unit length.
    """
    mean = fitted(mean, buffer)
    if "running_" in name:
        return mean
    if name.endswith(("_u", "_v")) and buffer.dim() == 1:
        is_unit = (buffer.to(mean).norm() - 1).abs() < 8 * torch.finfo(buffer.dtype).eps
        return torch.where(is_unit, torch.nn.functional.normalize(mean, dim=0), mean)
    is_mask = ((buffer == 0) | (buffer == 1) | buffer.isinf()).all()
    return torch.where(is_mask, buffer.to(mean), mean)


def fitted(copy: Tensor, tensor: Tensor) -> Tensor:
    """Cast and move a copy of `tensor` to that tensor's present working dtype and device."""
    dtype = working_dtype(tensor.dtype)
    if copy.dtype == dtype and copy.device == tensor.device:
        return copy
    return copy.to(tensor.device).to(dtype) if copy.is_mps else copy.to(tensor.device, dtype)
