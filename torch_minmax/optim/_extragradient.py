"""The extra-gradient scheme, with the plain and the Adam direction."""

from dataclasses import replace

from .._engine import anchor_sync
from .._engine.method import ANCHOR, Method
from .._engine.scheme import Scheme, iterate_of
from .._interop.scaler import Unscaled
from .._interop.torch_calls import eager
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Adam, Direction
from .._kernels.geometry import Euclidean
from .._types import Params, Prox, Scalar


def _look_ahead(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """w = M(z, d(F(z)), η)"""
    iterate_of(block)
    geometry.move(block.point, d, block.lr)


def _update(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """z⁺ = M(z, d(F(w)), update_scale·η)"""
    geometry.move(block.point, d, block.number("update_scale") * block.lr, iterate_of(block))


_PLAIN = Method(
    "ExtraGradient",
    (_look_ahead, _update),
    (ANCHOR,),
    anticipates_others=True,
    traceable=True,
    averages_midpoints=True,
)


class _ExtraScheme(Scheme):
    @eager
    def extrapolation(self) -> None:
        """Take the first stage from `.grad`.

        Called again before `step()`, it moves further and keeps the first saved point. Under a
        `GradScaler`, call `scaler.step(optimizer)` for both stages instead.
        """
        if self._inside_zero:
            raise RuntimeError("under ZeroRedundancyOptimizer, call its step() for both stages")
        self._check_call()
        with anchor_sync.external_update(self), self._neutral():
            self._advance(0, Unscaled())


class ExtraGradient(_ExtraScheme):
    r"""Extra-gradient: steps along the gradient that it finds at a look-ahead point.

    It converges on smooth convex-concave problems, where gradient descent-ascent circles.

    $$w = z - \eta F(z), \qquad z^+ = z - s \eta F(w)$$

    Here $z$ holds all parameters, and $F$ is their gradient, negated for groups that maximise. An
    iteration takes two gradients, so two calls of `step()`, or one of `step(closure)`. Between the
    two calls the parameters are at the look-ahead point $w$, and `optimizer.stage` is 1.

    Args:
        params: the tensors to optimize, or parameter groups, usually one for each player.
        lr: the step size $\eta$, as a number or a tensor.
        momentum: heavy-ball momentum as in `torch.optim.SGD`, which is updated by both gradients.
        update_scale: $s$, the length of the update relative to the look-ahead step.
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
        capturable: accepted as in torch, but must be False, since a step alternates between two
            stages.
        differentiable: accepted as in torch, but must be False.
        fused: whether to run each step as one compiled pass over memory. The first steps pause to
            compile.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> players = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = ExtraGradient(players, lr=0.5)
        >>> for _ in range(400):
        ...     optimizer.zero_grad()
        ...     (x * y).sum().backward()
        ...     optimizer.step()
        >>> bool(x.abs() < 1e-3 and y.abs() < 1e-3)
        True

    References:
        Korpelevich (1976), The Extragradient Method for Finding Saddle Points and Other Problems.

        Mokhtari, Ozdaglar and Pattathil (2020), [A Unified Analysis of Extra-gradient and
        Optimistic Gradient Methods for Saddle Point Problems](https://arxiv.org/abs/1901.08511).
    """

    _method = replace(_PLAIN, normalizes=True)

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        momentum: float = 0,
        *,
        update_scale: float = 1.0,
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
            update_scale=update_scale,
            normalize=normalize,
            momentum=momentum,
            weight_decay=weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
            foreach=foreach,
            capturable=capturable,
            differentiable=differentiable,
            fused=fused,
        )


class ExtraAdam(_ExtraScheme):
    r"""Extra-gradient with Adam's directions, for GANs and other games on minibatches.

    $$w = z - \eta \, d(F(z)), \qquad z^+ = z - s \eta \, d(F(w))$$

    Here $z$ holds all parameters, and $F$ is their gradient, negated for groups that maximise. $d$
    is Adam's direction $\hat m / (\sqrt{\hat v} + \epsilon)$, whose moments are updated by both
    gradients. An iteration takes two gradients, so two calls of `step()`, or one of
    `step(closure)`. Between the two calls the parameters are at the look-ahead point $w$, and
    `optimizer.stage` is 1.

    It takes Adam's arguments in their positions, and loads the `state_dict` of `Adam` and `AdamW`.

    Args:
        params: the tensors to optimize, or parameter groups, usually one for each player.
        lr: the step size $\eta$, as a number or a tensor.
        betas: Adam's decay rates $\beta_1$ and $\beta_2$, of the gradient and of its square.
        eps: the small number that Adam adds to its denominator.
        weight_decay: an L2 penalty that pulls the parameters toward zero, also if they maximise.
        amsgrad: whether to divide by the largest second moment so far, as AMSGrad does.
        update_scale: $s$, the length of the update relative to the look-ahead step.
        decoupled_weight_decay: whether to apply that decay outside Adam's scaling, as AdamW does.
        maximize: whether to ascend. Set it in the group of the maximising player.
        prox: a constraint or penalty from `torch_minmax.prox`, or any callable `(point, step) ->
            point`. It is applied to each tensor after each move.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.
        foreach: accepted as in torch, and ignored: multi-tensor kernels are always used.
        capturable: accepted as in torch, but must be False, since a step alternates between two
            stages.
        differentiable: accepted as in torch, but must be False.
        fused: whether to run each step as one compiled pass over memory. The first steps pause to
            compile.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> players = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = ExtraAdam(players, lr=0.2, betas=(0.0, 0.999))
        >>> for _ in range(1000):
        ...     optimizer.zero_grad()
        ...     (x * y).sum().backward()
        ...     optimizer.step()
        >>> bool(x.abs() < 1e-3 and y.abs() < 1e-3)
        True

    References:
        Gidel et al. (2019), [A Variational Inequality Perspective on Generative Adversarial
        Networks](https://arxiv.org/abs/1802.10551).
    """

    _method = replace(_PLAIN, name="ExtraAdam", direction=Adam())

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        betas: tuple[float, float] = (0.6, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        update_scale: float = 1.0,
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
            update_scale=update_scale,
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
