"""Validation of arguments, with errors that name the argument and what it must be."""

import importlib
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from numbers import Integral, Real
from types import ModuleType
from typing import Any

from torch import Tensor, nn

_COMPARISONS = {
    "at least": operator.ge,
    "above": operator.gt,
    "at most": operator.le,
    "below": operator.lt,
}


class FixedOption:
    """Refuses assignment to a constructor argument that is read only once, at construction.

    Without this the assignment would succeed and have no effect. A user's subclass may still keep
    an attribute of its own under the name. One instance can guard several names.
    """

    def __init__(self) -> None:
        self._name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        if self._name:
            setattr(owner, name, own := FixedOption())
            own._name = name
        else:
            self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is not None and self._name not in vars(instance):
            raise AttributeError(f"{type(instance).__name__} has no attribute {self._name!r}")
        return self if instance is None else vars(instance)[self._name]

    def __set__(self, instance: object, value: Any) -> None:
        kind = type(instance)
        if kind.__module__.partition(".")[0] == __package__:
            raise AttributeError(
                f"{self._name} cannot be changed after construction; build a new {kind.__name__}"
            )
        vars(instance)[self._name] = value


def plain(value: Any) -> Any:
    """Convert an option to built-in types, which `torch.load(weights_only=True)` accepts.

    NumPy and configuration libraries have their own numbers, strings and containers.
    """
    if isinstance(value, Tensor | bool | bytes) or callable(value):
        return value
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, Sequence):
        return (list if type(value) is list else tuple)(map(plain, value))
    return value


def number(name: str, value: Any, **bounds: float) -> float:
    """Return `value` as a finite float within `at_least`, `above`, `at_most` and `below`."""
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else plain(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    limits = {key.replace("_", " "): bound for key, bound in bounds.items()}
    if not math.isfinite(value) or not all(_COMPARISONS[k](value, b) for k, b in limits.items()):
        wanted = " and ".join(["finite", *(f"{key} {bound}" for key, bound in limits.items())])
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return float(value)


def integer(name: str, value: Any, at_least: float = -math.inf) -> int:
    """Return `value` as an int that is no smaller than `at_least`."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not isinstance(value, Integral):
        raise ValueError(f"{name} must be an integer, got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}")
    return int(value)


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}")


def operator_or_none(name: str, value: Any) -> None:
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance, not a class: write {value.__name__}(...)")
    if value is not None:
        function(name, value)


def writer(value: Any) -> None:
    if value is not None and not hasattr(value, "add_scalar"):
        raise TypeError(f"writer must be a SummaryWriter or None, got {value!r}")


def _flag(name: str, value: Any) -> None:
    if value not in (True, False, None):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def _unsupported(remedy: str, name: str, value: Any) -> None:
    """Refuse an option of `torch.optim` that would otherwise be ignored."""
    if value:
        raise ValueError(f"{name} is not supported, got {value!r}; {remedy}")


def _betas(name: str, value: Any) -> None:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair such as (0.5, 0.999), got {value!r}")
    for index, beta in enumerate(value):
        number(f"{name}[{index}]", beta, at_least=0, below=1)


def _rate(name: str, value: Any) -> None:
    if isinstance(value, Tensor) and value.numel() == 1 and not value.is_cpu:
        return  # Reading it would wait for the device.
    if number(name, value) < 0:
        raise ValueError(
            f"{name} must be at least 0, got {value!r}; to make a group ascend, give it a positive "
            "lr and maximize=True"
        )


def _none_or_at_least_0(check: Callable[..., object], name: str, value: Any) -> None:
    if value is not None:
        check(name, value, at_least=0)


_RULES: dict[str, Callable[[str, Any], object]] = {
    **dict.fromkeys(
        ("eps", "momentum", "optimism", "rho", "strong_concavity", "weight_decay"),
        partial(number, at_least=0),
    ),
    **dict.fromkeys(("amsgrad", "check_finite", "decoupled_weight_decay", "maximize"), _flag),
    **dict.fromkeys(("adaptive", "capturable", "foreach", "fused", "normalize"), _flag),
    **dict.fromkeys(("dampening", "nesterov"), partial(_unsupported, "use plain momentum")),
    "beta": partial(number, at_least=0, below=1),
    "betas": _betas,
    "differentiable": partial(_unsupported, "steps run without autograd, so leave it False"),
    "dim": integer,
    "history": partial(_none_or_at_least_0, integer),
    "inner_steps": partial(integer, at_least=1),
    "lr": _rate,
    "prox": operator_or_none,
    "theta": partial(number, at_least=0, at_most=1),
    "tol": partial(_none_or_at_least_0, number),
    "update_scale": partial(number, above=0),
}


# The options that the engine reads from a group even if the constructor has no such argument.
_ENGINE_OPTIONS = {
    *("capturable", "check_finite", "dampening", "differentiable", "fused"),
    *("maximize", "momentum", "nesterov", "prox", "weight_decay"),
}


_SCHEDULED = {
    *("beta", "betas", "eps", "lr", "momentum", "optimism", "rho"),
    *("strong_concavity", "theta", "tol", "update_scale", "weight_decay"),
}


def hyperparameters(
    values: Mapping[str, Any], own: Iterable[str], where: str = ""
) -> dict[str, Any]:
    """Check the options in `values`, and return them in built-in types.

    `own` names the constructor's options. Unknown keys belong to the user, and are left out.
    """
    names = _RULES.keys() & {*own, *_ENGINE_OPTIONS}
    known = {name: plain(value) for name, value in values.items() if name in names}
    for name, value in known.items():
        is_offered = name == "nesterov" and name in own
        (_flag if is_offered else _RULES[name])(name + where, value)
    return known


def saved_hyperparameters(values: Mapping[str, Any], own: Iterable[str]) -> None:
    """Check the options in a `state_dict`.

    A schedule may have taken a number out of the range that the constructor accepts, as when it
    ends at beta1 = 1. The state must load all the same, so such options need only be numbers.
    """
    scheduled = _SCHEDULED & values.keys()
    hyperparameters({k: values[k] for k in values.keys() - scheduled}, own, " in state_dict")
    for name in scheduled & {*own, *_ENGINE_OPTIONS}:
        value = plain(values[name])
        numbers = value if name == "betas" and isinstance(value, tuple | list) else [value]
        are_numbers = all(isinstance(each, Real | Tensor) for each in numbers)
        if not are_numbers or len(numbers) != 1 + (name == "betas"):
            _RULES[name](f"{name} in state_dict", value)


def parts_of(player: Any) -> list[Any]:
    """Return the items of an iterable, or a single module or tensor as a list of one."""
    is_several = isinstance(player, Iterable) and not isinstance(player, Tensor | nn.Module)
    return list(player) if is_several else [player]


def modules_of(arguments: Iterable[Any], name: str, remedy: str = "") -> list[nn.Module]:
    """Return the modules in `arguments`, each of which is a module or a list of modules."""
    # A mapping is kept whole, so that the error names it and not its keys.
    nested = ([each] if isinstance(each, Mapping) else parts_of(each) for each in arguments)
    modules: list[Any] = list(chain.from_iterable(nested))
    for module in modules:
        if not isinstance(module, nn.Module):
            raise TypeError(
                f"{name} must be a torch.nn.Module or a list of modules, got "
                f"{type(module).__name__}{remedy}"
            )
    return modules


def tensors_of(player: Any, name: str) -> list[Tensor]:
    """Return the tensors of a player, which is a module, a tensor or an iterable of those."""
    tensors = parts = parts_of(player)
    if not all(isinstance(part, Tensor | nn.Module) for part in parts):
        raise TypeError(f"{name} must be a module, a tensor or an iterable of modules and tensors")
    if any(isinstance(part, nn.Module) for part in parts):  # Modules may share a parameter.
        nested = (p.parameters() if isinstance(p, nn.Module) else [p] for p in parts)
        tensors = list(dict.fromkeys(chain.from_iterable(nested)))
    if not tensors:
        raise ValueError(
            f"{name} has no parameters; an iterator such as module.parameters() can be read only "
            "once, so pass the module or a list"
        )
    return tensors


def returned_point(source: str, result: Any, like: Tensor) -> Tensor:
    """Check that a user's hook gave back a tensor shaped like the one it received."""
    if not isinstance(result, Tensor):
        raise TypeError(
            f"{source} returned {type(result).__name__}; it must return the new point as a "
            "tensor, also when it works in place"
        )
    if result.shape != like.shape:
        raise ValueError(
            f"{source} returned shape {tuple(result.shape)} for a point of shape "
            f"{tuple(like.shape)}; it must keep the shape"
        )
    return result


def apply_prox(prox: Any, point: Tensor, step: Any) -> Tensor:
    return returned_point("prox", prox(point, step), point)


def returned_points(source: str, result: Any, like: list[Tensor]) -> list[Tensor]:
    """Check that a user's hook gave back tensors shaped like the list that it received."""
    listed = isinstance(result, Iterable) and not isinstance(result, Tensor)
    points = list(result) if listed else [result]
    if len(points) != len(like):
        raise ValueError(
            f"{source} returned {len(points)} values; it must return a list of {len(like)} "
            "tensors, one for each it received"
        )
    return [returned_point(source, new, old) for new, old in zip(points, like, strict=True)]


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}: run pip install {module.partition('.')[0]}, or "
            f'pip install ".[{name}]" in a clone of torch_minmax'
        ) from error
