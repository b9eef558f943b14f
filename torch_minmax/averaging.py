"""Running averages of an optimizer's iterates."""

import copy
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from . import _checks as checks
from ._engine import checkpoint, stand_in
from ._engine.companion import Companion
from ._engine.parameters import parameters_of
from ._interop.sharding import local, reshard
from ._interop.torch_calls import refuse_capture
from ._interop.wrappers import layers_of
from ._kernels.vector import Vector
from ._tensors import wide_copy
from ._types import Player

__all__ = ["IterateAverage"]

_Module = TypeVar("_Module", bound=nn.Module)


@dataclass
class _Mean:
    value: Tensor
    # The sum of all weights in units of the newest, which cannot overflow. With `power`, a count.
    mass: float


class IterateAverage(Companion):
    """Averages the iterates of any optimizer. It follows the optimizer: there is nothing to call.

    Args:
        optimizer: one of ours or a stock one.
        decay: with None, the average that the method's theorem is about: of the midpoints for
            extra-gradient, weighted by τₖ/τ₀ or θ⁻ᵏ for OGAProx, and of the iterates otherwise.
            With a number in [0, 1), the exponential average of the iterates; its weights sum to 1
            from the first step, so it is not biased toward the start.
        params: average only these of the optimizer's parameters, such as the generator. Of a
            module, the floating-point buffers (BatchNorm's statistics) are averaged too.
        power: γ ≥ 0, in place of `decay`. Iterate k enters with the weight 1 − (1 − 1/k)^(γ+1), so
            the average spans about the last 1/(γ + 1) of the run (Karras et al. 2024).

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> opt = torch.optim.SGD([x], lr=1.0)
        >>> average = IterateAverage(opt)
        >>> x.grad = -torch.ones(1)
        >>> for _ in range(3):
        ...     opt.step()
        >>> with average.applied():
        ...     x.item()
        2.0
    """

    def __init__(
        self,
        optimizer: Optimizer,
        decay: float | None = None,
        *,
        params: Player | None = None,
        power: float | None = None,
    ) -> None:
        self._decay, self._power = _checked(decay, power)
        self._module = params if isinstance(params, nn.Module) else None
        self._listed = None if params is None else checks.tensors_of(params, "params")
        if self._listed and set(self._listed).isdisjoint(parameters_of(layers_of(optimizer)[0])):
            raise ValueError("params holds none of the optimizer's parameters")
        self._means: dict[Tensor, _Mean] = {}
        self._buffer_means: dict[str, _Mean] = {}
        self._applied = False
        super().__init__(optimizer)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_masses" in state:  # pickled by version 0.1.0
            known, chosen = parameters_of(state["_optimizer"]), state.pop("_chosen")
            listed = chosen and [known[index] for index in chosen]
            means = map(_Mean, state.pop("_averages"), state.pop("_masses"))
            state.update(_power=None, _module=None, _listed=listed, _known=known, _buffer_means={})
            state["_means"] = dict(zip(listed or known, means, strict=False))
        super().__setstate__(state)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the average into the model, and restore the model exactly on leaving."""
        module, was_applied = self._module, self._applied
        with (
            nullcontext() if module is None else stand_in.module_holding(module, self._of_buffers())
        ):
            try:
                self._applied = True
                with stand_in.parameters_holding(self._of_parameters()):
                    yield
            finally:
                self._applied = was_applied

    def copy_of(self, module: _Module) -> _Module:
        """A deep copy of `module` that holds the average, to save or to serve."""
        if not isinstance(module, nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, got {type(module).__name__}")
        if set(self._chosen()).isdisjoint(module.parameters()):
            raise ValueError("module holds none of the averaged parameters; pass the trained one")
        if self._module is None and any("running_" in name for name, _ in module.named_buffers()):
            warnings.warn(
                "the copy has the last running statistics, which do not fit averaged weights; "
                "build IterateAverage with params=module to average them too",
                RuntimeWarning,
                stacklevel=2,
            )
        with self.applied():
            return copy.deepcopy(module)

    def state_dict(self) -> dict[str, Any]:
        # What is not averaged yet is listed too, so that a fresh state has all its entries.
        def stored(means: dict[Any, _Mean], key: Any, tensor: Tensor) -> _Mean:
            return means.get(key) or _Mean(checkpoint.snapshot(tensor), 0.0)

        means = [stored(self._means, param, param) for param in self._chosen(resharded=True)]
        state = {
            **checkpoint.header("IterateAverage"),
            "decay": self._decay,
            "averages": [mean.value for mean in means],
            "masses": [mean.mass for mean in means],
        }
        if self._power is not None:
            state["power"] = self._power
        if buffers := self._buffers().items():
            state["buffers"] = {n: dict(vars(stored(self._buffer_means, n, b))) for n, b in buffers}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.check_header(state_dict, "IterateAverage", ["decay", "averages", "masses"])
        params, masses = self._chosen(resharded=True), state_dict["masses"]
        values = checkpoint.restored_buffers(state_dict["averages"], params)
        means = {params[i]: _Mean(v, float(masses[i])) for i, v in values.items() if masses[i] > 0}
        buffers = {
            name: _Mean(wide_copy(saved["value"]), float(saved["mass"]))
            for name, saved in state_dict.get("buffers", {}).items()
            if saved["mass"] > 0
        }
        if not buffers.keys() <= self._buffers().keys():
            raise ValueError(
                "state_dict holds averages of buffers that this average does not know; build it "
                "with the module that it was saved from as params"
            )
        self._decay, self._power = _checked(state_dict["decay"], state_dict.get("power"))
        self._means, self._buffer_means = means, buffers

    # What is averaged.

    def _chosen(self, resharded: bool = False) -> list[Tensor]:
        params = self._parameters()
        if self._listed is None:
            return params
        listed, optimized = self._listed, set(params)
        if self._module is not None:  # which may have gained layers
            if resharded:
                reshard(self._module)
            listed = list(dict.fromkeys([*self._module.parameters(), *listed]))
        return [param for param in listed if param in optimized]

    def _replace(self, successors: dict[Tensor, Tensor]) -> None:
        self._listed = self._listed and [successors.get(param, param) for param in self._listed]
        self._means = {successors.get(param, param): mean for param, mean in self._means.items()}

    def _buffers(self) -> dict[str, Tensor]:
        named = () if self._module is None else self._module.named_buffers()
        return {name: b for name, b in named if not is_lazy(b) and b.is_floating_point()}

    def _of_parameters(self) -> dict[Tensor, Tensor]:
        self._means = {
            param: self._means[param] for param in self._chosen() if param in self._means
        }
        for param, mean in self._means.items():
            mean.value = self._fitted(mean.value, param, "IterateAverage")
        return {param: mean.value for param, mean in self._means.items()}

    def _of_buffers(self) -> dict[str, Tensor]:
        """A buffer that has changed its shape, as a cache does, has no average."""
        means, buffers = self._buffer_means, self._buffers().items()
        return {
            n: means[n].value for n, b in buffers if n in means and means[n].value.shape == b.shape
        }

    # Following the optimizer.

    def _of_midpoints(self) -> bool:
        theorems = self._decay is None and self._power is None
        return theorems and self._method is not None and self._method._averages_midpoints

    def _before_stage(self, stage: int) -> None:
        refuse_capture("a step that IterateAverage follows", "use an average of your own there")
        if self._applied:
            raise RuntimeError("the optimizer cannot step inside `with average.applied()`")
        self._of_parameters()  # refuses a resized one while nothing has moved
        if stage == 1 and self._of_midpoints():
            self._include()

    def _after_iteration(self, stages: int) -> None:
        if not self._of_midpoints():
            self._include()

    def _include(self) -> None:
        buckets: dict[tuple[Any, ...], list[tuple[Tensor, Tensor]]] = defaultdict(list)
        for param in dict.fromkeys(self._chosen()):
            if (mean := self._means.get(param)) is not None:
                pair = local(mean.value), local(param).to(mean.value.dtype)
                buckets[self._count(mean), mean.value.device, mean.value.dtype].append(pair)
            elif not is_lazy(param):
                self._means[param] = _Mean(wide_copy(param), 1.0)
        for (weight, *_), pairs in buckets.items():
            averages, points = map(Vector, zip(*pairs, strict=True))
            averages.lerp(points, weight)
        for name, buffer in self._buffers().items():
            now, mean = wide_copy(buffer), self._buffer_means.get(name)
            if mean is None or mean.value.shape != now.shape:
                self._buffer_means[name] = _Mean(now, 1.0)
            else:  # a mask may hold infinities
                mixed = mean.value.to(now).lerp(now, self._count(mean))
                mean.value = torch.where(mixed.isfinite(), mixed, now)

    def _count(self, mean: _Mean) -> float:
        """Add an iterate's mass, and return its weight."""
        if self._power is not None:
            mean.mass += 1
            return float(1 - (1 - 1 / mean.mass) ** (self._power + 1))
        decay = self._decay
        if decay is None:
            decay = 1.0 if self._method is None else self._method._ergodic_decay()
        mean.mass = 1 + decay * mean.mass
        return 1 / mean.mass


def _checked(decay: float | None, power: float | None) -> tuple[float | None, float | None]:
    if decay is not None and power is not None:
        raise ValueError("decay and power each choose the weights; pass one of the two, not both")
    return (
        None if decay is None else checks.number("decay", decay, at_least=0, below=1),
        None if power is None else checks.number("power", power, at_least=0),
    )
