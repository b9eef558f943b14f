"""`ClairvoyantEG` with `history`, and `ClairvoyantAdam`, against exact implicit steps."""

import math
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_minmax as tm
from cases import IMPLICIT, Game, assert_identical, assert_near, over
from small_saddles import randn
from support.implicit.bilinear import Bilinear
from support.implicit.methods import METHODS
from support.implicit.pinn import DeepPoisson, Poisson
from torch_minmax import prox


def monotone(size, seed, curvature=0.1):
    """A matrix of norm 1 whose symmetric part is singular."""
    turn, bend = randn(size, size, seed=seed), randn(size, 1, seed=seed + 100)
    matrix = turn - turn.T + curvature * bend @ bend.T
    return matrix / torch.linalg.matrix_norm(matrix, 2)


def run(optimizer, field, stages):
    """Each parameter is a part of one vector. Returns that."""
    params = [param for group in optimizer.param_groups for param in group["params"]]
    for _ in range(stages):
        parts = field(torch.cat(params)).split(list(map(len, params)))
        for param, part in zip(params, parts, strict=True):
            param.grad = part
        optimizer.step()
    return torch.cat(params)


@pytest.mark.parametrize("history, curvature", [(None, 0.1), (50, 0.0), (4, 0.0)])
@pytest.mark.parametrize("lr", [0.01, 3.0, 1000.0])
def test_enough_inner_steps_give_the_proximal_point_step(lr, history, curvature, device):
    """On a bilinear game a short history is enough."""
    matrix, offset = monotone(6, 0, curvature).to(device), randn(6, seed=1).to(device)
    ours, exact = (randn(6, seed=2).to(device) for _ in range(2))
    tm.ProximalPoint([exact], lr, resolvent=prox.affine_resolvent(matrix, offset)).step()
    optimizer = tm.ClairvoyantEG([ours], lr, inner_steps=12, history=history)
    assert_near([run(optimizer, lambda z: matrix @ z + offset, 12)], [exact], 1e-7)


@pytest.mark.parametrize("history, lr", [(None, 5.0), (0, 0.01)])
def test_clairvoyant_adam_follows_its_formula(history, lr):
    matrix, z, square = monotone(6, 1), randn(6), 0
    rates = torch.tensor([lr] * 2 + [lr / 2] * 4, dtype=torch.float64)
    groups = [
        {"params": [z[:2].clone()]},
        {"params": [z[2:].clone()], "lr": lr / 2, "maximize": True},
    ]
    optimizer = tm.ClairvoyantAdam(groups, lr, 0.9, 0.1, history=history, weight_decay=0.2)
    signs, decayed = torch.tensor([1] * 2 + [-1] * 4), matrix + 0.2 * torch.eye(6).double()
    for count in 1, 2, 3:
        square = 0.9 * square + 0.1 * (decayed @ z) ** 2
        steps = rates / ((square / (1 - 0.9**count)).sqrt() + 0.1)
        z = torch.linalg.solve(torch.eye(6) + steps[:, None] * decayed, z)
        assert_near([run(optimizer, lambda w: signs * (matrix @ w), 15)], [z], 1e-8)


@pytest.mark.parametrize("operator", [prox.Box(-0.3, 0.4), prox.L1(0.1), prox.Simplex()], ids=repr)
def test_with_a_prox_the_step_solves_its_equation(operator):
    matrix, start = monotone(6, 3), operator(randn(6), 1.0)
    optimizer = tm.ClairvoyantEG([start.clone()], 4.0, inner_steps=60, history=6, prox=operator)
    z = run(optimizer, lambda w: matrix @ w + 0.1, 60)
    assert_near([z], [operator(start - 4 * (matrix @ z + 0.1), 4.0)], 1e-7)


@pytest.mark.parametrize("lr", [100, 1e4])
def test_a_bilinear_game_of_condition_10_in_400_calls(lr):
    METHODS["ClairvoyantEG"](game := Bilinear(10, 0), 400, lr=lr, inner_steps=20, history=19)
    assert game.error() < 1e-7


@pytest.mark.parametrize("kind", ["bilinear", "curved", "cubic", "box"])
@pytest.mark.parametrize("inner_steps", [4, 5, 9])
def test_no_rate_leads_away_from_the_solution(kind, inner_steps):
    for seed, lr in enumerate([0.1, 1, 3, 10, 1e3, 1e6]):
        size = 2 + 4 * (seed % 3)
        matrix, z = monotone(size, seed, 0.1 * (kind == "curved")), randn(size, seed=seed).abs()
        operator, distance = prox.Box(0, 5) if kind == "box" else None, (z - 1).norm()
        optimizer = tm.ClairvoyantEG([z], lr, inner_steps=inner_steps, history=8, prox=operator)

        def field(w, matrix=matrix):
            return matrix @ (w - 1) + (kind == "cubic") * (w - 1) ** 3

        assert (run(optimizer, field, 10 * inner_steps) - 1).norm() < distance


def test_tol_ends_the_iteration_once_the_step_is_solved():
    matrix, z, calls = monotone(4, 0), randn(4).requires_grad_(), []
    exact = torch.linalg.solve(torch.eye(4) + 50 * matrix, z)
    optimizer = tm.ClairvoyantEG([z], 50, inner_steps=100, history=10, tol=1e-8)
    optimizer.step(lambda: calls.append(1) or z.backward(matrix @ z))
    assert len(calls) <= 7
    assert_near([z], [exact], 1e-6)


def test_a_schedule_changes_the_rate_at_the_next_iteration():
    steady, changed = Game(IMPLICIT[0]), Game(IMPLICIT[0]).run(1)
    for group in changed.opt.param_groups:
        group["lr"] = 0.0
    stages = steady.case.stages
    assert_identical(changed.run(2 * stages - 1).points(), steady.run(stages).points())


@over(IMPLICIT)
def test_each_stage_reads_from_the_device_once(case, monkeypatch):
    reads, game, tolist = [], Game(case).run(case.stages), torch.Tensor.tolist

    class Reads(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator is torch.ops.aten._local_scalar_dense.default:
                reads.append(1)
            return operator(*args, **(kwargs or {}))

    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: reads.append(1) or tolist(tensor))
    with Reads():
        game.run(case.stages)
    assert len(reads) == case.stages


@over(IMPLICIT)
def test_a_gradient_of_nan_is_not_hidden_and_leaves_no_trace(case):
    game, fresh = Game(case), Game(case)
    for _ in range(case.stages):
        game.x.grad, game.y.grad = torch.full_like(game.x, math.nan), torch.ones_like(game.y)
        game.opt.step()
    assert game.x.isnan().any()
    game.x.data, game.y.data = fresh.points()
    assert game.run(case.stages).x.isfinite().all() == (case.method is tm.ClairvoyantEG)


@pytest.mark.parametrize(
    "method, settings, message",
    [
        (tm.ClairvoyantEG, {"history": -1}, "history"),
        (tm.ClairvoyantEG, {"history": 2, "prox": prox.EntropicSimplex()}, "Euclidean"),
        (tm.ClairvoyantAdam, {"beta": 1}, "beta"),
        (tm.AutoExtraGradient, {"history": None}, "history"),
    ],
)
def test_bad_settings_are_refused_by_name(method, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        method([torch.ones(2) / 2], **settings)


@pytest.mark.parametrize("kind", [Poisson, DeepPoisson])
def test_the_benchmarks_laplacian_is_autograds(kind):
    problem = kind(0)
    hessians = torch.vmap(torch.func.jacrev(torch.func.jacrev(problem.solution)))(problem.points)
    assert_near(problem.value_and_laplacian()[1:], [hessians[:, 0].diagonal(0, 1, 2).sum(1)])


def test_the_benchmark_charges_cgd_for_its_hessian_products():
    game, steps = Bilinear(10, 0), []
    value, game.game = game.game, lambda: steps.append(1) or value()
    METHODS["CGDs"](game, 200, lr=10, tol=1e-4)
    assert 2 <= len(steps) < 20 and game.error() < 0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_probes_that_are_lost_in_rounding_grow_again(dtype):
    """After a huge rate the probes are a tiny share of the step, and then the rate drops."""
    z, turn = torch.tensor([2.0, 3.0], dtype=dtype), torch.tensor([[0, 1], [-1, 0]], dtype=dtype)
    optimizer = tm.ClairvoyantEG([z], 1e12, inner_steps=5, history=4)
    run(optimizer, lambda w: turn @ (w - 1), 5)
    optimizer.param_groups[0]["lr"] = 3.0
    assert_near([run(optimizer, lambda w: turn @ (w - 4), 100)], [[4, 4]], 0.1)


TURN = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
ACCELERATED = [partial(tm.ClairvoyantEG, history=None), tm.ClairvoyantAdam]


@pytest.mark.parametrize("method", ACCELERATED)
@pytest.mark.parametrize("lr, tol", [(0.03, 0.1), (0.09, 0.3), (0.5, 0.6), (20, 0.5)])
def test_an_early_exit_never_spirals_out(method, lr, tol):
    z = torch.ones(2, dtype=torch.float64, requires_grad=True)
    optimizer = method([z], lr, tol=tol)
    for _ in range(60):
        optimizer.step(lambda: setattr(z, "grad", TURN.double() @ z.detach()))
    assert z.norm() < 2**0.5


@pytest.mark.parametrize("method", ACCELERATED)
@pytest.mark.parametrize("start", [1.0, 1e-25, 1e-42, 0.0])
def test_a_run_stays_at_the_solution(method, start):
    optimizer = method([torch.full((2,), start)], 20, inner_steps=5)
    assert run(optimizer, lambda z: TURN @ z, 400).norm() < 1e-12


def test_a_coordinate_that_had_no_gradient_takes_a_bounded_step():
    """A dead ReLU unit has v = 0, and a probe can revive it."""
    z = torch.zeros(4, dtype=torch.float64)
    optimizer = tm.ClairvoyantAdam([z], 0.01, eps=0, inner_steps=2, history=0)
    for gradient in [4.0, 0, 0, 0], [4.0, 0.1, 50, 0]:
        z.grad = torch.tensor(gradient, dtype=z.dtype)
        optimizer.step()
    # The root mean square of the first gradient is 2, and a hundredth of that is the least scale.
    assert z.tolist() == pytest.approx([-0.01, -0.01 * 0.1 / 0.02, -0.01 / (1 - 0.99) ** 0.5, 0])


@pytest.mark.parametrize("other", [torch.optim.SGD, tm.ClairvoyantAdam])
def test_a_player_with_an_optimizer_of_its_own_gets_a_warning(other):
    x, y = torch.ones(1), torch.ones(1)
    optimizers, x.grad, y.grad = [tm.ClairvoyantAdam([x]), other([y], 0.1)], y + 0, -x
    with pytest.warns(RuntimeWarning, match="a parameter group for each player"):
        for optimizer in 2 * optimizers:
            optimizer.step()


@pytest.mark.filterwarnings("error")
@over(IMPLICIT)
@pytest.mark.parametrize("failing", [2, 7, 8])
def test_a_retried_iteration_equals_an_unbroken_one(case, failing):
    game, calls = Game(case), []

    def closure():
        calls.append(1)
        return game.closure() / (1 // (len(calls) != failing))

    for _ in range(3):
        try:
            game.opt.step(closure)
        except ZeroDivisionError:
            game.opt.step(closure)
    assert_identical(game.points(), Game(case).run(3 * case.stages).points())


@pytest.mark.parametrize("key", ["exp_avg_sq", "bias_correction", "vectors", "reach", "anchor"])
def test_a_checkpoint_that_lacks_an_entry_is_refused(key):
    _, state = Game(IMPLICIT[1]).run(6).snapshot()
    del state["state"][0][key]
    with pytest.raises(ValueError, match="state_dict"):
        Game(IMPLICIT[1]).opt.load_state_dict(state)


@pytest.mark.parametrize("operator", [None, prox.EntropicSimplex()])
def test_a_checkpoint_from_another_kind_of_prox_is_refused(operator):
    with pytest.raises(ValueError, match="prox"):
        optimizer = Game(IMPLICIT[0], prox=operator, history=0).opt
        optimizer.load_state_dict(Game(IMPLICIT[0]).run(2).opt.state_dict())


def test_a_prox_that_can_fail_needs_no_backup_and_no_empty_matrix_is_multiplied():
    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            assert "mv" not in operator.__name__ or args[-2].numel()
            return operator(*args, **(kwargs or {}))

    with Products():
        game = Game(IMPLICIT[0], prox=prox.Simplex()).run(8)
    assert not game.opt._workspace.rollback.backups
