"""Tests of what `solve_batch` assumes of the user's objective and proxes."""

from typing import Any

import torch
from torch import Tensor

from ..._ambient import Neutral
from ..._interop.autograd import custom_nodes
from ..._interop.callers import warn_caller
from .._model.problem import Probes
from .._result import UNUSED_PLAYER
from .linearisation import Linearisation
from .problem import NOT_DIFFERENTIABLE, BatchProblem, Player, products, times
from .sensitivity import Sensitivity

# The test for coupled problems sorts them into this many classes.
CLASSES = 7
# Autograd's second derivative must match differences of the gradient to this share.
MATCH = 0.02
# A curvature of the wrong sign counts from this share of a variable's other curvatures.
WRONG_CURVATURE = 0.01


def refuse_coupled_objective(problem: BatchProblem, z: Tensor) -> None:
    """Raise if one problem's value or gradient depends on another problem's variables.

    If they are independent, giving each problem a weight in a backward pass only scales its own
    result. The weights are powers of two, so that this holds without rounding error.
    """
    index = torch.arange(len(z), device=z.device)
    classes = ((index + index // CLASSES + index // CLASSES**2) % CLASSES)[:, None]
    weights, seed = 2.0 ** (classes - 3).to(z), Probes(z[0]).draw().expand_as(z)
    with Neutral(grad=True):
        values = problem.values(z := z.clone().requires_grad_())
        field = problem.gradient(values, z, torch.ones_like(values), create_graph=True)

    def weighted(weights: Tensor) -> Tensor:
        """Return F and a product with its Jacobian, from backward passes with these weights."""
        first = problem.gradient(values, z, weights[:, 0], create_graph=False)
        return torch.stack([first, products(field, z, (weights * seed)[None], False)[:, 0]])

    plain = torch.stack([field.detach(), products(field, z, seed[None], False)[:, 0]])
    slack = problem.eps**0.5 * plain.abs().amax(2, keepdim=True)
    if not ((weighted(weights) / weights - plain).abs() > slack).any():
        return
    # A GPU may add in another order in each pass, and near a solution that is all there is to F.
    # But a problem with the weight zero gets exact zeros in any order, unless it is coupled.
    for is_silent in (classes == each for each in range(min(CLASSES, len(z)))):
        if (is_silent & (weighted((~is_silent).to(z)).abs() > slack)).any():
            raise ValueError(
                "objective couples the problems: the value of one depends on the variables of "
                "another; keep the first dimension apart, or use solve for the joint problem"
            )


def warn_of_unused_players(model: Linearisation, z: Tensor) -> None:
    """Warn if the objective does not use a player, as when it calls x0 in place of x."""
    problem = model.problem
    if all(model.couplings[:, player.columns].any() for player in problem.players):
        return
    with Neutral(grad=True):
        players = [each.clone().requires_grad_() for each in problem.split(z)]
        total = problem.values_of(*players).sum()
        gradients = torch.autograd.grad(total, players, allow_unused=True)
    for name, player, gradient in zip("xy", players, gradients, strict=True):
        if gradient is None and player.numel():
            warn_caller(UNUSED_PLAYER.format(name=name))


def warn_unless_convex_concave(
    model: Linearisation, sensitivity: Sensitivity, converged: Tensor
) -> None:
    """Warn if a solution is only a stationary point, as it is when a sign is wrong.

    The symmetric part of J, plus the penalties' curvature, must be positive semidefinite among the
    variables that no bound holds. A prox with slope s at step t adds the curvature (1/s − 1)/t.
    """
    slopes = sensitivity.tangent.diagonal(dim1=1, dim2=2).clamp(0, 1)
    curvature = (model.matrix + model.matrix.mT).div_(2)
    slack = WRONG_CURVATURE * curvature.abs().sum(2)
    slack += model.problem.eps**0.5 * model.couplings.sum(2) + torch.finfo(slack.dtype).tiny ** 0.5
    roots = slopes.sqrt()
    curvature.mul_(roots[:, :, None]).mul_(roots[:, None])
    curvature.diagonal(dim1=1, dim2=2).add_(slopes * slack + (1 - slopes) / sensitivity.steps)
    is_wrong = converged & (torch.linalg.cholesky_ex(curvature).info > 0)
    if wrong := is_wrong.nonzero()[:, 0].tolist():
        warn_caller(
            f"{len(wrong)} of {len(converged)} problems, such as {wrong[:5]}, are not convex in x "
            "and concave in y, so their results are stationary points but may be no solutions; "
            "check the signs, since x minimises and y maximises, and that each Hessian is "
            "semidefinite"
        )


def refuse_unusable_proxes(problem: BatchProblem) -> None:
    for player in problem.players:
        if fault := player.prox._fault_on_batch(len(player.shape)):
            raise ValueError(f"{player.name}={fault}")
        if not player.prox._is_built_in:
            _refuse_by_trial(problem, player)


def _refuse_by_trial(problem: BatchProblem, player: Player) -> None:
    """Test that a user's prox keeps the problems apart, and that autograd follows it."""
    probes, steps = Probes(problem.start.flatten()), torch.ones_like(problem.start)
    z, move = (probes.draw().view_as(steps) for _ in range(2))
    z = problem.start + z * torch.linspace(0.1, 3, z.shape[1], dtype=z.dtype, device=z.device)

    def prox_at(point: Tensor) -> Tensor:
        return problem.prox_of(player, point, steps).detach().reshape(len(z), -1)

    base, size = prox_at(z), problem.eps**0.4
    for parity in 0, 1:
        moved, others = z.clone(), slice(1 - parity, None, 2)
        moved[parity::2] += 100 * move[parity::2]
        if not torch.allclose(prox_at(moved)[others], base[others], equal_nan=True):
            raise ValueError(
                f"{player.name} couples the problems of the batch; treat each row of its "
                "argument apart, or use solve"
            )
    found = (prox_at(z + size * move) - base) / size
    expected = times(problem.jacobian_by_autograd(player, z, steps), move[:, player.columns])
    rounding = 4 * problem.eps * (base.abs() + z[:, player.columns].abs()) / size
    is_wrong = (found - expected).abs() > 0.1 + rounding
    if is_wrong.sum() > 0.05 * is_wrong.numel():  # A few entries lie at kinks.
        raise ValueError(NOT_DIFFERENTIABLE.format(player.name))


def check_second_derivatives(
    model: Linearisation, values: Tensor, z: Tensor, converged: Tensor
) -> None:
    """Test the objective's custom autograd functions, whose second derivative may be missing.

    Autograd takes such a derivative to be zero, and says nothing. Its own operators raise an error.
    """
    if (nodes := custom_nodes(values)) and _refuse_untracked_backward(model, nodes, values, z):
        with torch.no_grad():
            _warn_unless_differences_match(model, z.detach(), converged)


def _refuse_untracked_backward(
    model: Linearisation, nodes: list[Any], values: Tensor, z: Tensor
) -> bool:
    """Raise if autograd cannot follow a node's backward pass. Return True if any node ran."""
    weights = torch.ones_like(values, requires_grad=True)
    results: list[tuple[Any, Tensor | None]] = []

    def record(node: Any) -> Any:
        return node.register_hook(lambda found, _: results.extend((node, each) for each in found))

    handles = [record(node) for node in nodes]
    try:
        model.problem.gradient(values, z, weights, create_graph=True)
    finally:
        for handle in handles:
            handle.remove()
    # Each result is linear in the weights, so it must be connected to them unless it is zero.
    for node, result in results:
        if result is None or not result.any():
            continue
        if not result.requires_grad or (
            torch.autograd.grad(result.sum(), weights, retain_graph=True, allow_unused=True)[0]
            is None
        ):
            raise ValueError(
                f"objective uses a function whose backward pass, {node.name()}, cannot be "
                "differentiated, and the gradients of solve_batch need that second derivative; "
                "write the term in torch operations, or call solve_batch under torch.no_grad()"
            )
    return bool(results)


def _warn_unless_differences_match(model: Linearisation, z: Tensor, converged: Tensor) -> None:
    """Compare the Jacobian with differences of F, to both sides.

    At a kink, and where rounding error dominates, the two sides differ and show nothing.
    """
    problem, scale = model.problem, model.scale
    size = problem.eps ** (1 / 3) * (z / scale).abs().amax(1, keepdim=True)
    move, field = size * Probes(z[0]).draw(), problem.field(z) * scale
    ahead = problem.field(z + scale * move) * scale - field
    behind = field - problem.field(z - scale * move) * scale
    slack = MATCH * times(model.couplings, move.abs()) + model.rounding(z, field)
    miss = ((ahead + behind) / 2 - times(model.matrix, move)).abs()
    if (converged[:, None] & (ahead != 0) & (miss > slack + (ahead - behind).abs())).any():
        warn_caller(
            "the second derivative that autograd gives for the objective does not match "
            "differences of its gradient, so the gradients of solve_batch are wrong; the backward "
            "pass of a custom autograd.Function must compute from its saved inputs or outputs"
        )
