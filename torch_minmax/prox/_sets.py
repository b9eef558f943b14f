"""Euclidean projections that have a closed form."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import exact_matmul
from .._types import Prox, Scalar
from ._base import Constant, Operator, check_dim, is_large_and_readable, safe_norm
from ._structure import Derivative, Equality, slice_sums


def bounds(low: Any, high: Any) -> tuple[Constant, Constant]:
    """Check the bounds of a box, and return them as constants. None stands for no bound."""
    lower = Constant("low", -math.inf if low is None else low, finite=False)
    upper = Constant("high", math.inf if high is None else high, finite=False)
    a, b = broadcast(lower, upper)
    if ((a > b) | (a == math.inf) | (b == -math.inf)).any():
        raise ValueError("the box is empty: low must be at most high, with a finite point between")
    return lower, upper


def broadcast(*constants: Constant) -> tuple[Tensor, ...]:
    try:
        return tuple(torch.broadcast_tensors(*(constant.value for constant in constants)))
    except RuntimeError:
        shapes = ", ".join(f"{c.name} {tuple(c.value.shape)}" for c in constants)
        raise ValueError(f"these shapes must broadcast together: {shapes}") from None


def gap_in_box(point: Tensor, field: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return max ⟨field, point − z⟩ over low ≤ z ≤ high."""
    return (field * (point - torch.where(field > 0, low, high))).sum()


class Box(Operator):
    r"""Clamps each entry between two bounds, as in a WGAN's weight clipping.

    $$\text{low} \le z \le \text{high}$$

    Args:
        low: the lower bound: a number, `-inf`, or a tensor that broadcasts to the point.
        high: the upper bound, in the same forms.

    Examples:
        >>> prox.Box(-1, 1)(torch.tensor([-3.0, 0.5]), 1.0)
        tensor([-1.0000,  0.5000])
    """

    _numbers = ("_least", "_most")
    low = high = checks.FixedOption()

    def __init__(self, low: Scalar, high: Scalar) -> None:
        self._low, self._high = bounds(low, high)
        self._note_detached(low=low, high=high)
        self._elementwise = self._low.value.dim() == self._high.value.dim() == 0
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._elementwise and "_least" not in state:
            self._least, self._most = self._low.value.item(), self._high.value.item()

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return ()

    def _apply_in_place(self, point: Tensor, step: Scalar) -> Tensor:
        if self._elementwise:
            return point.clamp_(self._least, self._most)
        return point.clamp_(self._low.spread(point), self._high.spread(point))

    def _apply_to_block(self, block: Any, step: Any) -> None:
        if self._least > -math.inf:
            block.each.clamp_min_(block, self._least)
        if self._most < math.inf:
            block.each.clamp_max_(block, self._most)

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        low, high = self._low.spread(point), self._high.spread(point)
        return Derivative(((point == result) & (low < high)).to(point))

    def _gap(self, point: Tensor, field: Tensor) -> Tensor | None:
        low, high = self._low.spread(point), self._high.spread(point)
        return gap_in_box(point, field, low, high) if (high - low).isfinite().all() else None

    def _at(self, whole: Tensor, rows: Tensor) -> Prox:
        if self._elementwise:
            return self
        low, high = self._low.spread(whole)[rows], self._high.spread(whole)[rows]
        return lambda point, step: point.clamp(low, high)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(low={self._low}, high={self._high})"


class NonNegative(Box):
    r"""Keeps each entry at or above zero, as for the multipliers of inequalities.

    $$z^+ = \max(z, 0)$$

    Examples:
        >>> prox.NonNegative()(torch.tensor([-3.0, 2.0]), 1.0)
        tensor([0., 2.])
    """

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)


class Ball(Operator):
    def __init__(self, radius: float) -> None:
        if checks.number("radius", radius) < 0:
            raise ValueError(f"the ball is empty: radius must be at least 0, got {radius!r}")
        self.radius = checks.number("radius", radius)
        self._note_detached(radius=radius)

    def _dual_norms(self, field: Tensor) -> Tensor:
        """Return numbers whose sum is max ⟨field, z⟩ over the points z of the unit ball."""
        raise NotImplementedError

    def _gap(self, point: Tensor, field: Tensor) -> Tensor | None:
        return (point * field).sum() + self.radius * self._dual_norms(field).sum()


class SlicedBall(Ball):
    dim: int | None = None  # This default also serves pickles that lack the attribute.

    def __init__(self, radius: float, dim: int | None = None) -> None:
        super().__init__(radius)
        if dim is not None:
            self.dim = checks.integer("dim", dim)

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return None if self.dim is None else (self.dim,)


class L2Ball(SlicedBall):
    r"""Projects onto a Euclidean ball, as for an adversary's perturbation.

    $$\|z\|_2 \le r$$

    Args:
        radius: the radius $r$.
        dim: if given, each slice along this dimension is bounded by itself. By default the whole
            tensor is.

    Examples:
        >>> prox.L2Ball(1.0)(torch.tensor([3.0, 4.0]), 1.0)
        tensor([0.6000, 0.8000])
    """

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        check_dim(self, self.dim, point)
        if (factor := self._factor_if_in_range(point)) is not None:
            return point * factor
        length = safe_norm(point, self.dim).clamp_min_(torch.finfo(point.dtype).tiny)
        # length / radius can overflow, and its root cannot.
        root = (length.sqrt() / math.sqrt(self.radius)).clamp_min_(1)
        return (point / root).div_(root)

    def _factor_if_in_range(self, point: Tensor) -> Tensor | None:
        """Return min(radius / norm, 1) from plain squares, or None if that may be wrong.

        It saves half of the passes over a large point.
        """
        if not (is_large_and_readable(point) and 1e-9 < self.radius < 1e9):
            return None
        squares = slice_sums(point * point, self._coupled_dims())
        if not math.isfinite(squares.sum()):
            return None
        return squares.rsqrt_().mul_(self.radius).clamp_max_(1)

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        length = safe_norm(point, self.dim).clamp_min(torch.finfo(point.dtype).tiny)
        unit, factor = point / length, (self.radius / length).clamp_max(1).expand_as(point)
        return Derivative(factor, factor * unit * (factor < 1), unit)

    def _dual_norms(self, field: Tensor) -> Tensor:
        return safe_norm(field, self.dim)


class SpectralBall(Ball):
    r"""Clips a matrix's singular values, which bounds a linear layer's Lipschitz constant.

    $$\sigma_{\max}(Z) \le r$$

    The rows are the tensor's first dimension, as in spectral normalisation, and a vector is one
    column. It takes an SVD, which on CUDA waits for the device.

    Args:
        radius: the radius $r$.

    Examples:
        >>> clipped = prox.SpectralBall(1.0)(torch.tensor([[3.0, 0.0], [0.0, 0.5]]), 1.0)
        >>> torch.linalg.svdvals(clipped)
        tensor([1.0000, 0.5000])
    """

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        matrix = point.reshape(len(point) if point.dim() else 1, -1)
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        clipped = exact_matmul(left * values.clamp_max(self.radius), right)
        return torch.where(values.amax() > self.radius, clipped.reshape(point.shape), point)

    def _dual_norms(self, field: Tensor) -> Tensor:
        values: Tensor = torch.linalg.svdvals(field.reshape(len(field) if field.dim() else 1, -1))
        return values


class _Affine(Operator):
    _one_sided: bool
    normal = offset = checks.FixedOption()

    def __init__(self, normal: Tensor, offset: float) -> None:
        self._note_detached(normal=normal, offset=offset)
        vector, offset = Constant("normal", normal).value, checks.number("offset", offset)
        length = safe_norm(vector).item()
        if length == 0 and (offset < 0 or (offset > 0 and not self._one_sided)):
            raise ValueError(f"the set is empty: normal is zero and offset is {offset}")
        self._unit = Constant("normal", vector / (length or 1.0))
        self._distance = offset / (length or 1.0)

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        unit = matching_normal(self._unit, point)
        for _ in range(2):  # the second pass removes the rounding error of a long first move
            excess = (unit * point).sum() - self._distance
            point = point - (excess.clamp_min(0) if self._one_sided else excess) * unit
        return point


def matching_normal(normal: Constant, point: Tensor) -> Tensor:
    if normal.value.shape != point.shape:
        raise ValueError(
            f"normal has shape {tuple(normal.value.shape)} and the point {tuple(point.shape)}; "
            "they must be the same"
        )
    return normal.on(point)


class Halfspace(_Affine):
    r"""Projects onto one linear inequality.

    $$\langle a, z \rangle \le b$$

    Args:
        normal: the vector $a$, with the shape of the point.
        offset: the number $b$.

    Examples:
        >>> prox.Halfspace(torch.tensor([1.0, 0.0]), 1.0)(torch.tensor([3.0, 2.0]), 1.0)
        tensor([1., 2.])
    """

    _one_sided = True


class Hyperplane(_Affine):
    r"""Projects onto one linear equation.

    $$\langle a, z \rangle = b$$

    Args:
        normal: the vector $a$, with the shape of the point.
        offset: the number $b$.

    Examples:
        >>> prox.Hyperplane(torch.tensor([1.0, 0.0]), 1.0)(torch.tensor([0.0, 2.0]), 1.0)
        tensor([1., 2.])
    """

    _one_sided = False

    def _equality(self, like: Tensor) -> Equality | None:
        dims, endless = tuple(range(like.dim())), torch.full_like(like, math.inf)
        return Equality(dims, self._unit.spread(like), -endless, endless, has_penalty=False)
