"""The papers' bounds, in float64, on seeded problems, at every iteration.

Where a paper leaves a constant open, the test fixes one. scripts/check_theorems.py shows that each
test fails when an update is wrong.
"""

import math
from functools import partial

import numpy as np
import pytest
import torch

import torch_minmax as tm
from cases import assert_near
from oracles import game_solution
from support.papers import wei
from support.papers.common import field_matrix, iterates, path, players, quadratic
from torch_minmax import prox, stepsizes

D = 4
ROCK_PAPER_SCISSORS = [[0, 1, -1], [-1, 0, 1], [1, -1, 0]]


@pytest.fixture(autouse=True)
def _float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=range(3))
def seed(request):
    torch.manual_seed(request.param)


def with_spectrum(low, high, symmetric=False):
    left, right = torch.linalg.qr(torch.randn(2, D, D)).Q
    return left * torch.linspace(low, high, D) @ (left if symmetric else right).T


class Quadratic:
    """Its saddle point is 0. B has singular values in [1, 2], so κ(BᵀB) = 4 and the paper's L is 2.

    The curvature is kept weak, so that gradient descent-ascent diverges.
    """

    def __init__(self, mu=0.0):
        self.b, self.start = with_spectrum(1, 2), torch.randn(2 * D)
        curvatures = (with_spectrum(mu, 2 * mu, symmetric=True) for _ in range(2))
        self.matrix = field_matrix(self.b, *curvatures)
        self.objective = quadratic(self.matrix, D)

    def optimizer(self, method, lr, **options):
        if method is tm.ProximalPoint:
            options["resolvent"] = prox.affine_resolvent(self.matrix)
        return method(players(*self.start.chunk(2)), lr, **options)

    def path(self, method, lr, count, **options):
        return path(self.optimizer(method, lr, **options), self.objective, count)

    def errors(self, *arguments, **options):
        return self.path(*arguments, **options).square().sum(1)

    def proximal_point(self, z, lr):
        return torch.linalg.solve(torch.eye(2 * D) + lr * self.matrix, z)


def averages(optimizer, objective, count):
    """(iterations so far, the iterate, the method's own average)"""
    average = tm.IterateAverage(optimizer)
    for done, (x, y) in enumerate(iterates(optimizer, objective, count), 1):
        with average.applied():
            mean = x.clone(), y.clone()
        yield done, (x, y), mean


def assert_contracts(errors, factor):
    assert (errors[1:] <= factor * errors[:-1] * (1 + 1e-12)).all()


def assert_envelope(errors, factor, warm_up):
    powers = factor ** torch.arange(len(errors) - 1)
    assert (errors[1:] <= powers * errors[:warm_up].max()).all()


# Mokhtari, Ozdaglar and Pattathil: A Unified Analysis of Extra-gradient and Optimistic Methods.

MU, KAPPA = 0.04, 2 / 0.04


@pytest.mark.parametrize("lr", [0.1, 3.0])
def test_unified_theorems_1_and_2_proximal_point(seed, lr):
    assert_contracts(Quadratic().errors(tm.ProximalPoint, lr, 20), 1 / (1 + lr**2))
    assert_contracts(Quadratic(MU).errors(tm.ProximalPoint, lr, 20), 1 / (1 + lr * MU))


@pytest.mark.parametrize("method", [tm.ExtraGradient, tm.OptimisticGDA])
def test_unified_propositions_1_and_2_one_step_is_within_o_of_eta_squared(seed, method):
    problem, ratios = Quadratic(0.5), []
    for lr in 0.02 * 0.5 ** torch.arange(6):
        _, before, after = problem.path(method, lr.item(), 2)
        ratios.append((after - problem.proximal_point(before, lr)).norm() / lr**2)
    assert_contracts(torch.stack(ratios), 0.55)


def test_unified_theorem_3_extra_gradient_bilinear(seed):
    errors = Quadratic().errors(tm.ExtraGradient, 1 / (2 * math.sqrt(2 * 4)), 100)
    assert_contracts(errors, 1 - 7 / (64 * 4))  # c = 64/7 is the best constant


def test_unified_theorem_4_extra_gradient_strongly_convex(seed):
    errors = Quadratic(MU).errors(tm.ExtraGradient, stepsizes.extra_gradient(2), 100)
    assert_contracts(errors, 1 - 1 / (2 * KAPPA))


@pytest.mark.parametrize("optimism, c", [(1.0, 1700), (0.95, 1900)])
def test_unified_theorems_5_and_7_optimistic_bilinear(seed, optimism, c):
    errors = Quadratic().errors(tm.OptimisticGDA, 1 / (40 * 2), 150, optimism=optimism)
    assert_envelope(errors, 1 - 1 / (c * 4), warm_up=3)


@pytest.mark.parametrize("optimism", [1.0, 0.5, 2.0])
def test_unified_theorems_6_and_8_optimistic_strongly_convex(seed, optimism):
    """Theorem 8 leaves the smaller of α and β free. It holds for β ≥ α/2, at the rate 1 − αμ."""
    alpha = 1 / (5 * 2) / max(optimism, 1)
    errors = Quadratic(MU).errors(tm.OptimisticGDA, alpha, 150, optimism=optimism)
    assert_envelope(errors, 1 - alpha * MU, warm_up=2)


def test_gda_diverges_on_xy_and_refutes_theorem_8_for_beta_zero(seed):
    optimizer = tm.OptimisticGDA(players(torch.randn(1), torch.randn(1)), 0.1, optimism=0)
    errors = path(optimizer, lambda x, y: x @ y, 50).square().sum(1)
    assert_near([errors[1:] / errors[:-1]], [torch.full((50,), 1.01)])
    errors = Quadratic(MU).errors(tm.OptimisticGDA, 1 / (5 * 2), 250, optimism=0)
    assert errors[-1] > 10 * errors[0]


# Mokhtari, Ozdaglar and Pattathil: Convergence Rate of O(1/k).


def test_ergodic_lemma_2_and_theorem_2_optimistic(seed):
    problem, lr = Quadratic(), stepsizes.optimistic_gda(2)
    size = problem.start @ problem.start
    optimizer = problem.optimizer(tm.OptimisticGDA, lr)
    for count, z, (x, y) in averages(optimizer, problem.objective, 100):
        assert torch.cat(z).square().sum() <= 2 * size
        for_y = (x @ problem.b).norm() * (2 * size - x @ x).sqrt()
        for_x = (problem.b @ y).norm() * (2 * size - y @ y).sqrt()
        assert for_x + for_y <= size * (8 * 2 + 1 / (2 * lr)) / count


def worst_excess(problem, mean, weight):
    """The supremum over z = (x, y) of f(x̂, y) − f(x, ŷ) − weight·‖z − z₀‖², for a bilinear f."""
    slope = -problem.matrix @ torch.cat(mean)
    return slope @ problem.start + slope @ slope / (4 * weight)


def test_ergodic_gap_of_extra_gradients_midpoints(seed):
    problem, lr = Quadratic(), stepsizes.extra_gradient(2)
    for count, z, mean in averages(problem.optimizer(tm.ExtraGradient, lr), problem.objective, 100):
        assert worst_excess(problem, mean, 1 / (2 * lr * count)) <= 1e-12
        # The proof's telescoping sum, which holds for the midpoints alone.
        assert_near([lr * count * problem.matrix @ torch.cat(mean)], [problem.start - torch.cat(z)])


# Cevher, Piliouras, Sim and Skoulakis.


def test_clairvoyant_lemma_3_5_each_inner_step_halves_the_distance(seed):
    problem, lr = Quadratic(), stepsizes.clairvoyant_eg(2)
    target = problem.start = problem.start.clamp(-1, 1)
    for _ in range(100):
        target = (problem.start - lr * problem.matrix @ target).clamp(-1, 1)
    ends = [
        problem.path(tm.ClairvoyantEG, lr, 1, inner_steps=count, prox=prox.Box(-1, 1))[1]
        for count in range(1, 12)
    ]
    assert_contracts((torch.stack([problem.start, *ends]) - target).norm(dim=1), 0.5 + 1e-6)


def test_clairvoyant_theorem_4_1_bounded_sets(seed):
    problem, radius = Quadratic(), 5.0
    problem.start = radius * torch.nn.functional.normalize(problem.start.view(2, D)).flatten()
    optimizer = problem.optimizer(tm.ClairvoyantEG, 1 / 4, inner_steps=12, prox=prox.L2Ball(radius))
    for count, _, (x, y) in averages(optimizer, problem.objective, 40):
        gap = radius * ((x @ problem.b).norm() + (problem.b @ y).norm())
        assert gap <= (2 * 8 * radius**2 + 1) / count  # the squared diameter is 8·radius²


def test_clairvoyant_theorems_5_2_and_6_2_unbounded_sets(seed):
    """Theorem 6.2 is printed with ‖z₀ − z*‖², which cannot hold at every scale; it is unsquared."""
    problem = Quadratic()
    optimizer = problem.optimizer(tm.ClairvoyantEG, 1 / 4, inner_steps=12)
    for count, z, mean in averages(optimizer, problem.objective, 40):
        assert worst_excess(problem, mean, 2 / count) <= 0
        assert (problem.matrix @ torch.cat(z)).norm() <= 4 * problem.start.norm() / count**0.5


# Boţ, Csetnek and Sedlmayer.


class Nonsmooth:
    """Φ = μ‖x‖²/2 + ‖x‖₁/100 + xᵀBy − L_yy‖y‖²/2 and g = ν‖y‖²/2, with the saddle point 0."""

    def __init__(self, l_yy, mu=0.0, nu=0.0):
        self.b, self.l_yy, self.mu, self.nu = with_spectrum(1, 2), l_yy, mu, nu
        self.steps = tau, sigma, theta, modulus = stepsizes.ogaprox(2, l_yy, mu=mu, nu=nu)
        x0, y0 = torch.randn(2, D)
        self.start = x0 @ x0 / (2 * tau) + y0 @ y0 / (2 * sigma)
        groups, for_x = players(x0, y0), prox.SquaredL2(mu, prox.L1(0.01))
        groups[1].update(lr=sigma, prox=prox.SquaredL2(nu))
        self.optimizer = tm.OGAProx(
            groups,
            tau,
            coupling_prox=lambda xs, ys, step: [for_x(xs[0] - step * self.b @ ys[0], step)],
            theta=theta,
            strong_concavity=modulus,
        )

    def run(self, count):
        def smooth_part(x, y):
            return x @ self.b @ y - self.l_yy * y @ y / 2

        for done, z, (x, y) in averages(self.optimizer, smooth_part, count):
            yield (
                done,
                z,
                self.mu * x @ x / 2 + x.abs().sum() / 100 + (self.l_yy + self.nu) * y @ y / 2,
            )


@pytest.mark.parametrize("l_yy", [0.0, 0.1])
def test_ogaprox_theorem_9_constant_steps(seed, l_yy):
    problem = Nonsmooth(l_yy)
    for count, _, gap in problem.run(80):
        assert gap <= problem.start / count


def test_ogaprox_theorem_12_adaptive_steps(seed):
    problem = Nonsmooth(0.0, nu=0.3)
    tau, sigma, _, nu = problem.steps
    delta = 1 - 2 * math.sqrt(tau * sigma)  # for the best c_α
    for count, (_, y), gap in problem.run(120):
        assert y.norm() <= math.sqrt(18 / (nu**2 * sigma * delta) * problem.start) / count
        assert count < 2 or gap <= 12 / (nu * sigma) * problem.start / count**2


@pytest.mark.parametrize("l_yy", [0.0, 0.1])
def test_ogaprox_theorem_14_linear_rate(seed, l_yy):
    problem = Nonsmooth(l_yy, mu=0.1, nu=0.2)
    tau, sigma, theta, _ = problem.steps
    alpha = 2 * tau * 1.01  # where the paper's two lower bounds on θ meet
    assert max(2 / (alpha * 0.1 + 2), 1 - 0.2 / (0.2 + 2 * alpha + 2 * l_yy)) < theta < 1
    y_weight = (1 - theta * sigma * (2 * alpha + l_yy)) / (2 * sigma)
    for count, (x, y), gap in problem.run(80):
        assert theta * gap + x @ x / (2 * tau) + y_weight * y @ y <= theta**count * problem.start


@pytest.mark.parametrize("nu, theta", [(0.0, 1.0), (0.5, 1.0), (0.0, 0.7)])
def test_ogaprox_remark_7_is_pdhg_and_averages_with_the_theorems_weights(seed, nu, theta):
    b, (x0, y0), tau, sigma = with_spectrum(1, 2), torch.randn(2, D), 0.3, 0.6
    hook = prox.linearized(lambda xs, ys: xs[0] @ b @ ys[0], prox.Box(-1, 1))
    groups = players(x0, y0)
    groups[1].update(lr=sigma, prox=prox.SquaredL2(nu))
    optimizer = tm.OGAProx(groups, tau, coupling_prox=hook, theta=theta, strong_concavity=nu)
    x = ahead = x0.numpy()
    y, points, weights = y0.numpy(), [], [1.0]
    for _, z, mean in averages(optimizer, lambda x, y: x @ b @ y, 30):
        y = (y + sigma * ahead @ b.numpy()) / (1 + nu * sigma)
        x, old = np.clip(x - tau * b.numpy() @ y, -1, 1), x
        if nu:
            theta = (1 + nu * sigma) ** -0.5
            tau, sigma = tau / theta, sigma * theta
        ahead = x + theta * (x - old)
        points.append([x, y])
        assert_near([*z, *mean], [x, y, *np.average(points, 0, weights)])
        weights.append(weights[-1] / theta)
    assert [group["lr"] for group in optimizer.param_groups] == [0.3, 0.6]


# Wei, Lee, Zhang and Luo.


def random_start(count):
    return torch.randn(2, count).softmax(1)


@pytest.mark.parametrize("name", wei.METHODS)
def test_wei_lemma_1_one_step_inequality(seed, name):
    game, start = torch.rand(D, D) * 2 - 1, random_start(D)
    if name == "OGDA":
        lr = stepsizes.optimistic_gda(torch.linalg.matrix_norm(game, 2).item(), constrained=True)
    else:
        lr = stepsizes.optimistic_mwu(game.abs().max().item())
    optimizer, zs, centers = wei.METHODS[name](players(*start), lr), [start.flatten()], [None]
    for z in iterates(optimizer, lambda x, y: x @ game @ y, 60):
        entries = optimizer.state.values()
        zs.append(torch.cat(z))
        centers.append(
            torch.cat([e["center"] if "center" in e else e["log_center"].exp() for e in entries])
        )

    def bregman(a, b):
        return (a - b).square().sum(-1) / 2 if name == "OGDA" else a.xlogy(a / b).sum(-1)

    # Both sides are affine in z, so the pairs of vertices stand for every z.
    corners = torch.eye(D)[torch.cartesian_prod(torch.arange(D), torch.arange(D))].flatten(1)
    for t in range(1, 60):
        z, center, following = zs[t], centers[t], centers[t + 1]
        bound = bregman(corners, center) - bregman(corners, following) - bregman(following, z)
        bound += bregman(center, zs[t - 1]) / 16 - 15 / 16 * bregman(z, center)
        assert (lr * (z - corners) @ (field_matrix(game) @ z) <= bound + 1e-14).all()


def test_wei_lemma_1_rests_on_two_projections_in_their_order(seed):
    """p = Π(c − ηF) has ⟨p − c + ηF, z − p⟩ ≥ 0 for all z. A curved set shows a wrong order."""
    problem, lr = Quadratic(), stepsizes.optimistic_gda(2, constrained=True)
    problem.start = torch.nn.functional.normalize(problem.start.view(2, D)).flatten()
    optimizer = problem.optimizer(tm.OptimisticGDA, lr, prox=prox.L2Ball(1))
    zs, centers = [], []
    for z in iterates(optimizer, problem.objective, 30):
        zs.append(torch.cat(z))
        centers.append(torch.cat([entry["center"] for entry in optimizer.state.values()]))
    zs, centers = torch.stack(zs), torch.stack(centers)
    moves = lr * zs[:-1] @ problem.matrix.T
    for origins, points in (centers[:-1], centers[1:]), (centers[1:], zs[1:]):
        normals, points = (rows.view(-1, D) for rows in (points - origins + moves, points))
        assert (normals.norm(dim=1) + (normals * points).sum(1) <= 1e-13).all()


def assert_linear_rate(errors, factor):
    """Each quarter of the run is below the one before by `factor`."""
    assert_contracts(errors[1:].view(4, -1).amax(1), factor)


def near_rock_paper_scissors():
    game = torch.tensor(ROCK_PAPER_SCISSORS) * 0.95 + 0.05 * torch.rand(3, 3)
    return game, torch.cat(game_solution(game))


def test_wei_theorem_3_omwu_converges_linearly_in_kl(seed):
    game, solution = near_rock_paper_scissors()
    optimizer = tm.OptimisticMWU(players(*random_start(3)), stepsizes.optimistic_mwu())
    zs = path(optimizer, lambda x, y: x @ game @ y, 600)
    assert_linear_rate(solution.xlogy(solution / zs).sum(1), 0.7)


def test_wei_theorem_8_ogda_converges_linearly_on_polytopes(seed):
    game, solution = near_rock_paper_scissors()
    lr = stepsizes.optimistic_gda(torch.linalg.matrix_norm(game, 2).item(), constrained=True)
    zs = path(wei.METHODS["OGDA"](players(*random_start(3)), lr), lambda x, y: x @ game @ y, 400)
    assert_linear_rate((zs - solution).square().sum(1), 0.3)


def test_wei_theorem_8_with_many_equilibria(seed):
    """On a polytope the gap and the distance to the equilibria are within constant factors."""
    game = torch.tensor(wei.MANY_EQUILIBRIA) * 1.0
    lr = stepsizes.optimistic_gda(torch.linalg.matrix_norm(game, 2).item(), constrained=True)
    zs = path(wei.METHODS["OGDA"](players(*random_start(5)), lr), lambda x, y: x @ game @ y, 800)
    assert_linear_rate(tm.metrics.duality_gap(game, *zs.chunk(2, 1)), 0.85)


@pytest.mark.parametrize("power", [2, 3])
def test_wei_theorem_7_is_sublinear_at_the_rate_of_theorem_8(power):
    """With β = 2n − 2 the distance follows (x₀^−β + nβηt)^(−1/β), so its square is O(t^(−1/β))."""
    beta, lr = 2 * power - 2, stepsizes.optimistic_gda(4 * power**2, constrained=True)
    start = torch.tensor([[0.9, 0.1], [0.001, 0.999]])
    zs = path(wei.METHODS["OGDA"](players(*start), lr), partial(wei.flat_game, power), 300)
    expected = (0.9**-beta + power * beta * lr * torch.arange(301)) ** (-1 / beta)
    assert ((zs[:, 0] / expected - 1).abs() < 0.005).all()


def test_wei_theorem_9_curved_sets_allow_no_better_than_1_over_t():
    start, lr = torch.tensor([0.5, 0.25]), 1 / 64
    optimizer = tm.OptimisticGDA(players(start, start), lr, prox=partial(wei.curved_projection, 2))
    zs, t = path(optimizer, wei.curved_game, 400)[1:], torch.arange(1, 401)
    assert (zs.norm(dim=1) >= 1 / (2 * t)).all()
    assert (zs[:, 0] <= 1 / (2 + lr * t / 3)).all()  # the curve is at worst 45 degrees steep
    assert_near([zs[:, 1]], [zs[:, 0] ** 2])  # the proof's claim that iterates stay on the curve
