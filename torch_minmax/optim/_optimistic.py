"""The optimistic scheme: with the plain direction, with Adam's, and in the entropic geometry."""

import functools
from dataclasses import replace

from .._engine.method import Method
from .._engine.scheme import Scheme
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Adam, Direction
from .._kernels.geometry import Entropic, Euclidean, geometry_of
from .._kernels.rates import Step
from .._kernels.vector import either, may_be_nonzero
from .._types import Group, Params, Prox, Scalar
from ..prox import EntropicSimplex


def add_optimistic_step(block: ParameterBlock, d: Direction, lr: Step, optimism: Scalar) -> None:
    """Subtract η[(1 + ω)·d − ω·d_prev] from the point, with d_prev = d on the first step."""
    # Adam's moments could give d_prev back, but not after a change of betas, eps or a decoupled
    # decay, and a schedule may start at any step. So it is stored.
    z, previous = block.point, block.state["previous"]
    omega = optimism * block.saved
    if may_be_nonzero(omega):
        z.add(previous, lr * omega)
    d.copy_to(previous)
    z.add(previous, -lr * (1 + omega))


def _constrained(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """ẑ⁺ = M(ẑ, d, η), z⁺ = M(ẑ⁺, d, ωη). The first step is ẑ⁺ = z, z⁺ = M(z, d, η)."""
    z, d, omega = block.point, d.reusable(), block.number("optimism")
    center = geometry.center(block)
    if block.saved is True:
        geometry.mirror_step(center, d, block.lr)
        if may_be_nonzero(omega):
            geometry.mirror_step(z, d, block.lr * omega, center)
        else:
            z.assign(center)
        geometry.from_mirror(z)
        return
    # This is the first step, or `saved` is a tensor and one sequence of kernels serves all steps.
    z.assign(center)
    geometry.mirror_step(z, d, block.lr)
    center.assign(z, when=either(block.saved, omega == 0))
    if may_be_nonzero(lead := omega * block.saved):
        geometry.mirror_step(z, d, block.lr * lead)
    geometry.from_mirror(z)


def _update(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    if geometry.prox is None:
        add_optimistic_step(block, d, block.lr, block.number("optimism"))
    else:
        _constrained(block, d, geometry)


def _state_keys(group: Group) -> tuple[str, ...]:
    prox = group.get("prox")
    return ("previous",) if prox is None else geometry_of(prox).center_buffers


_entropic = functools.cache(EntropicSimplex)
_PLAIN = Method("OptimisticGDA", (_update,), _state_keys, traceable=True, additive=True)


class OptimisticGDA(Scheme):
    r"""Optimistic gradient descent-ascent, which corrects each gradient by the previous one.

    It converges on smooth convex-concave problems like extra-gradient, with one gradient a step.

    $$z_{k+1} = z_k - \eta \left[(1 + \omega) F(z_k) - \omega F(z_{k-1})\right]$$

    Here $z$ holds all parameters, and $F$ is their gradient, negated for groups that maximise. With
    a prox it keeps a second point $\hat z$, and the step is

    $$\hat z \leftarrow \operatorname{prox}(\hat z - \eta F(z)), \qquad
    z \leftarrow \operatorname{prox}(\hat z - \omega \eta F(z))$$

    If you change a parameter between steps, $\hat z$ moves with it. The first step is a plain
    gradient step, and so is every step if $\omega = 0$.

    Args:
        params: the tensors to optimize, or parameter groups, usually one for each player.
        lr: the step size $\eta$, as a number or a tensor.
        optimism: $\omega$, the weight of the correction. Lower it to 0.25–0.5 for very noisy
            gradients.
        normalize: whether to give each tensor the step size `lr` / (the root mean square of its
            gradients, at its peak so far). Set it for networks: a rate near 1e-3 then works as it
            does for Adam.
        weight_decay: an L2 penalty that pulls the parameters toward zero, also if they maximise.
        maximize: whether to ascend. Set it in the group of the maximising player.
        prox: a constraint or penalty from `torch_minmax.prox`, or any callable `(point, step) ->
            point`. It is applied to each tensor after each move.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.
        foreach: accepted as in torch, and ignored: multi-tensor kernels are always used.
        capturable: whether a CUDA graph can replay the step. `lr` then becomes a tensor on the
            device, which you change in place, and other settings are fixed at capture.
        differentiable: accepted as in torch, but must be False.
        fused: whether to run each step as one compiled pass over memory. The first steps pause to
            compile.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> players = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = OptimisticGDA(players, lr=0.4)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (x * y).sum().backward()
        ...     optimizer.step()
        >>> bool(x.abs() < 1e-3 and y.abs() < 1e-3)
        True

    References:
        Popov (1980), A Modification of the Arrow-Hurwicz Method for Search of Saddle Points.

        Mokhtari, Ozdaglar and Pattathil (2020), [A Unified Analysis of Extra-gradient and
        Optimistic Gradient Methods for Saddle Point Problems](https://arxiv.org/abs/1901.08511).

        Wei et al. (2021), [Linear Last-iterate Convergence in Constrained Saddle-point
        Optimization](https://arxiv.org/abs/2006.09517).
    """

    _method = replace(_PLAIN, normalizes=True)

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        optimism: float = 1.0,
        normalize: bool = False,
        weight_decay: float = 0,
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
            optimism=optimism,
            normalize=normalize,
            weight_decay=weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
            foreach=foreach,
            capturable=capturable,
            differentiable=differentiable,
            fused=fused,
        )


class OptimisticAdam(Scheme):
    r"""Adam with an optimistic correction, for GANs and other games on minibatches.

    $$z_{k+1} = z_k - \eta \left[(1 + \omega) d_k - \omega d_{k-1}\right], \qquad
    d_k = \frac{\hat m_k}{\sqrt{\hat v_k} + \epsilon}$$

    Here $d_k$ is Adam's direction, so with $\omega = 0$ this is Adam. It takes Adam's arguments in
    their positions, and loads the `state_dict` of `Adam` and `AdamW`.

    The defaults suit noisy gradients. With exact ones, as on `x * y`, it can circle the saddle
    point for thousands of steps. Momentum delays the gradient, which undoes the correction, and
    Adam's scaling lengthens the steps as the gradients shrink. For exact gradients use
    `OptimisticGDA` or `solve`, or at least set $\beta_1$ to 0.

    Args:
        params: the tensors to optimize, or parameter groups, usually one for each player.
        lr: the step size $\eta$, as a number or a tensor.
        betas: Adam's decay rates $\beta_1$ and $\beta_2$, of the gradient and of its square.
        eps: the small number that Adam adds to its denominator.
        weight_decay: an L2 penalty that pulls the parameters toward zero, also if they maximise.
        amsgrad: whether to divide by the largest second moment so far, as AMSGrad does.
        optimism: $\omega$, the weight of the correction. Lower it to 0.25–0.5 for very noisy
            gradients.
        decoupled_weight_decay: whether to apply that decay outside Adam's scaling, as AdamW does.
        maximize: whether to ascend. Set it in the group of the maximising player.
        prox: a constraint or penalty from `torch_minmax.prox`, or any callable `(point, step) ->
            point`. It is applied to each tensor after each move.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.
        foreach: accepted as in torch, and ignored: multi-tensor kernels are always used.
        capturable: whether a CUDA graph can replay the step. `lr` then becomes a tensor on the
            device, which you change in place, and other settings are fixed at capture.
        differentiable: accepted as in torch, but must be False.
        fused: whether to run each step as one compiled pass over memory. The first steps pause to
            compile.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> players = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = OptimisticAdam(players, lr=0.1, betas=(0.0, 0.999))
        >>> for _ in range(1000):
        ...     optimizer.zero_grad()
        ...     (x * y).sum().backward()
        ...     optimizer.step()
        >>> bool(x.abs() < 1e-3 and y.abs() < 1e-3)
        True

    References:
        Daskalakis et al. (2018), [Training GANs with Optimism](https://arxiv.org/abs/1711.00141).
    """

    _method = replace(_PLAIN, name="OptimisticAdam", direction=Adam())

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        betas: tuple[float, float] = (0.3, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        optimism: float = 1.0,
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
            optimism=optimism,
            weight_decay=weight_decay,
            amsgrad=amsgrad,
            decoupled_weight_decay=decoupled_weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
            foreach=foreach,
            capturable=capturable,
            differentiable=differentiable,
            fused=fused,
        )


class OptimisticMWU(Scheme):
    r"""Optimistic multiplicative weights, for games whose players are probability vectors.

    $$\hat z^+ \propto \hat z \, e^{-\eta F(z)}, \qquad z^+ \propto \hat z^+ e^{-\omega \eta F(z)}$$

    Here $z$ holds all parameters, and $F$ is their gradient, negated for groups that maximise. The
    start must be positive and sum to 1. The second point $\hat z$ is stored as logarithms, so that
    a weight that underflows can recover.

    Args:
        params: the tensors to optimize, or parameter groups, usually one for each player.
        lr: the step size $\eta$, as a number or a tensor.
        dim: the dimension along which the entries sum to 1. The others are a batch.
        optimism: $\omega$, the weight of the correction. Lower it to 0.25–0.5 for very noisy
            gradients.
        maximize: whether to ascend. Set it in the group of the maximising player.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.
        capturable: whether a CUDA graph can replay the step. `lr` then becomes a tensor on the
            device, which you change in place, and other settings are fixed at capture.

    Examples:
        >>> x, y = (torch.tensor([0.5, 0.5], requires_grad=True) for _ in range(2))
        >>> game = torch.tensor([[2.0, -1.0], [-1.0, 1.0]])
        >>> optimizer = OptimisticMWU([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.4)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (x @ game @ y).backward()
        ...     optimizer.step()
        >>> x.detach()
        tensor([0.4000, 0.6000])

    References:
        Wei et al. (2021), [Linear Last-iterate Convergence in Constrained Saddle-point
        Optimization](https://arxiv.org/abs/2006.09517).
    """

    _method = replace(
        _PLAIN,
        name="OptimisticMWU",
        state_keys=Entropic.center_buffers,
        prox=lambda group: _entropic(group["dim"]),
    )

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        dim: int = -1,
        optimism: float = 1.0,
        maximize: bool = False,
        check_finite: bool = False,
        capturable: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            dim=dim,
            optimism=optimism,
            maximize=maximize,
            check_finite=check_finite,
            capturable=capturable,
        )

    def _check_group(self, group: Group) -> None:
        if group.get("prox") is not None:
            raise ValueError(
                "OptimisticMWU takes no prox; to mix geometries, use OptimisticGDA with "
                "prox=EntropicSimplex() in the groups that are probability vectors"
            )
        super()._check_group(group)
