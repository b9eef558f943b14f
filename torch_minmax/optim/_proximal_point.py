"""The proximal point method: the implicit step that the other methods approximate."""

from torch import Tensor

from .. import _checks as checks
from .._engine.method import Method
from .._engine.parameters import parameters_of
from .._engine.scheme import Scheme
from .._engine.sweep import Sweep
from .._types import Group, Params, Resolvent, Scalar
from . import _user_hooks


class ProximalPoint(Scheme):
    r"""Takes the exact implicit step, with a function of yours that solves its equation.

    $$z^+ = z - \eta F(z^+)$$

    On a convex-concave problem it converges for every step size. It uses no `.grad`, since the
    resolvent knows the gradient $F$ and the players' signs.

    Args:
        params: the tensors to optimize, or parameter groups that share one `lr`.
        lr: the step size $\eta$, as a number or a tensor.
        resolvent: `(zs, step) -> new zs` on the list of all parameters, in order.
            `prox.affine_resolvent` builds one.

    Examples:
        >>> z = torch.ones(2)
        >>> field = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])  # of min over x, max over y of xy
        >>> ProximalPoint([z], lr=1.0, resolvent=prox.affine_resolvent(field)).step()
        >>> z
        tensor([0., 1.])

    References:
        Rockafellar (1976), Monotone Operators and the Proximal Point Algorithm.
    """

    _method = Method(
        "ProximalPoint",
        hook_step=lambda group: float(group["lr"]),
        coupled=lambda group: True,
        attributes=("_resolvent",),
    )

    def __init__(self, params: Params, lr: Scalar = 1e-3, *, resolvent: Resolvent) -> None:
        checks.function("resolvent", resolvent)
        self._resolvent = resolvent
        super().__init__(params, lr=lr)

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        if not sweep.skipped:
            lr = _user_hooks.common_lr(self.param_groups, "the groups of ProximalPoint")
            _user_hooks.replace(
                parameters_of(self), lambda zs: self._resolvent(zs, lr), "resolvent"
            )
            for group in self.param_groups:
                for param in group["params"]:
                    self._allocate(group, param)
        return True

    def _check_group(self, group: Group) -> None:
        if group.get("prox") is not None or group.get("weight_decay"):
            raise ValueError(
                "ProximalPoint takes no prox or weight_decay; put them into the resolvent"
            )

    def _constrain(self, points: dict[Tensor, Tensor], step: float) -> None:
        params = parameters_of(self)
        _user_hooks.constrain(points, params, lambda zs: self._resolvent(zs, step), "resolvent")
