"""The gradients of `solve_batch` are right, come with a warning, or are refused."""

import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.testing import assert_close

from planted import as_a_users, times
from torch_minmax import prox, solve_batch

pytestmark = pytest.mark.filterwarnings("error")


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def minimise(cost, start, operator=None):
    nobody = start.new_zeros(len(start), 1)
    result = solve_batch(lambda x, y: cost(x) - y.square().sum(1), start, nobody, operator)
    assert result.converged.all()
    return result.x


def assert_same_gradient(found, expected, data, share):
    weights = randn(*expected.shape)
    ours, exact = (
        torch.autograd.grad((x * weights).sum(), data, retain_graph=True)[0]
        for x in (found, expected)
    )
    assert (ours - exact).norm() <= share * exact.norm()


def fit(degree, dtype):
    features = torch.linspace(0, 1, 25).double()[:, None] ** torch.arange(degree + 1)
    samples = randn(2, 25).requires_grad_()

    def cost(w):
        return (w @ features.T.to(dtype) - samples.to(dtype)).square().sum(1)

    found = minimise(cost, torch.zeros(2, degree + 1, dtype=dtype))
    return found, samples @ features.pinverse().T, samples


def test_an_ill_conditioned_fit_has_its_exact_gradient_or_warns():
    assert_same_gradient(*fit(6, torch.float64), 1e-6)
    assert_same_gradient(*fit(2, torch.float32), 1e-4)
    with pytest.warns(RuntimeWarning, match="inaccurate.*float64"):
        fit(4, torch.float32)[0].sum().backward()


@pytest.mark.parametrize(("dtype", "condition"), [(torch.float32, 3e4), (torch.float64, 1e12)])
@pytest.mark.parametrize("limit", [9.0, 0.5])
def test_a_direction_of_little_curvature_is_followed_to_its_end(dtype, condition, limit):
    """The KKT error is within tol all along the valley x₁ + x₂ = 2, in which a bound may lie."""
    goal = torch.tensor([[-1.0, 3.0]], dtype=dtype, requires_grad=True)

    def cost(x):
        return ((x - goal).sum(1).square() + (x - goal).diff()[:, 0].square() / condition) / 4

    found = minimise(cost, torch.zeros_like(goal), prox.Box(-limit, 9))
    first = goal[:, :1].clamp_min(-limit)
    expected = torch.cat([first, goal.sum(1, True) - first], 1)
    assert_close(found, expected, atol=5e-3, rtol=0)
    assert_same_gradient(found.square(), expected.square(), goal, 1e-2)


def test_a_return_that_the_budget_cancels_moves_no_portfolio_whatever_else_is_in_the_batch():
    returns = (512 + torch.tensor([[1.0, 0, -1]] * 2) / 128).requires_grad_()
    budgets, starts = torch.tensor([1.0, -1.0]), (torch.zeros(2, 3), torch.zeros(2, 1))

    def lagrangian(x, y):
        return (x * x / 32 - returns * x).sum(1) + y[:, 0] * (x.sum(1) - budgets)

    with pytest.warns(RuntimeWarning, match=r"1 of 2 problems were not solved, such as \[1\]"):
        result = solve_batch(lagrangian, *starts, prox.NonNegative(), max_iterations=20)
    result.x[0].square().sum().backward()
    assert_close(result.x[0], 1 / 3 + torch.tensor([1.0, 0, -1]) / 8, atol=2e-3, rtol=0)
    assert_close(returns.grad[0], torch.tensor([4.0, 0, -4]), atol=0.05, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda weight: prox.SquaredL2(1.0, within=prox.Entropy(weight)),
        lambda weight: prox.SquaredL2(1.0, within=lambda z, step: z / (1 + step * weight)),
        lambda weight: lambda z, step: prox.L1(1.0)(z, step * weight),
    ],
)
def test_a_weight_inside_another_prox_gets_its_gradient(make):
    points = torch.tensor([[2.0, 0.5, -1.0]], dtype=torch.float64)

    def layer(weight):
        return minimise(lambda x: (x - points).square().sum(1) / 2, 0 * points, make(weight))

    weight = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    layer(weight)[0, 0].backward()
    up, down = (make(0.7 + change)(points, 1.0)[0, 0] for change in (1e-6, -1e-6))
    assert_close(weight.grad, (up - down) / 2e-6, rtol=1e-5, atol=0)


@pytest.mark.parametrize(("dtype", "share"), [(torch.float32, 1e-5), (torch.float64, 1e-10)])
def test_a_redundant_constraint_leaves_the_gradient_of_x_exact(dtype, share):
    points, rows = randn(4, 5).requires_grad_(), randn(4, 2, 5)
    three = torch.cat([rows, 0.3 * rows[:, :1] + 2 * rows[:, 1:]], 1).to(dtype)

    def lagrangian(x, y):
        return 1e-6 * (x - points.to(dtype)).square().sum(1) + (y * times(three, x)).sum(1)

    result = solve_batch(lagrangian, *(torch.zeros(4, n, dtype=dtype) for n in (5, 3)))
    expected = points - times(rows.pinverse() @ rows, points)
    assert_same_gradient(result.x, expected, points, share)


@pytest.mark.parametrize("wrap", [lambda operator: operator, as_a_users])
@pytest.mark.parametrize(("offset", "forbidden"), [(300.0, 10.0), (0.0, 1e5)])
def test_an_offset_or_a_forbidden_move_changes_no_gradient_in_float32(offset, forbidden, wrap):
    games = (0.3 * randn(3, 3, 3) + 2 * torch.eye(3)).requires_grad_()
    padded = torch.cat([games, torch.full((3, 1, 3), forbidden)], 1).float() + offset
    starts, simplex = (torch.full((3, n), 1 / n) for n in (4, 3)), wrap(prox.Simplex())
    result = solve_batch(lambda x, y: (x * times(padded, y)).sum(1), *starts, simplex, simplex)
    expected = games.inverse().sum(2)  # This y makes all three rows cost the same.
    assert_same_gradient(result.y, expected / expected.sum(1, True), games, 2e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_log_of_a_choice_has_its_gradient_also_where_the_chance_underflows(dtype):
    utilities = torch.tensor([[0.0, 1, -200], [2, 0.5, -900]], dtype=dtype, requires_grad=True)
    temperature = torch.tensor(0.7, dtype=dtype, requires_grad=True)
    start, noisy = torch.full_like(utilities, 1 / 3), prox.Entropy(temperature)
    for observed in torch.tensor([[0, 1], [2, 2]]):
        chances = minimise(lambda p: -(utilities * p).sum(1), start, noisy)
        found, expected = (
            torch.autograd.grad(torch.nn.NLLLoss()(logs, observed), [utilities, temperature])
            for logs in (chances.log(), (utilities / temperature).log_softmax(1))
        )
        assert_close(found, expected, rtol=1e-3, atol=1e-5)
        temperature.data += 0.1  # The same operator follows an optimizer's step.


def test_the_log_of_a_sparse_choice_gives_no_nan_for_moves_that_the_loss_ignores():
    scores = torch.tensor([[0.6, 0.4, -2.0]], requires_grad=True)
    chances = minimise(lambda p: (p - scores).square().sum(1), torch.ones(1, 3), prox.Simplex())
    chances.log()[0, 0].backward()
    assert_close(scores.grad, torch.tensor([[0.5, -0.5, 0]]) / 0.6, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda value: prox.L1(value),
        lambda value: prox.GroupL1(value, dim=1),
        lambda value: prox.SquaredL2(value, within=prox.Simplex()),
        lambda value: prox.SquaredL2(1.0, within=prox.Box(0, value)),
        lambda value: prox.L1Ball(value, dim=1),
        lambda value: prox.BoxHyperplane(0, 1, torch.ones(3), value),
        lambda value: as_a_users(prox.L2Ball(value, dim=1)),
        lambda value: lambda point, step: prox.Box(-value, 1)(point),
    ],
)
def test_an_argument_of_a_prox_that_would_lose_its_gradient_is_refused(make):
    operator, start = make(torch.tensor(0.5, requires_grad=True)), torch.zeros(2, 3)
    with pytest.raises(ValueError, match="requires grad, and would get no gradient; detach"):
        minimise(lambda x: (x - 1).square().sum(1), start, operator)
    with torch.no_grad():
        found = minimise(lambda x: (x - 1).square().sum(1), start, operator)
        assert_close(found, operator(start + 1, 0.5), atol=1e-4, rtol=0)


def kernel(backward):
    """Return exp as a custom function. `backward` gets x, a detached exp(x) and the gradient."""

    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x, x.exp())
            return x.exp()

        @staticmethod
        def backward(ctx, gradient):
            return backward(*ctx.saved_tensors, gradient)

    return Exp.apply


def test_a_custom_function_needs_a_true_second_derivative():
    costs = (1 + torch.rand(2, 3)).double().requires_grad_()

    def layer(exp):
        return minimise(lambda x: (exp(x) + x * x - costs * x).sum(1), torch.zeros_like(costs))

    assert_same_gradient(layer(kernel(lambda x, _, g: g * x.exp())), layer(torch.exp), costs, 1e-9)
    for untracked in once_differentiable(lambda x, _, g: g * x.exp()), lambda x, e, g: g.data * e:
        with pytest.raises(ValueError, match="ExpBackward, cannot be differentiated"):
            layer(kernel(untracked))
    with torch.no_grad():
        assert_close(layer(kernel(untracked)), layer(torch.exp))
    with pytest.warns(RuntimeWarning, match="second derivative.*does not match"):
        layer(kernel(lambda x, saved, g: g * saved))


def test_the_result_requires_grad_only_if_its_data_do():
    for requires_grad in False, True:
        points = torch.ones(2, 3, requires_grad=requires_grad)
        found = minimise(lambda x, p=points: (x - p).square().sum(1), torch.zeros(2, 3))
        assert found.requires_grad == requires_grad


def test_a_vectorised_jacobian_goes_through_the_layer():
    def layer(points):
        return minimise(lambda x: (2 * x - points).square().sum(1), torch.zeros_like(points))

    jacobian = torch.autograd.functional.jacobian(layer, randn(1, 3), vectorize=True)
    assert_close(jacobian.view(3, 3), torch.eye(3).double() / 2)
