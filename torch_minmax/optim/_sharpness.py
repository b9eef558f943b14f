"""Sharpness-aware minimisation: extra-gradient's two stages, of which the first goes uphill."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from .._engine.method import ANCHOR, Method
from .._engine.scheme import Scheme, iterate_of
from .._engine.sweep import Sweep
from .._interop.torch_calls import eager
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Adam, Direction, Nesterov
from .._kernels.geometry import Euclidean
from .._kernels.unit_steps import add_divided
from .._kernels.vector import Vector
from .._types import Group, Params, Prox, Scalar
from ..prox._entropic import EntropicSimplex


def _weighted_gradient(block: ParameterBlock, power: int) -> Vector:
    """Return g, or with `adaptive` wᵖ·g, entry by entry."""
    if not block.group["adaptive"]:
        return block.gradient
    values = block.scratch.copy("field", block.gradient)
    for _ in range(power):
        values.each.mul_(values, block.point)
    return values


def _ascend(block: ParameterBlock, norm: Tensor) -> None:
    """w̃ = w + ρ·g / ‖g‖, or with `adaptive` w̃ = w + ρ·w²g / ‖wg‖"""
    iterate_of(block)
    radius = block.number("sign") * block.number("rho")
    add_divided(block, _weighted_gradient(block, power=2), radius, norm)


def _go_back(block: ParameterBlock) -> None:
    """Return from w̃ to w before the direction is made, since weight decay must see w."""
    block.point.assign(iterate_of(block))


def _descend(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """w⁺ = M(w, d(∇L(w̃)), η)"""
    geometry.move(block.point, d, block.lr)


_SGD = Method(
    "SharpnessAwareSGD",
    state_keys=(ANCHOR,),
    direction=Nesterov(),
    stages=lambda group: 2,
    needs_one_batch=True,
    coupled=lambda group: True,
)


class _SharpnessAware(Scheme):
    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        if stage == 1:
            self._check_second_pass()
            sweep.edit(_go_back)
            sweep.apply(_descend)
        elif sweep.groups:
            norm = sweep.norm(partial(_weighted_gradient, power=1))
            sweep.edit(partial(_ascend, norm=norm))
        return stage == 1

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if isinstance(group["prox"], EntropicSimplex):
            raise ValueError(
                f"prox cannot be EntropicSimplex for {self._method.name}, whose first stage leaves "
                "the simplex; use prox.Simplex"
            )

    @eager
    def extrapolation(self) -> None:
        """Move to the worst nearby weights, which the gradient in `.grad` points to.

        Then clear the gradients, run the same batch again, and call `step()`. Under a `GradScaler`,
        call this with the scaled gradients, and replace `step()` with `scaler.step(optimizer)`.
        """
        if self.stage:
            raise RuntimeError(
                f"{self._method.name} is already at its perturbed weights, so extrapolation() "
                "would leave the radius rho; call step() once after each extrapolation(). To give "
                "up a batch, call zero_grad() and then step()"
            )
        self._take_first_pass()


class SharpnessAwareSGD(_SharpnessAware):
    r"""Sharpness-aware minimisation (SAM): SGD on the loss at the worst nearby weights.

    $$\tilde w = w + \rho \, \frac{\nabla L(w)}{\|\nabla L(w)\|}, \qquad
    w^+ = w - \eta \, d(\nabla L(\tilde w))$$

    The norm is taken over all groups and shards, and $d$ is SGD's direction. Momentum sees only the
    second gradient, and weight decay acts on $w$. Both gradients must come from the same batch. So
    an iteration is `step(closure)`, or `extrapolation()` and then `step()`, and a `step()` alone
    raises an error. A first gradient that is zero or not finite gives $\tilde w = w$.

    It loads the `state_dict` of `torch.optim.SGD`.

    Args:
        params: the tensors to optimize, or parameter groups.
        lr: the step size $\eta$, as a number or a tensor.
        momentum: the momentum factor of `torch.optim.SGD`.
        weight_decay: an L2 penalty that pulls the parameters toward zero. It is the fourth
            argument, where `torch.optim.SGD` has `dampening`.
        rho: the radius $\rho$ within which the loss should be low. With 0, this is plain SGD.
        adaptive: whether to measure each weight's change relative to its size, as ASAM does:
            $\tilde w = w + \rho \, w^2 g / \|w g\|$ for the gradient $g$. It needs a `rho` that is
            about ten times as large.
        nesterov: whether to use Nesterov's momentum, as `torch.optim.SGD` does.
        dampening: accepted as in torch, but must be 0.
        maximize: whether to ascend. The worst nearby weights are then downhill.
        prox: a constraint or penalty from `torch_minmax.prox`, or any callable `(point, step) ->
            point`. It is applied to each tensor of $w^+$, and not to $\tilde w$.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.
        foreach: accepted as in torch, and ignored: multi-tensor kernels are always used.
        differentiable: accepted as in torch, but must be False.
        fused: accepted as in torch, and ignored.

    Examples:
        >>> w = torch.tensor([3.0, 4.0], requires_grad=True)
        >>> optimizer = SharpnessAwareSGD([w], lr=0.5, rho=1.0)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     (w.square().sum() / 2).backward()
        >>> optimizer.step(closure)  # The second gradient is taken at (3.6, 4.8).
        >>> w.detach()
        tensor([1.2000, 1.6000])

    References:
        Foret, Kleiner, Mobahi and Neyshabur (2021), [Sharpness-Aware Minimization for Efficiently
        Improving Generalization](https://arxiv.org/abs/2010.01412).

        Kwon, Kim, Park and Choi (2021), [ASAM: Adaptive Sharpness-Aware Minimization for
        Scale-Invariant Learning of Deep Neural Networks](https://arxiv.org/abs/2102.11600).
    """

    _method = _SGD

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        momentum: float = 0,
        weight_decay: float = 0,
        *,
        rho: float = 0.05,
        adaptive: bool = False,
        nesterov: bool = False,
        dampening: float = 0,
        maximize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            momentum=momentum,
            weight_decay=weight_decay,
            rho=rho,
            adaptive=adaptive,
            nesterov=nesterov,
            dampening=dampening,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
            foreach=foreach,
            differentiable=differentiable,
            fused=fused,
        )


class SharpnessAwareAdam(_SharpnessAware):
    r"""Sharpness-aware minimisation (SAM): Adam on the loss at the worst nearby weights.

    $$\tilde w = w + \rho \, \frac{\nabla L(w)}{\|\nabla L(w)\|}, \qquad
    w^+ = w - \eta \, d(\nabla L(\tilde w))$$

    The norm is taken over all groups and shards, and $d$ is Adam's direction. The moments see only
    the second gradient, and weight decay acts on $w$. Both gradients must come from the same batch.
    So an iteration is `step(closure)`, or `extrapolation()` and then `step()`, and a `step()` alone
    raises an error. A first gradient that is zero or not finite gives $\tilde w = w$.

    It takes Adam's arguments in their positions and with their defaults, and loads the `state_dict`
    of `Adam` and `AdamW`.

    Args:
        params: the tensors to optimize, or parameter groups.
        lr: the step size $\eta$, as a number or a tensor.
        betas: Adam's decay rates $\beta_1$ and $\beta_2$, of the gradient and of its square.
        eps: the small number that Adam adds to its denominator.
        weight_decay: an L2 penalty that pulls the parameters toward zero.
        amsgrad: whether to divide by the largest second moment so far, as AMSGrad does.
        rho: the radius $\rho$ within which the loss should be low. With 0, this is plain Adam.
        adaptive: whether to measure each weight's change relative to its size, as ASAM does:
            $\tilde w = w + \rho \, w^2 g / \|w g\|$ for the gradient $g$. It needs a `rho` that is
            about ten times as large.
        decoupled_weight_decay: whether to apply the decay outside Adam's scaling, as AdamW does.
        maximize: whether to ascend. The worst nearby weights are then downhill.
        prox: a constraint or penalty from `torch_minmax.prox`, or any callable `(point, step) ->
            point`. It is applied to each tensor of $w^+$, and not to $\tilde w$.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.
        foreach: accepted as in torch, and ignored: multi-tensor kernels are always used.
        capturable: accepted as in torch, but must be False, since a step alternates between two
            stages.
        differentiable: accepted as in torch, but must be False.
        fused: accepted as in torch, and ignored: torch's fused Adam kernel is used where it fits.

    Examples:
        >>> w = torch.tensor([3.0, 4.0], requires_grad=True)
        >>> optimizer = SharpnessAwareAdam([w], lr=0.5, rho=1.0)
        >>> w.square().sum().backward()
        >>> optimizer.extrapolation()
        >>> w.detach()
        tensor([3.6000, 4.8000])
        >>> optimizer.zero_grad()
        >>> w.square().sum().backward()
        >>> optimizer.step()
        >>> w.detach()
        tensor([2.5000, 3.5000])

    References:
        Foret, Kleiner, Mobahi and Neyshabur (2021), [Sharpness-Aware Minimization for Efficiently
        Improving Generalization](https://arxiv.org/abs/2010.01412).

        Kwon, Kim, Park and Choi (2021), [ASAM: Adaptive Sharpness-Aware Minimization for
        Scale-Invariant Learning of Deep Neural Networks](https://arxiv.org/abs/2102.11600).
    """

    _method = replace(_SGD, name="SharpnessAwareAdam", direction=Adam())

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        rho: float = 0.05,
        adaptive: bool = False,
        decoupled_weight_decay: bool = False,
        maximize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            betas=betas,
            eps=eps,
            weight_decay=weight_decay,
            amsgrad=amsgrad,
            rho=rho,
            adaptive=adaptive,
            decoupled_weight_decay=decoupled_weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
            foreach=foreach,
            capturable=capturable,
            differentiable=differentiable,
            fused=fused,
        )
