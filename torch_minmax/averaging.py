"""Running averages of an optimizer's iterates."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from . import _checks as checks
from ._engine import checkpoint
from ._engine.parameters import parameters_of
from ._interop.modules import cache_names, deep_copy, persistent_buffers
from ._interop.sharding import local, reshard
from ._interop.torch_calls import refuse_capture
from ._interop.wrappers import layers_of
from ._kernels.vector import copy_all
from ._observers import swap
from ._observers.base import Companion
from ._observers.means import BufferMeans, Mean, ParameterMeans, Weights
from ._tensors import wide_copy
from ._types import Player

__all__ = ["IterateAverage"]

_Module = TypeVar("_Module", bound=nn.Module)


class IterateAverage(Companion):
    r"""Keeps a running average of the parameters, which is often better than the latest ones.

    $$\bar z_k = (1 - w_k) \, \bar z_{k-1} + w_k z_k$$

    It follows the optimizer by itself, so there is nothing to call in the loop. With neither
    `decay` nor `power`, it is the average that the method's theorem is about: of the look-ahead
    points for extra-gradient, with the paper's weights for `OGAProx`, and otherwise with $w_k =
    1/k$.

    Args:
        optimizer: any optimizer, from this package or not.
        decay: $\beta$ in [0, 1), for an exponential average with $w_k = (1 - \beta) / (1 -
            \beta^k)$. It is not biased toward the start.
        params: the parameters to average, such as the generator; by default all. If it is a module,
            its floating-point buffers, such as BatchNorm's statistics, are averaged too.
        power: $\gamma \ge 0$, in place of `decay`, for $w_k = 1 - (1 - 1/k)^{\gamma + 1}$. The
            average then spans about the last $1 / (\gamma + 1)$ of the run.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = torch.optim.SGD([x], lr=1.0)
        >>> average = IterateAverage(optimizer)
        >>> x.grad = -torch.ones(1)
        >>> for _ in range(3):
        ...     optimizer.step()
        >>> with average.applied():
        ...     x.item()
        2.0

    References:
        Karras et al. (2024), [Analyzing and Improving the Training Dynamics of Diffusion
        Models](https://arxiv.org/abs/2312.02696).
    """

    params = checks.FixedOption()
    # The look-ahead point of the iteration in progress, which counts only if that iteration ends.
    _midpoint: dict[Tensor, Tensor] | None = None

    def __init__(
        self,
        optimizer: Optimizer,
        decay: float | None = None,
        *,
        params: Player | None = None,
        power: float | None = None,
    ) -> None:
        self._weights = Weights.checked(decay, power)
        self._module = params if isinstance(params, nn.Module) else None
        self._listed = None if params is None else checks.tensors_of(params, "params")
        if self._listed and set(self._listed).isdisjoint(parameters_of(layers_of(optimizer)[0])):
            raise ValueError("params holds none of the optimizer's parameters")
        self._of_params, self._of_buffers = ParameterMeans({}), BufferMeans({})
        self._applied = False
        super().__init__(optimizer)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_masses" in state:  # This is a pickle of the first release.
            known, chosen = parameters_of(state["_optimizer"]), state.pop("_chosen")
            listed = chosen and [known[index] for index in chosen]
            means = map(Mean, state.pop("_averages"), state.pop("_masses"))
            state.update(_power=None, _module=None, _listed=listed, _known=known, _buffer_means={})
            state["_means"] = dict(zip(listed or known, means, strict=False))
        if "_means" in state:  # This is a pickle of the second release.
            state["_weights"] = Weights(state.pop("_decay"), state.pop("_power"))
            state["_of_params"] = ParameterMeans(state.pop("_means"))
            state["_of_buffers"] = BufferMeans(state.pop("_buffer_means"))
        super().__setstate__(state)

    @property
    def decay(self) -> float | None:
        """The decay of the exponential average. A new value applies from the next iteration."""
        return self._weights.decay

    @decay.setter
    def decay(self, value: float | None) -> None:
        self._set_option("decay", value)

    @property
    def power(self) -> float | None:
        """The power of the polynomial average. A new value applies from the next iteration."""
        return self._weights.power

    @power.setter
    def power(self, value: float | None) -> None:
        self._set_option("power", value)

    def _set_option(self, name: str, value: float | None) -> None:
        if "_weights" in vars(self):  # A subclass may assign before it calls our constructor.
            self._weights = Weights.checked(**{**vars(self._weights), name: value})

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Return a context in which the model holds the average, and is then restored exactly."""
        stack, was_applied = ExitStack(), self._applied
        try:
            with self._neutral():
                if self._module is not None:
                    values = self._of_buffers.averages(self._buffers())
                    stack.enter_context(swap.swapped_buffers(self._module, values))
                self._applied = True
                stack.enter_context(swap.swapped_parameters(self._averages()))
            yield
        finally:
            self._applied = was_applied
            with self._neutral():
                stack.close()

    def copy_of(self, module: _Module) -> _Module:
        """Return a deep copy of `module` that holds the average, to save or to serve."""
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
        with self.applied(), self._neutral():
            return deep_copy(module)

    def state_dict(self) -> dict[str, Any]:
        """Return the options and the averages."""

        # Tensors that have no average yet are listed too, so that a new state has all its keys.
        def stored(mean: Mean | None, tensor: Tensor) -> Mean:
            with self._neutral():
                return mean or Mean(checkpoint.snapshot(tensor), 0.0)

        means = [stored(self._of_params.means.get(p), p) for p in self._chosen(resharded=True)]
        state = {
            **checkpoint.header("IterateAverage"),
            "decay": self._weights.decay,
            "averages": [mean.value for mean in means],
            "masses": [mean.mass for mean in means],
        }
        if self._weights.power is not None:
            state["power"] = self._weights.power
        if buffers := self._buffers().items():
            known = self._of_buffers.fitting(dict(buffers))
            state["buffers"] = {name: dict(vars(stored(known.get(name), b))) for name, b in buffers}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of a saved state. An error changes nothing."""
        checkpoint.check_header(state_dict, "IterateAverage", ["decay", "averages", "masses"])
        params, masses = self._chosen(resharded=True), state_dict["masses"]
        with self._neutral():
            values = checkpoint.restored_buffers(state_dict["averages"], params)
            buffers = self._restored_buffer_means(state_dict.get("buffers", {}))
        means = {params[i]: Mean(v, float(masses[i])) for i, v in values.items() if masses[i] > 0}
        self._weights = Weights.checked(state_dict["decay"], state_dict.get("power"))
        self._of_params, self._of_buffers = ParameterMeans(means), BufferMeans(buffers)

    def _restored_buffer_means(self, saved: dict[str, Any]) -> dict[str, Mean]:
        # Older checkpoints hold averages of caches too, which are dropped.
        caches = set() if self._module is None else cache_names(self._module)
        buffers, means = self._buffers(), {}
        for name, mean in saved.items():
            if name in caches or not mean["mass"] > 0:
                continue
            if name not in buffers:
                raise ValueError(
                    f"state_dict holds averages of buffers that this average does not know, such "
                    f"as {name!r}; build it with the module that it was saved from as params"
                )
            checkpoint.check_shape(mean["value"], buffers[name], f"the buffer {name!r}")
            means[name] = Mean(wide_copy(mean["value"]), float(mean["mass"]))
        return means

    # What is averaged.

    def _chosen(self, resharded: bool = False) -> list[Tensor]:
        params = self._parameters()
        if self._listed is None:
            return params
        listed, optimized = self._listed, set(params)
        if self._module is not None:  # The module may have gained layers.
            if resharded:
                reshard(self._module)
            listed = list(dict.fromkeys([*self._module.parameters(), *listed]))
        return [param for param in listed if param in optimized]

    def _replace(self, successors: dict[Tensor, Tensor]) -> None:
        self._listed = self._listed and [successors.get(param, param) for param in self._listed]
        means = self._of_params.means.items()
        self._of_params.means = {successors.get(param, param): mean for param, mean in means}

    def _buffers(self) -> dict[str, Tensor]:
        if self._module is None:
            return {}
        named = persistent_buffers(self._module, remove_duplicate=True).items()
        return {name: b for name, b in named if not is_lazy(b) and b.is_floating_point()}

    def _averages(self) -> dict[Tensor, Tensor]:
        chosen, known = self._chosen(), self._of_params.means
        self._of_params.means = means = {p: known[p] for p in chosen if p in known}
        for param, mean in means.items():
            mean.value = self._fitted(mean.value, param, "IterateAverage")
        return {param: mean.value for param, mean in means.items()}

    # Following the optimizer.

    def _of_midpoints(self) -> bool:
        return self._description.averages_midpoints and self._weights == Weights(None, None)

    def _before_stage(self, stage: int) -> None:
        refuse_capture("a step that IterateAverage follows", "use an average of your own there")
        if self._applied:
            raise RuntimeError("the optimizer cannot step inside `with average.applied()`")
        self._averages()  # This refuses a resized parameter while nothing has moved yet.
        self._midpoint = None
        if stage == 1 and self._of_midpoints():
            params = [param for param in self._chosen() if not is_lazy(param)]
            self._midpoint = {param: torch.empty_like(param) for param in params}
            copy_all([local(self._midpoint[p]) for p in params], [local(p) for p in params])

    def _after_iteration(self, stages: int) -> None:
        values, self._midpoint = self._midpoint, None
        if values is None:
            values = {param: param for param in self._chosen()}
        ours = self._method or self._optimizer
        decay = self._description.ergodic_decay(ours.param_groups[0])
        self._of_params.include(values, self._weights, decay)
        self._of_buffers.include(self._buffers(), self._weights, decay)
