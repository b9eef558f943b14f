"""What a prox tells the solvers of itself, against what it does."""

import pytest
import torch

from cases import assert_near
from small_saddles import randn
from torch_minmax import prox
from torch_minmax.prox._wrappers import as_operator

SIMPLEX = prox.Simplex()
NORMAL = torch.tensor([1.0, -2.0, 0.0, 0.5, 1.0], dtype=torch.float64)


class HalfSimplex(prox.Simplex):
    def __call__(self, point, step=1.0):
        return super().__call__(2 * point, step) / 2


@pytest.mark.parametrize(
    "operator",
    [
        prox.Box(-0.3, 0.4),
        prox.L1(0.4),
        SIMPLEX,
        prox.Entropy(0.2),
        prox.L1Ball(1, -1),
        prox.L2Ball(2, -1),
        prox.GroupL1(2.0, -1),
        prox.BoxHyperplane(-1, 1, NORMAL, 0.3, dim=-1),
        prox.SquaredL2(2.0),
        prox.SquaredL2(2.0, SIMPLEX),
    ],
    ids=repr,
)
def test_closed_form_jacobians_match_autograd_and_differences(operator):
    point, move = randn(4, 5).requires_grad_(), randn(4, 5, seed=1)
    diagonal, left, right = operator._derivative(point.detach(), operator(point.detach()), 1.0)
    product = diagonal * move - (0 if left is None else left * (right * move).sum(1, True))
    (by_autograd,) = torch.autograd.grad(operator(point), point, move)
    by_differences = (operator(point + 1e-7 * move) - operator(point)) / 1e-7
    assert_near([by_autograd, by_differences], [product] * 2, 1e-5)


def test_a_subclass_does_not_inherit_its_parents_jacobian():
    point = randn(5)
    for operator in HalfSimplex(), prox.SquaredL2(1.0, HalfSimplex()):
        assert as_operator(operator)._derivative(point, operator(point), 1.0) is None


@pytest.mark.parametrize(
    "operator",
    [
        prox.Box(-0.3, 0.4),
        prox.Simplex(0),
        prox.L1Ball(1),
        prox.L1Ball(1, 0),
        prox.L2Ball(2),
        prox.L2Ball(2, -1),
        prox.SpectralBall(0.5),
        prox.BoxHyperplane(-1, 1, NORMAL, 0.3),
    ],
    ids=repr,
)
def test_the_gap_is_the_gain_of_a_very_long_projected_step(operator):
    point, field = operator(randn(4, 5)), randn(4, 5, seed=1)
    gain = (field * (point - operator(point - 1e7 * field))).sum()
    assert_near([operator._gap(point, field)], [gain], 1e-6)


@pytest.mark.parametrize("operator", [prox.NonNegative(), prox.L1(1), HalfSimplex(), None])
def test_only_a_bounded_set_of_ours_has_a_gap(operator):
    assert as_operator(operator)._gap(randn(5), randn(5)) is None


@pytest.mark.parametrize(
    "operator",
    [
        prox.Simplex(0),
        prox.Entropy(0.2),
        prox.SquaredL2(2.0, SIMPLEX),
        prox.BoxHyperplane(-1, 1, NORMAL, 0.3),
        prox.BoxHyperplane(-1, 1, NORMAL, 0.3, dim=-1),
        prox.Hyperplane(randn(4, 5, seed=2), 1),
        HalfSimplex(0),
    ],
    ids=repr,
)
def test_every_result_keeps_the_declared_equation_and_bounds(operator):
    dims, normal, low, high, _ = as_operator(operator)._equality(randn(4, 5))
    first, second = operator(randn(4, 5)), operator(randn(4, 5, seed=1))
    assert_near([(normal * first).sum(dims)], [(normal * second).sum(dims)], 1e-12)
    assert ((low <= first) & (first <= high)).all()


@pytest.mark.parametrize("operator", [prox.L1Ball(1), prox.Halfspace(NORMAL, 0), lambda z, _: z])
def test_a_set_with_an_interior_has_no_equation(operator):
    assert as_operator(operator)._equality(randn(5)) is None


@pytest.mark.parametrize(
    "operator",
    [
        prox.L1(0.1),
        SIMPLEX,
        prox.Simplex(0),
        prox.L2Ball(1),
        prox.L2Ball(1, 1),
        prox.SquaredL2(1.0, prox.GroupL1(0.1, -2)),
        prox.BoxHyperplane(-1, 1, NORMAL, 0.3),
        prox.BoxHyperplane(-1, 1, randn(4, 5), 0.3),
    ],
    ids=repr,
)
def test_a_prox_refuses_a_batch_exactly_if_one_row_changes_another(operator):
    point = randn(4, 5)
    moved = torch.cat([point[:1] + 3 * randn(1, 5, seed=1), point[1:]])
    are_apart = torch.allclose(operator(point)[1:], operator(moved)[1:])
    assert (operator._fault_on_batch(2) is None) == are_apart
