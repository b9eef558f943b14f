"""Measures of the distance from a saddle point."""

import math
from collections.abc import Callable, Iterable

from torch import Tensor, nn
from torch.optim import Optimizer

from . import _checks as checks
from ._ambient import Neutral, without_autocast
from ._interop import best_response
from ._interop.callers import warn_caller
from ._interop.scaler import gradients
from ._interop.sharding import is_fsdp1_shard, is_sharded
from ._interop.wrappers import layers_of
from ._observers.base import description_of
from ._observers.residual import field_of, residual_of, residual_of_hook
from ._tensors import exact_matmul
from ._types import Player

__all__ = ["duality_gap", "residual", "worst_case"]


def residual(optimizer: Optimizer, step: float = 1.0) -> float:
    r"""Return the natural residual, which is zero exactly at a stationary point of the game.

    $$\|z - \operatorname{prox}(z - t F(z), t)\|$$

    Without a prox it is $t$ times the gradient's norm. $F$ comes from `.grad` and from each group's
    `maximize` and `weight_decay`, so call this after `backward` and before `step`. A group on an
    `EntropicSimplex` is measured with the Euclidean projection. With minibatches the value is
    mostly noise, and `worst_case` says more.

    The parameters that a `coupling_prox` or a `resolvent` moves are measured by how far it would
    move them with the step $t$. It is called on copies, and the random generators and the buffers
    of any modules that it calls are put back.

    Args:
        optimizer: any optimizer, from this package or not.
        step: the step size $t$.

    Examples:
        >>> x = torch.tensor([3.0, 4.0], requires_grad=True)
        >>> optimizer = OptimisticGDA([x])
        >>> (x.square().sum() / 2).backward()
        >>> metrics.residual(optimizer)
        5.0
    """
    optimizer, step = layers_of(optimizer)[0], checks.number("step", step, above=0)
    with Neutral():
        hook_step = description_of(optimizer).hook_step
        groups = [group for group in optimizer.param_groups if hook_step(group) is None]
        if groups and not gradients(optimizer):
            raise RuntimeError("residual reads .grad and found none; call backward first")
        parts = [residual_of(optimizer, g, list(field_of(optimizer, g)), step) for g in groups]
        if len(groups) < len(optimizer.param_groups):
            parts.append(residual_of_hook(optimizer, step))
        return math.hypot(*parts)


def duality_gap(matrix: Tensor, x: Tensor, y: Tensor) -> Tensor:
    r"""Return what the two players of a matrix game could together gain by deviating.

    $$\max_j (x^\top A)_j - \min_i (A y)_i$$

    It is zero exactly at an equilibrium of $\min_x \max_y x^\top A y$. Leading dimensions are a
    batch.

    Args:
        matrix: the payoffs $A$, which the row player pays to the column player.
        x: the row player's probabilities.
        y: the column player's probabilities.

    Examples:
        >>> pennies = torch.tensor([[1.0, -1.0], [-1.0, 1.0]])
        >>> metrics.duality_gap(pennies, torch.tensor([1.0, 0.0]), torch.tensor([0.5, 0.5]))
        tensor(1.)
    """
    if matrix.dim() < 2 or x.shape[-1:] + y.shape[-1:] != matrix.shape[-2:]:
        raise ValueError(
            f"x needs an entry for each row of matrix and y for each column; got matrix "
            f"{tuple(matrix.shape)}, x {tuple(x.shape)} and y {tuple(y.shape)}"
        )
    with without_autocast(matrix):
        best_for_y = exact_matmul(x.unsqueeze(-2), matrix).amax((-2, -1))
        best_for_x = exact_matmul(matrix, y.unsqueeze(-1)).amin((-2, -1))
    return (best_for_y - best_for_x).detach()


def worst_case(
    loss: Callable[[], Tensor],
    adversary: Player,
    *others: nn.Module | Iterable[nn.Module],
    steps: int = 100,
    lr: float = 1e-2,
    held_out: Callable[[], Tensor | float] | None = None,
) -> float:
    r"""Estimate how badly the minimising player would do against a best response.

    $$V(x) = \max_y f(x, y)$$

    Unlike the losses, this value falls as a GAN improves, and it works on minibatches with any
    optimizer. The adversary is trained from where it is by Adam, with a falling rate. The result is
    minus the least loss at five checks, so lower is better. For the usual GAN loss, the floor is
    $-\log 4$. Every call uses the same random numbers, so values can be compared along a run.

    Afterwards the parameters, `.grad`, the global random number generators, and the buffers and
    attributes of every module that was called are as before. A data loader or a `torch.Generator`
    that `loss` reads does advance. Compiled modules run uncompiled.

    It warns if the value cannot be trusted: if a loss or a gradient is not finite (such a batch is
    skipped), if the adversary is still far from its best response, or if a network gets inputs
    that barely differ, or the same batch at every call, which it could learn by heart.

    Args:
        loss: draws a batch and returns the scalar that the adversary minimises, without calling
            `backward`. Include any penalty that keeps the adversary bounded, since no prox is used.
        adversary: the maximising player, as a module, a tensor or a list of those. Frozen
            parameters stay frozen, unless all are.
        others: further modules that `loss` uses, one by one or in lists. List those that DDP wraps,
            so that each rank measures by itself, and any that `loss` changes without calling them.
        steps: the number of Adam steps.
        lr: the first learning rate. For a network whose widest layer has $n > 64$ inputs, it is
            multiplied by $64 / n$. It is also lowered if the adversary gets worse.
        held_out: returns the loss at a check, for instance on validation data. By default a check
            is the mean of 16 calls of `loss`.

    Examples:
        >>> x, y = torch.tensor(0.2), torch.zeros((), requires_grad=True)
        >>> round(metrics.worst_case(lambda: y**2 / 2 - x * y, y), 4)  # the maximum is x²/2
        0.02

    References:
        Grnarova et al. (2019), [A Domain Agnostic Measure for Monitoring and Evaluating
        GANs](https://arxiv.org/abs/1811.05512), where it is called the minimax value.
    """
    checks.function("loss", loss)
    checks.operator_or_none("held_out", held_out)
    steps, lr = checks.integer("steps", steps, at_least=1), checks.number("lr", lr, above=0)
    modules = checks.modules_of(others, "each of others", "; pass steps, lr and held_out by name")
    parts = checks.parts_of(adversary)
    modules += [part for part in parts if isinstance(part, nn.Module)]
    params = list(dict.fromkeys(checks.tensors_of(parts, "adversary")))
    if any(is_sharded(p) or is_fsdp1_shard(p) or nn.parameter.is_lazy(p) for p in params):
        raise ValueError(
            "adversary has sharded or lazy parameters; load its full state_dict into a plain copy "
            "of the module, and pass that"
        )
    params = [param for param in params if param.requires_grad] or params
    try:
        least, doubts = best_response.least_loss(loss, held_out, params, modules, steps, lr)
    except RuntimeError as error:
        if "inference" not in str(error).lower():
            raise
        raise RuntimeError(
            "worst_case needs gradients, but loss() uses a tensor made in inference mode; clone "
            "it inside loss(), or build Lightning's Trainer with inference_mode=False"
        ) from error
    for doubt in doubts:
        warn_caller(doubt)
    return -least
