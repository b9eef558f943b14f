"""`solve` and `solve_vi`, which turn their arguments into parameter groups and a closure."""

import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Complex, Real
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks as checks
from .._interop.callers import warn_caller
from .._interop.modules import deep_copy
from .._types import Group, Prox
from ._result import UNUSED_PLAYER, SolveResult, VIResult
from ._supervisor import Options, Supervisor

# How torch words its errors about operands of two dtypes.
_WRONG_DTYPE = re.compile("same dtype|scalar type|but got.*(Float|Double)")


def solve(
    objective: Callable[[Any, Any], Tensor],
    x0: Any,
    y0: Any,
    prox_x: Prox | None = None,
    prox_y: Prox | None = None,
    tol: float | None = None,
    max_evaluations: int = 100_000,
    *,
    history: int = 20,
    progress: bool = False,
    writer: Any = None,
    time_limit: float | None = None,
    callback: Callable[[SolveResult], Any] | None = None,
) -> SolveResult:
    r"""Find the saddle point of a smooth convex-concave function, with no step size to choose.

    $$\min_x \max_y f(x, y)$$

    It returns a `SolveResult`. Check `converged` in the result. No gradient flows through it; for
    that, or for many small problems, use `solve_batch`. A `KeyboardInterrupt` carries the best
    result so far as its `.result`.

    Args:
        objective: $f$, which returns a scalar tensor, and always the same one at the same point.
        x0: the start of the minimising player: a tensor, a module, or a list of either. It is
            copied. NumPy arrays, numbers and lists of numbers become float64 tensors.
        y0: the start of the maximising player, in the same forms.
        prox_x: the constraint or penalty of x, which is applied to each of its tensors.
        prox_y: the constraint or penalty of y.
        tol: the relative KKT error to reach: by default 1e-8 in float64, and 1e-5 in float32.
        max_evaluations: the most calls of your function, including probes and rejected trial
            points. It also decides whether and when a Newton phase is affordable, so a run with a
            larger budget can take another path.
        history: the number of secant pairs for Anderson acceleration, each twice the variables'
            size. With 0 it is off.
        progress: whether to show a progress bar, which needs the extra `logging`.
        writer: a TensorBoard `SummaryWriter`, which gets the chart `solve/residual`.
        time_limit: the most seconds to run. It is checked between calls.
        callback: gets the result so far every 20 to 100 calls, and ends the run by returning True.

    Examples:
        >>> game = torch.tensor([[2.0, -1.0], [-1.0, 1.0]], dtype=torch.float64)
        >>> start = torch.tensor([0.5, 0.5], dtype=torch.float64)
        >>> result = solve(lambda x, y: x @ game @ y, start, start, prox.Simplex(), prox.Simplex())
        >>> result.converged, result.x
        (True, tensor([0.4000, 0.6000], dtype=torch.float64))

    References:
        Applegate et al. (2021), [Practical Large-Scale Linear Programming using Primal-Dual Hybrid
        Gradient](https://arxiv.org/abs/2106.04756).
    """
    checks.function("objective", objective)
    checks.operator_or_none("prox_x", prox_x)
    checks.operator_or_none("prox_y", prox_y)
    (x, xs), (y, ys) = _copied(x0, "x0"), _copied(y0, "y0")
    params = [param for param in xs + ys if param.requires_grad]
    # The players that have had no gradient so far.
    unused = {
        name: own
        for name, own in (("x", xs), ("y", ys))
        if any(p.requires_grad and p.numel() for p in own)
    }

    def closure() -> Tensor:
        try:
            value = objective(x, y)
        except RuntimeError as error:
            was_converted = any(_is_array(start) or _holds(Real, start) for start in (x0, y0))
            if was_converted and type(error) is RuntimeError and _WRONG_DTYPE.search(str(error)):
                raise RuntimeError(
                    f"{error}. A start that is a number, a list or an array becomes float64; give "
                    "x0 and y0 as tensors of your data's dtype, or convert the data with .double()"
                ) from error
            raise
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError("objective(x, y) must return a scalar tensor; sum or average it")
        if value.requires_grad:
            torch.autograd.backward(value, inputs=params)
        if all(param.grad is None for param in params) and value.isfinite():
            raise ValueError("objective(x, y) must be computed from the x and y that it is given")
        for name, own in list(unused.items()):
            if any(param.grad is not None for param in own):
                del unused[name]
        return value

    groups: list[Group] = [
        {"params": xs, "prox": prox_x, "maximize": False},
        {"params": ys, "prox": prox_y, "maximize": True},
    ]
    options = Options(tol, max_evaluations, history, progress, writer, time_limit, callback)
    result = Supervisor(
        groups, closure, lambda o: SolveResult(_kept(x), _kept(y), *o), options
    ).result()
    if unused and result.reason != "non_finite":
        warn_caller(UNUSED_PLAYER.format(name=next(iter(unused))))
    return result


def solve_vi(
    field: Callable[[Any], Any],
    z0: Any,
    prox: Prox | Sequence[Prox | None] | None = None,
    tol: float | None = None,
    max_evaluations: int = 100_000,
    *,
    history: int = 20,
    progress: bool = False,
    writer: Any = None,
    time_limit: float | None = None,
    callback: Callable[[VIResult], Any] | None = None,
) -> VIResult:
    r"""Find an equilibrium of any number of players, by solving a variational inequality.

    $$z = \operatorname{prox}(z - F(z))$$

    In a game, each player's part of the field $F$ is the gradient of its own cost in its own
    variables. $F$ must be smooth and monotone. It returns a `VIResult`. Check `converged` in the
    result. No gradient flows through it. A `KeyboardInterrupt` carries the best result so far as
    its `.result`.

    Args:
        field: gets z in the form of `z0`, and returns $F(z)$ in the same shapes, as tensors or
            arrays. It needs no autograd, but may use it on copies of z.
        z0: the start: a tensor or a list of them. Arrays and numbers become float64 tensors.
        prox: one constraint or penalty for every tensor, or a list with one (or None) for each.
        tol: the relative KKT error to reach: by default 1e-8 in float64, and 1e-5 in float32.
        max_evaluations: the most calls of your function, including probes and rejected trial
            points. It also decides whether and when a Newton phase is affordable, so a run with a
            larger budget can take another path.
        history: the number of secant pairs for Anderson acceleration, each twice the variables'
            size. With 0 it is off.
        progress: whether to show a progress bar, which needs the extra `logging`.
        writer: a TensorBoard `SummaryWriter`, which gets the chart `solve/residual`.
        time_limit: the most seconds to run. It is checked between calls.
        callback: gets the result so far every 20 to 100 calls, and ends the run by returning True.

    Examples:
        >>> def marginal_loss(q):  # of two firms, at the price 10 − q₁ − q₂ and costs of 1 and 4
        ...     return torch.tensor([1.0, 4.0]) - (10 - q.sum()) + q
        >>> solve_vi(marginal_loss, [0, 0], prox.NonNegative()).z.round(decimals=6)
        tensor([4., 1.], dtype=torch.float64)

    References:
        Applegate et al. (2021), [Practical Large-Scale Linear Programming using Primal-Dual Hybrid
        Gradient](https://arxiv.org/abs/2106.04756).
    """
    checks.function("field", field)
    if any(isinstance(z, nn.Module) for z in (z0 if isinstance(z0, list | tuple) else [z0])):
        raise TypeError("z0 must be a tensor or a list of them; pass list(module.parameters())")
    z, zs = _copied(z0, "z0")
    proxes = list(prox) if isinstance(prox, Sequence) else [prox] * len(zs)
    if len(proxes) != len(zs):
        raise ValueError(
            f"prox lists {len(proxes)} operators and z0 has {len(zs)} tensors; give one operator, "
            "or one for each tensor"
        )
    for operator in proxes:
        checks.operator_or_none("prox", operator)

    def closure() -> None:
        copies = [tensor.detach().clone() for tensor in zs]
        values = field(copies[0] if isinstance(z, Tensor) else copies)
        listed = isinstance(values, Iterable) and not isinstance(z, Tensor)
        parts = [_as_tensor(value) for value in (values if listed else [values])]
        for tensor, part in zip(zs, checks.returned_points("field", parts, zs), strict=True):
            if part.is_complex():
                raise TypeError("field returned complex numbers; use torch.view_as_real on both")
            tensor.grad = part.detach().to(tensor)

    groups = [
        {"params": [tensor], "prox": operator, "maximize": False}
        for tensor, operator in zip(zs, proxes, strict=True)
    ]
    options = Options(tol, max_evaluations, history, progress, writer, time_limit, callback)
    return Supervisor(groups, closure, lambda o: VIResult(_kept(z), *o), options).result()


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, Tensor | Real)


def _as_tensor(value: Any) -> Any:
    """Convert arrays, numbers and nested lists of numbers to float64. Return the rest unchanged."""
    if _is_array(value):
        if value.__array__().dtype.kind == "c":
            return torch.from_numpy(value.__array__().astype("complex128", order="C"))
        if value.__array__().dtype.kind not in "biuf":
            return value
        return torch.from_numpy(value.__array__().astype("float64", order="C"))
    if _holds(Real, value):
        return torch.tensor(value, dtype=torch.float64)
    return torch.tensor(value, dtype=torch.complex128) if _holds(Complex, value) else value


def _holds(kind: type, value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(_holds(kind, item) for item in value)
    return isinstance(value, kind)


@torch.inference_mode(False)
def _copied(player: Any, name: str) -> tuple[Any, list[Tensor]]:
    """Copy a player. Return what the user's function will receive, and the list of its tensors."""
    try:
        player = _as_tensor(player)
        if isinstance(player, list | tuple):
            player = list(map(_as_tensor, player))
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths; make each an array") from error
    if not isinstance(player, Tensor | nn.Module):
        player = checks.parts_of(player)
    tensors = checks.tensors_of(player, name)
    if any(tensor.is_complex() for tensor in tensors):
        raise TypeError(
            f"{name} is complex; pass torch.view_as_real of it, and call torch.view_as_complex "
            "inside your function"
        )
    if not all(tensor.is_floating_point() for tensor in tensors):
        raise TypeError(f"{name} must be real and floating-point; convert it with .double()")
    if isinstance(player, nn.Module):
        module = deep_copy(player)
        return module, list(module.parameters())
    if isinstance(player, list) and any(isinstance(part, nn.Module) for part in player):
        remedy = "; put the tensors beside modules into an nn.ParameterList"
        modules = deep_copy(nn.ModuleList(checks.modules_of(player, name, remedy)))
        return list(modules), list(modules.parameters())
    leaves = [tensor.detach().clone().requires_grad_() for tensor in tensors]
    return leaves[0] if isinstance(player, Tensor) else leaves, leaves


def _kept(player: Any) -> Any:
    """Return a copy of a player that the rest of the run does not change."""
    if isinstance(player, nn.Module):
        return deep_copy(player)
    return player.detach().clone() if isinstance(player, Tensor) else list(map(_kept, player))
