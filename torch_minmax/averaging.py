"""Running averages of an optimizer's iterates."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from operator import is_not
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from . import _checks as checks
from ._engine import checkpoint
from ._engine.parameters import parameters_of
from ._interop.callers import warn_caller
from ._interop.modules import as_one_module, cache_names, deep_copy, persistent_buffers
from ._interop.names import Parametrisations, renamed
from ._interop.sharding import are_finite, local, reshard
from ._interop.torch_calls import eager, is_capturing, refuse_capture
from ._interop.wrappers import layers_of
from ._kernels.vector import copy_all
from ._observers import swap
from ._observers.base import Companion
from ._observers.means import BufferMeans, Mean, ParameterMeans, Weights
from ._observers.reloads import Reloads
from ._tensors import wide_copy
from ._types import Player

__all__ = ["IterateAverage"]

_Module = TypeVar("_Module", bound=nn.Module)


class IterateAverage(Companion):
    r"""Keeps a running average of the parameters, which is often better than the latest ones.

    $$\bar z_k = (1 - w_k) \, \bar z_{k-1} + w_k z_k$$

    It follows the optimizer by itself, so there is nothing to call in the loop. With neither
    `decay` nor `power`, it is the average that the method's theorem is about: of the look-ahead
    points for extra-gradient, with the paper's weights for `OGAProx` without `normalize`, and
    otherwise with $w_k = 1/k$.

    Save and load its `state_dict()` with the optimizer's, outside `applied()`. If you put the model
    back to earlier weights without it, call `reset()`.

    Args:
        optimizer: any optimizer, from this package or not.
        decay: $\beta$ in [0, 1), for an exponential average with $w_k = (1 - \beta) / (1 -
            \beta^k)$. It is not biased toward the start.
        params: the parameters to average, such as the generator; by default all. If it is a module
            or a list of modules, the floating-point buffers, such as BatchNorm's statistics, are
            averaged too.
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
    _parametrisations = Parametrisations({})
    # The iterations since `applied()` was last used, or 2 if there were more or it never was.
    _unused_for = 2
    _is_copying = False
    _is_of_several_modules = False

    def __init__(
        self,
        optimizer: Optimizer,
        decay: float | None = None,
        *,
        params: Player | None = None,
        power: float | None = None,
    ) -> None:
        self._weights = Weights.checked(decay, power)
        parts = [] if params is None else checks.parts_of(params)
        self._module = as_one_module(parts)
        self._is_of_several_modules = sum(isinstance(part, nn.Module) for part in parts) > 1
        self._listed = None if params is None else checks.tensors_of(parts, "params")
        if self._listed and set(self._listed).isdisjoint(parameters_of(layers_of(optimizer)[0])):
            raise ValueError("params holds none of the optimizer's parameters")
        self._of_params, self._of_buffers = ParameterMeans({}), BufferMeans({})
        self._applied = False
        self._parametrisations = Parametrisations(self._named())
        super().__init__(optimizer)

    def _attach(self) -> None:
        super()._attach()
        self._reloads = Reloads(self._optimizer)

    def __getstate__(self) -> dict[str, Any]:
        if self._applied and not self._is_copying:  # A module may hold its average.
            _warn_of_saving_inside()
        return {**super().__getstate__(), "_applied": False, "_is_copying": False}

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

    def reset(self) -> None:
        """Forget all iterates so far, and keep the options.

        Call it when you take steps back and do not load the average too: after a search for the
        learning rate, or when you return to earlier weights. A NaN, once in the average, also stays
        until then. Until the next iteration ends, the average is the model's present weights. An
        iteration that is in progress counts as the first.
        """
        self._start_from({}, {})
        self._midpoint = None

    def _start_from(self, of_params: dict[Tensor, Mean], of_buffers: dict[str, Mean]) -> None:
        self._of_params, self._of_buffers = ParameterMeans(of_params), BufferMeans(of_buffers)
        self._parametrisations, self._unused_for = Parametrisations(self._named()), 2
        self._reloads.stop()

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Return a context in which the model holds the average, and is then restored exactly.

        It may stand between a forward and a backward pass, to compute a target under `no_grad`.
        Write a checkpoint for resuming outside it, where the model holds the trained weights.
        """
        stack = ExitStack()
        try:
            self._enter(stack)
            yield
        finally:
            self._leave(stack)

    @eager
    def _enter(self, stack: ExitStack) -> None:
        if changed := self._reparametrised(named := self._named()):
            raise RuntimeError(
                f"{_has_no_average(changed)}; call copy_of first and change the copy, or call "
                "reset() to give up the average so far"
            )
        self._warn_if_reloaded()
        with self._neutral():
            if self._module is not None:
                values = self._of_buffers.averages(self._buffers())
                stack.enter_context(swap.swapped_buffers(self._module, values))
            averages = {p: mean.value for p, mean in self._fit_means(self._chosen(named)).items()}
            # A loop that takes a target from the average at every step must not wait for the GPU.
            if (self._unused_for > 1 or self._is_copying) and not is_capturing():
                _warn_if_not_finite(averages)
            stack.callback(setattr, self, "_applied", self._applied)
            self._applied, self._unused_for = True, 0
            stack.enter_context(swap.swapped_parameters(averages))
        inner = layers_of(self._optimizer)[-1]
        stack.enter_context(inner.register_state_dict_pre_hook(_warn_of_saving_inside))

    @eager
    def _leave(self, stack: ExitStack) -> None:
        with self._neutral():
            stack.close()

    @overload
    def copy_of(self, module: _Module) -> _Module: ...

    @overload
    def copy_of(self, module: Iterable[nn.Module]) -> list[nn.Module]: ...

    def copy_of(self, module: nn.Module | Iterable[nn.Module]) -> nn.Module | list[nn.Module]:
        """Return a deep copy of `module` that holds the average, to save or to serve.

        For a list of modules, return a list of copies. To export a model without its weight norm,
        pruning masks or other parametrisations, remove them from the copy.
        """
        modules = nn.ModuleList(checks.modules_of([module], "module"))
        self._check_covers(modules)
        self._is_copying = True
        try:
            with self.applied(), self._neutral():
                copies = list(deep_copy(modules))
        finally:
            self._is_copying = False
        return copies[0] if isinstance(module, nn.Module) else copies

    def _check_covers(self, module: nn.ModuleList) -> None:
        """Raise or warn if a copy of `module` would be a mix of averaged and latest values."""
        chosen, held = set(self._chosen()), set(module.parameters())
        if chosen.isdisjoint(held) and not self._reparametrised(self._named()):
            raise ValueError("module holds none of the averaged parameters; pass the trained one")
        for index, part in enumerate(module if len(module) > 1 else []):
            params = list(part.parameters())
            if chosen.isdisjoint(params) and any(param.requires_grad for param in params):
                warn_caller(
                    f"module {index} of the list holds none of the averaged parameters, so its "
                    "copy has the last values; copy it with an IterateAverage of its own"
                )
        if self._module is not None:
            return
        if any("running_" in name for name, _ in module.named_buffers()):
            warn_caller(
                "the copy has the last running statistics, which do not fit averaged weights; "
                "build IterateAverage with params=module to average them too"
            )
        # Without the module's history, a removal shows only as a new weight in an old one's shape.
        gone = {param.shape for param in chosen - held if not is_lazy(param) and param.dim() > 1}
        untrained = (p for p in held - set(self._parameters()) if not is_lazy(p))
        if any(p.requires_grad and p.grad is None and p.shape in gone for p in untrained):
            warn_caller(
                "module has a weight that the optimizer does not know, so the copy has its last "
                "value and not its average; if you removed a parametrisation such as weight_norm, "
                "call copy_of first and remove it from the copy"
            )

    def state_dict(self) -> dict[str, Any]:
        """Return the options and the averages."""
        if self._applied:
            _warn_of_saving_inside()
        if changed := self._reparametrised(self._named()):
            warn_caller(
                f"{_has_no_average(changed)}; load this state into the model as it was before"
            )
        self._warn_if_reloaded()

        # Tensors that have no average yet are listed too, so that a new state has all its keys.
        def stored(mean: Mean | None, tensor: Tensor) -> Mean:
            with self._neutral():
                return mean or Mean(checkpoint.snapshot(tensor), 0.0)

        means = [stored(self._of_params.means.get(p), p) for p in self._chosen_shards()]
        state = {
            **checkpoint.header("IterateAverage"),
            "decay": self._weights.decay,
            "averages": [mean.value for mean in means],
            "masses": [mean.mass for mean in means],
        }
        if self._weights.power is not None:
            state["power"] = self._weights.power
        if self._is_of_several_modules:
            state["order"] = self._order()
        if buffers := self._buffers().items():
            known = self._of_buffers.fitting(dict(buffers))
            state["buffers"] = {name: dict(vars(stored(known.get(name), b))) for name, b in buffers}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of a saved state. An error changes nothing."""
        checkpoint.check_header(state_dict, "IterateAverage", ["decay", "averages", "masses"])
        params, masses = self._chosen_shards(), state_dict["masses"]
        with self._neutral():
            values = checkpoint.restored_buffers(state_dict["averages"], params)
            if "order" in state_dict and list(state_dict["order"]) != self._order():
                raise ValueError(
                    "state_dict was saved with the modules in another order, so one would get "
                    "another's average; list them as they were then, in params and in the optimizer"
                )
            buffers = self._restored_buffer_means(state_dict.get("buffers", {}))
        means = {params[i]: Mean(v, float(masses[i])) for i, v in values.items() if masses[i] > 0}
        self._weights = Weights.checked(state_dict["decay"], state_dict.get("power"))
        self._start_from(means, buffers)

    def _restored_buffer_means(self, saved: dict[str, Any]) -> dict[str, Mean]:
        # Older checkpoints hold averages of caches too, which are dropped.
        caches = set() if self._module is None else cache_names(self._module)
        buffers, means = self._buffers(), {}
        names = renamed(saved, [*buffers, *caches])
        for name, mean in saved.items():
            if names.get(name) in caches or not mean["mass"] > 0:
                continue
            if name not in names:
                raise ValueError(
                    f"state_dict holds averages of buffers that this average does not know, such "
                    f"as {name!r}; build it with the module that it was saved from as params"
                )
            checkpoint.check_shape(mean["value"], buffers[names[name]], f"the buffer {name!r}")
            means[names[name]] = Mean(wide_copy(mean["value"]), float(mean["mass"]))
        return means

    # What is averaged.

    def _named(self) -> dict[str, Tensor]:
        return {} if self._module is None else dict(self._module.named_parameters())

    def _chosen(self, named: dict[str, Tensor] | None = None) -> list[Tensor]:
        """Return the parameters to average. `named` is the result of `_named()`, if at hand."""
        params = self._parameters()
        if self._listed is None:
            return params
        # A tensor's own hash is a call in Python, and this runs at every stage.
        optimized = set(map(id, params))
        listed = self._listed
        if self._module is not None:  # The module may have gained layers.
            listed = list(
                {id(p): p for p in (*(named or self._named()).values(), *listed)}.values()
            )
        return [param for param in listed if id(param) in optimized]

    def _chosen_shards(self) -> list[Tensor]:
        if self._module is not None:
            reshard(self._module)
        return self._chosen()

    def _order(self) -> list[int]:
        """Return the indices that sort the averaged parameters as they are in the optimizer."""
        indices = {id(param): index for index, param in enumerate(self._chosen())}
        return [indices[id(param)] for param in self._parameters() if id(param) in indices]

    def _reparametrised(self, named: dict[str, Tensor]) -> dict[str, list[Tensor]]:
        return self._parametrisations.changed(named, self._of_params.means)

    def _replace(self, successors: dict[Tensor, Tensor]) -> None:
        self._listed = self._listed and [successors.get(param, param) for param in self._listed]
        means = self._of_params.means.items()
        self._of_params.means = {successors.get(param, param): mean for param, mean in means}
        self._parametrisations = Parametrisations(self._named())

    def _buffers(self) -> dict[str, Tensor]:
        if self._module is None:
            return {}
        named = persistent_buffers(self._module, remove_duplicate=True).items()
        return {name: b for name, b in named if not is_lazy(b) and b.is_floating_point()}

    def _fit_means(self, chosen: list[Tensor]) -> dict[Tensor, Mean]:
        """Drop the means of other parameters than these, and cast the rest as their parameters."""
        means = self._of_params.means
        if len(means) != len(chosen) or any(map(is_not, means, chosen)):
            self._of_params.means = means = {p: means[p] for p in chosen if p in means}
        for param, mean in means.items():
            mean.value = self._fitted(mean.value, param, "IterateAverage")
        return means

    # Following the optimizer.

    def _of_midpoints(self) -> bool:
        return self._description.averages_midpoints and self._weights == Weights(None, None)

    def _before_stage(self, stage: int) -> None:
        refuse_capture("a step that IterateAverage follows", "use an average of your own there")
        if self._applied:
            raise RuntimeError("the optimizer cannot step inside `with average.applied()`")
        self._warn_if_reloaded()
        named = self._named()
        if list(named) != self._parametrisations.names:
            self._follow_parametrisations(named)
        chosen = self._chosen(named)
        self._fit_means(chosen)  # This refuses a resized parameter while nothing has moved yet.
        self._midpoint = None
        if stage == 1 and self._of_midpoints():
            params = [param for param in chosen if not is_lazy(param)]
            copies = [torch.empty_like(param) for param in params]
            copy_all(list(map(local, copies)), list(map(local, params)))
            self._midpoint = dict(zip(params, copies, strict=True))

    def _follow_parametrisations(self, named: dict[str, Tensor]) -> None:
        if changed := self._reparametrised(named):
            warn_caller(f"{_has_no_average(changed)}, and its average starts anew")
        for param in (param for params in changed.values() for param in params):
            self._of_params.means.pop(param, None)
        self._parametrisations = Parametrisations(named)

    def _warn_if_reloaded(self) -> None:
        if self._reloads.happened():
            warn_caller(
                "the optimizer's state was loaded and the average's was not, so IterateAverage "
                "still holds the steps that you took back; call its reset(), or load it too"
            )

    def _after_iteration(self, stages: int) -> None:
        self._reloads.start()
        self._unused_for = min(self._unused_for + 1, 2)
        midpoint, self._midpoint = self._midpoint, None
        params = self._chosen() if midpoint is None else list(midpoint)
        values = params if midpoint is None else list(midpoint.values())
        ours = self._method or self._optimizer
        decay = self._description.ergodic_decay(ours.param_groups[0])
        self._of_params.include(params, values, self._weights, decay)
        self._of_buffers.include(self._buffers(), self._weights, decay)


def _has_no_average(changed: dict[str, list[Tensor]]) -> str:
    return (
        f"a parametrisation of {next(iter(changed))!r}, such as weight_norm, was removed or added, "
        "so IterateAverage has no valid average of that weight"
    )


def _warn_of_saving_inside(_: Optimizer | None = None) -> None:
    warn_caller(
        "a checkpoint is being written inside `with average.applied()`, where the model holds the "
        "average, so it will lack the trained weights and cannot resume the run; write it outside"
    )


def _warn_if_not_finite(averages: dict[Tensor, Tensor]) -> None:
    """Only this rank's shards are read, since the other ranks need not be here."""
    if not are_finite([local(value) for value in averages.values()]) and are_finite(
        [local(param) for param in averages]
    ):
        warn_caller(
            "the average holds NaN or infinity from earlier steps, though the weights are finite "
            "again; call its reset() whenever you put the weights back"
        )
