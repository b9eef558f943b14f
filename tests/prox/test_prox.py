"""Each proximal operator against a conic solver, and by the properties that define one."""

import math
import pickle
import sys

import numpy as np
import pytest
import torch

from cases import assert_near
from oracles import nearest
from torch_minmax import prox

N, STEP = 6, 0.7
EYE, ZERO, ONE = np.eye(N), np.zeros(N), np.ones(N)
NORMAL = np.array([1.0, -2.0, 0.0, 0.5, 1.0, -1.0])
LOW = np.array([-1, -np.inf, 0, -1, 0.5, -2])
HIGH = np.array([1, 0.5, 1, np.inf, 0.5, 2])
ROWS = np.random.default_rng(0).normal(size=(9, N))
LIMITS = np.linspace(-0.2, 1, 9)
T = torch.from_numpy


def box(low, high):
    limits = np.r_[high, -low]
    finite = np.isfinite(limits)
    return ("positive", np.r_[EYE, -EYE][finite], limits[finite])


ABSOLUTE = ("positive", np.block([[EYE, -EYE], [-EYE, -EYE]]), np.zeros(2 * N))
ON_PLANE = ("zero", NORMAL[None], [0.3])
ON_SIMPLEX = [("zero", ONE[None], [1]), ("positive", -EYE, ZERO)]
SETS = {
    "Box": (prox.Box(-0.5, 1), [box(-ONE / 2, ONE)]),
    "Box of tensors": (prox.Box(T(LOW), T(HIGH)), [box(LOW, HIGH)]),
    "NonNegative": (prox.NonNegative(), [("positive", -EYE, ZERO)]),
    "Simplex": (prox.Simplex(), ON_SIMPLEX),
    "L1Ball": (prox.L1Ball(1.5), [ABSOLUTE, ("positive", np.r_[ZERO, ONE][None], [1.5])]),
    "L2Ball": (prox.L2Ball(1.5), [("norm", np.r_[ZERO[None], -EYE], np.r_[1.5, ZERO])]),
    "Halfspace": (prox.Halfspace(T(NORMAL), 0.3), [("positive", NORMAL[None], [0.3])]),
    "Hyperplane": (prox.Hyperplane(T(NORMAL), 0.3), [ON_PLANE]),
    "BoxHyperplane": (prox.BoxHyperplane(0, 1, T(NORMAL), 0.3), [ON_PLANE, box(ZERO, ONE)]),
    "open BoxHyperplane": (
        prox.BoxHyperplane(T(LOW), T(HIGH), T(NORMAL), 0.3),
        [ON_PLANE, box(LOW, HIGH)],
    ),
    "Polyhedron": (prox.Polyhedron(T(ROWS), T(LIMITS)), [("positive", ROWS, LIMITS)]),
}
ONE_NORM = ("norm", np.block([[ZERO, -1], [-EYE, ZERO[:, None]]]), np.zeros(N + 1))
PENALTIES = {
    "L1": (prox.L1(0.4), [ABSOLUTE], 0, 0.4 * STEP * ONE),
    "GroupL1": (prox.GroupL1(2.0, 0), [ONE_NORM], 0, [2.0 * STEP]),
    "SquaredL2": (prox.SquaredL2(3.0), [("positive", ZERO[None], [1])], 3.0 * STEP, []),
    "SquaredL2 on a set": (prox.SquaredL2(3.0, prox.Simplex()), ON_SIMPLEX, 3.0 * STEP, []),
    "elastic net": (prox.SquaredL2(3.0, prox.L1(0.4)), [ABSOLUTE], 3.0 * STEP, 0.4 * STEP * ONE),
}
EVERY = {**SETS, **PENALTIES}


def points(dtype=torch.float64):
    """Random points of several sizes, and points with ties."""
    random = torch.Generator().manual_seed(1)
    spread = torch.randn(12, N, generator=random) * torch.tensor([0.1, 1, 5]).repeat(4)[:, None]
    ties = torch.randint(-2, 3, (8, N), generator=random) / 2
    return torch.cat([spread, ties, torch.zeros(1, N), torch.ones(1, N)]).to(dtype)


@pytest.mark.parametrize("name", EVERY)
def test_against_a_conic_solver(name, device):
    operator, blocks, *objective = EVERY[name]
    objective = (0, ZERO) if name == "L1Ball" else objective
    operator = pickle.loads(pickle.dumps(operator))
    for z in points():
        expected, given = nearest(z.numpy(), blocks, *objective), z.to(device, copy=True)
        assert_near([operator(given, STEP)], [expected], 3e-6)
        assert_near([operator(given.float(), STEP)], [expected], 1e-5)
        assert torch.equal(given.cpu(), z)


@pytest.mark.parametrize("name", [*EVERY, "SpectralBall"])
def test_firmly_non_expansive(name):
    operator, shape = (EVERY[name][0], (N,)) if name in EVERY else (prox.SpectralBall(1), (2, 3))
    given = points()
    images = torch.stack([operator(z.view(shape), STEP).flatten() for z in given])
    apart, moved = given[:, None] - given, images[:, None] - images
    assert (moved.square().sum(-1) <= (moved * apart).sum(-1) + 1e-11).all()


def violation(name, u):
    u = u.double().numpy()
    worst = 0.0
    for cone, matrix, limits in SETS[name][1]:
        slack = limits - matrix @ (np.r_[u, abs(u)] if name == "L1Ball" else u)
        errors = {
            "zero": abs(slack),
            "positive": -slack,
            "norm": [math.hypot(*slack[1:]) - slack[0]],
        }
        worst = max(worst, *errors[cone])
    return worst


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("scale", [1.0, 1e6, 1e12, 1e30])
def test_projections_are_feasible_and_idempotent(name, dtype, scale):
    operator = SETS[name][0]
    for z in scale * points(dtype):
        once = operator(z, STEP)
        rounding = 50 * torch.finfo(dtype).eps * max(1.0, once.abs().max().item())
        assert once.dtype == dtype
        assert violation(name, once) <= rounding
        assert_near([operator(once, STEP)], [once], rounding)


@pytest.mark.parametrize("dim", [0, 1, -1])
@pytest.mark.parametrize("make", [prox.Simplex, lambda dim: prox.GroupL1(1.5, dim)])
def test_a_batch_is_treated_slice_by_slice(make, dim):
    z = torch.randn(3, 4, 5, dtype=torch.float64)
    slices = z.movedim(dim, -1).flatten(0, 1)
    batched = make(dim)(z, STEP).movedim(dim, -1).flatten(0, 1)
    assert_near(batched, [make(0)(row, STEP) for row in slices], 1e-14)


@pytest.mark.parametrize("dim", [0, 1])
def test_box_hyperplane_along_a_dim(dim):
    z, normals, high = torch.randn(3, 7, 7, dtype=torch.float64)
    batched = prox.BoxHyperplane(-1, high.abs(), normals, 0.1, dim=dim)(z, STEP)
    slices = zip(*(tensor.unbind(1 - dim) for tensor in (z, normals, high.abs())), strict=True)
    alone = [prox.BoxHyperplane(-1, top, normal, 0.1)(row, STEP) for row, normal, top in slices]
    assert_near(batched.unbind(1 - dim), alone, 1e-14)


def test_projections_of_long_vectors_are_right():
    z, signs = 3 * torch.randn(20_000, dtype=torch.float64), torch.randn(20_000).sign().double()
    u = prox.BoxHyperplane(0, 1, signs, 7.0)(z, 1.0)
    shift = ((z - u) * signs)[(u > 0) & (u < 1)].mean()  # the multiplier, by the KKT conditions
    assert_near([u, u @ signs], [(z - shift * signs).clamp(0, 1), 7.0], 1e-9)
    as_box = prox.BoxHyperplane(0, math.inf, signs.abs(), 1.0)
    assert_near([as_box(z, 1.0)], [prox.Simplex()(z, 1.0)], 1e-12)


@pytest.mark.parametrize("shape", [(4, 3), (2, 3, 2, 2), (5,)])
@pytest.mark.parametrize("scale", [0.01, 3.0, 1e20])
def test_spectral_ball_by_its_optimality_certificate(shape, scale):
    """u is the projection exactly if it is feasible and ⟨z − u, u⟩ = radius·‖z − u‖_nuclear."""
    z = scale * torch.randn(shape, dtype=torch.float64)
    u = prox.SpectralBall(1.5)(z, 1.0)
    assert_near([prox.SpectralBall(1.5)(u, 1.0), prox.SpectralBall(1.5)(z.float())], [u, u], 1e-5)
    z, u = (tensor.reshape(shape[0], -1).numpy() for tensor in (z, u))
    assert np.linalg.norm(u, 2) <= 1.5 + 1e-12
    assert ((z - u) * u).sum() == pytest.approx(1.5 * np.linalg.norm(z - u, "nuc"), rel=1e-10)


@pytest.mark.parametrize("dtype, far", [(torch.float32, 1e30), (torch.float64, 1e200)])
def test_a_far_point_reaches_the_surface_of_a_tiny_ball(dtype, far):
    direction = torch.tensor([0.6, -0.8], dtype=dtype)
    assert_near([prox.L2Ball(1 / far)(far * direction, 1.0) * far], [direction], 1e-6)


def test_sets_of_one_point():
    z = torch.tensor([3.0, -1.0])
    for operator in prox.L1Ball(0), prox.L2Ball(0), prox.SpectralBall(0), prox.Box(0, 0):
        assert operator(z, 1.0).tolist() == [0, 0]
    assert prox.BoxHyperplane(0, 1, torch.ones(2), 2)(z, 1.0).tolist() == [1, 1]


@pytest.mark.parametrize(
    "make",
    [
        lambda: prox.Box(1, 0),
        lambda: prox.Box(torch.tensor([0.0, 2.0]), 1),
        lambda: prox.Box(math.inf, math.inf),
        lambda: prox.L1Ball(-1),
        lambda: prox.L2Ball(-1),
        lambda: prox.SpectralBall(-1),
        lambda: prox.Halfspace(torch.zeros(2), -1),
        lambda: prox.Hyperplane(torch.zeros(2), 1),
        lambda: prox.BoxHyperplane(0, 1, torch.ones(2), 3),
        lambda: prox.BoxHyperplane(0, math.inf, torch.tensor([0.0, 1.0]), -1),
        lambda: prox.Polyhedron(torch.tensor([[1.0], [-1.0]]), torch.tensor([0.0, -1.0])),
        lambda: prox.Polyhedron(torch.zeros(1, 2), -torch.ones(1)),
    ],
)
def test_an_empty_set_is_refused(make):
    with pytest.raises(ValueError, match="is empty"):
        make()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: prox.L1(-1), "weight"),
        (lambda: prox.L2Ball(math.nan), "radius"),
        (lambda: prox.Box(math.nan, 1), "low"),
        (lambda: prox.Polyhedron(torch.ones(2, 2), torch.ones(3)), "entry for each"),
        (lambda: SETS["Polyhedron"][0](torch.ones(2), 1.0), "6 columns"),
        (lambda: SETS["Hyperplane"][0](torch.ones(2), 1.0), "normal has shape"),
        (lambda: prox.affine_resolvent(torch.ones(2, 3)), "square"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "daqp", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[qp\]"'):
        prox.Polyhedron(torch.eye(2), torch.ones(2))


def test_inexact_solves_the_coupling_prox():
    """Φ = 10·y·‖x‖²/2 + ⟨normal, x⟩ plus an L1 term, with x split over two tensors."""

    def objective(xs, ys):
        x = torch.cat(xs)
        return 5 * ys[0] * (x @ x) + T(NORMAL) @ x

    z, y = points()[2], torch.tensor(2.0, dtype=torch.float64)
    result = prox.inexact(objective, prox.L1(0.4), tol=1e-12)(list(z.split(4)), [y], STEP)
    expected = nearest(z.numpy() - STEP * NORMAL, [ABSOLUTE], 20 * STEP, 0.4 * STEP * ONE)
    assert_near([torch.cat(result)], [expected], 1e-8)
    with pytest.warns(RuntimeWarning, match="raise max_steps"):
        prox.inexact(objective, max_steps=2)([z], [y], STEP)


@pytest.mark.parametrize("ball", [prox.L1Ball, prox.L2Ball])
@pytest.mark.parametrize("dim", [0, -1])
def test_a_ball_with_dim_projects_each_slice(ball, dim):
    point = torch.randn(3, 3, dtype=torch.float64) * torch.tensor([0.01, 1, 5])
    slices = point.unbind(1 + dim)
    expected = torch.stack([ball(1.5)(part) for part in slices], 1 + dim)
    torch.testing.assert_close(ball(1.5, dim)(point), expected)
    with pytest.raises(ValueError, match="choose a dim"):
        ball(1.5, 2)(point)


@pytest.mark.parametrize("operator", [prox.Simplex(), prox.L1Ball(1.0)])
@pytest.mark.parametrize("heavy", [0.0, 0.9, 1e30])
def test_a_long_vector_keeps_its_light_entries_in_float32(operator, heavy):
    z = torch.rand(100_000) * 4e-5
    z[7] = heavy
    found, expected = operator(z).double(), operator(z.double())
    assert found.sum().item() == pytest.approx(1, abs=1e-6)
    assert (found - expected).abs().sum() < 1e-6


@pytest.mark.parametrize("size", [1e-3, 1e2, 1e6])
def test_a_polyhedron_at_a_corner_with_many_bounds(size):
    rows, limits = torch.cat([torch.eye(120), -torch.eye(120)]), torch.ones(240) * 1e-4
    z = size * torch.randn(120, dtype=torch.float64)
    bound = limits[0].item()
    assert_near([prox.Polyhedron(rows, limits)(z)], [z.clamp(-bound, bound)], 1e-14 * size)
    budget = prox.Polyhedron(torch.cat([-torch.eye(120), torch.ones(1, 120)]), torch.eye(121)[-1])
    assert_near([budget(z)], [prox.L1Ball(1.0)(z.relu())], 1e-9)


def test_a_polyhedron_with_few_rows_takes_many_variables_and_a_huge_one_is_refused(monkeypatch):
    normal, z = torch.randn(2, 200_000, dtype=torch.float64)
    twice = prox.Polyhedron(torch.stack([normal, 2 * normal]), torch.tensor([-5e3, -1e4]))
    assert_near([twice(z)], [prox.Halfspace(normal, -5e3)(z)], 1e-12)
    monkeypatch.setattr(prox._polyhedron, "MOST_DIMENSIONS", 3)
    with pytest.raises(ValueError, match="too large.*multipliers"):
        prox.Polyhedron(torch.eye(4), torch.ones(4))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_resolvent_is_refused_and_a_badly_scaled_one_is_not(dtype):
    turn = torch.linalg.qr(torch.randn(4, 4, dtype=torch.float64)).Q
    values, z = torch.tensor([-10.0, 1, 2, 3]).double(), torch.ones(4, dtype=dtype)
    for matrix in values.diag(), turn * values @ turn.T:
        resolvent = prox.affine_resolvent(matrix)
        before = resolvent([z], 0.05)
        with pytest.raises(ValueError, match="singular.*lower lr"):
            resolvent([z], 0.1)
        assert_near(resolvent([z], 0.05), before, 0)
    stiff = torch.tensor([1e12, 1, 0, 1e-12], dtype=dtype)
    assert_near(prox.affine_resolvent(stiff.diag())([z], 1.0), [1 / (1 + stiff)], 1e-7)


@pytest.mark.parametrize("operator", [None, prox.NonNegative(), lambda z, step: z.clamp_(min=0)])
def test_inexact_moves_a_soft_coordinate_beside_a_stiff_one_in_float32(operator):
    stiffness, goal = torch.tensor([3e3, 1.0]), torch.tensor([2.0, 1003.0])
    hook = prox.inexact(
        lambda xs, ys: stiffness @ (xs[0] - goal).square() / 2, operator, max_steps=3000
    )
    (found,) = hook([torch.tensor([0.0, 1000.0])], [torch.zeros(1)], 1.0)
    assert found.dtype == torch.float32
    assert_near([found], [torch.tensor([6000 / 3001, 1001.5])], 5e-3)


def test_entropy_differentiates_in_its_weight_and_follows_it():
    z = torch.randn(2, 4, dtype=torch.float64, requires_grad=True)
    weight = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z, w: prox.Entropy(w)(z, STEP), (z, weight))
    assert torch.autograd.gradgradcheck(lambda z, w: prox.Entropy(w)(z, STEP), (z, weight))
    operator, stored = prox.Entropy(weight), pickle.dumps(prox.Entropy(2 * weight))
    weight.data.fill_(0.6)
    for each in operator, pickle.loads(stored):
        assert_near([each(z, STEP)], [prox.Entropy(0.6)(z, STEP)], 1e-15)
    weight.data.fill_(-0.1)
    with pytest.raises(ValueError, match="must stay above 0"):
        operator(z, STEP)
