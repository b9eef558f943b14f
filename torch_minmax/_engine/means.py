"""Running means of parameters and of buffers, and the weights with which values enter them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import _checks as checks
from .._interop.sharding import are_ordinary, local
from .._kernels.vector import Blocks, Vector
from .._tensors import wide_copy, working_dtype


@dataclass
class Mean:
    value: Tensor
    # The sum of all weights in units of the newest, which cannot overflow. With `power`, a count.
    mass: float


@dataclass(frozen=True)
class Weights:
    """Exponential ones, ones whose horizon grows with the run, or with neither a theorem's."""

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
        """Add a value's mass to means that have one mass, and return its weight."""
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
    """The means of some tensors. Each is kept in the working dtype, on its tensor's device."""

    def __init__(self) -> None:
        self._blocks = Blocks()

    def _include(
        self, means: list[Mean], tensors: list[Tensor], weights: Weights, theorems_decay: float
    ) -> None:
        values = [mean.value for mean in means]
        if not are_ordinary(tensors):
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

    def include(self, params: list[Tensor], weights: Weights, theorems_decay: float) -> None:
        known = [param for param in params if param in self.means]
        self._include([self.means[param] for param in known], known, weights, theorems_decay)
        if len(known) < len(params):
            for param in params:
                if param not in self.means and not is_lazy(param):
                    self.means[param] = Mean(wide_copy(param), 1.0)


class BufferMeans(Means):
    """A buffer that has changed its shape, as a cache does, starts its mean anew."""

    def __init__(self, means: dict[str, Mean]) -> None:
        super().__init__()
        self.means = means

    def fitting(self, buffers: dict[str, Tensor]) -> dict[str, Mean]:
        found = ((name, self.means.get(name), buffer) for name, buffer in buffers.items())
        return {name: mean for name, mean, b in found if mean and mean.value.shape == b.shape}

    def include(self, buffers: dict[str, Tensor], weights: Weights, theorems_decay: float) -> None:
        known = self.fitting(buffers)
        for name, buffer in buffers.items():
            if name in known:
                known[name].value = fitted(known[name].value, buffer)
            else:
                self.means[name] = Mean(wide_copy(buffer), 1.0)
        self._include(list(known.values()), [buffers[n] for n in known], weights, theorems_decay)

    def _mix(self, old: Vector, new: Vector, weight: float) -> None:
        """A mask may hold infinities, which have no mean."""
        before, now = (torch.cat([tensor.reshape(-1) for tensor in side]) for side in (old, new))
        mixed = before.lerp_(now, weight)
        parts = torch.where(mixed.isfinite(), mixed, now).split([t.numel() for t in old])
        old.assign([part.view(tensor.shape) for part, tensor in zip(parts, old, strict=True)])


def fitted(copy: Tensor, tensor: Tensor) -> Tensor:
    """A wide copy of `tensor`, cast and moved as that may have been since."""
    dtype = working_dtype(tensor.dtype)
    if copy.dtype == dtype and copy.device == tensor.device:
        return copy
    return copy.to(tensor.device).to(dtype) if copy.is_mps else copy.to(tensor.device, dtype)
