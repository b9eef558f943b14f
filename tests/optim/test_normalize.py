"""`normalize=True`. The shared checks compare it with the reference; here is what is its own."""

import pytest
import torch

import torch_minmax as tm
from cases import ALTERNATING, NORMALIZED, PLAIN, Case, Game, assert_near, loss_of, over, shrink
from reference import Player
from torch_minmax import prox

FOUR = [
    Case(tm.ExtraGradient, {"normalize": True}, 0.3),
    Case(tm.OptimisticGDA, {"normalize": True}, 0.3),
    Case(tm.ClairvoyantEG, {"normalize": True, "inner_steps": 3}, 0.3),
    Case(tm.OGAProx, {"normalize": True}, 0.3),
]


def play(case, loss, start, stages, dtype=torch.float64):
    x, y = (torch.tensor([value], dtype=dtype, requires_grad=True) for value in start)
    optimizer = case.build([x], [y])
    for _ in range(stages):
        optimizer.zero_grad()
        loss(x, y).sum().backward()
        optimizer.step()
    return torch.cat([x, y]).detach()


def test_the_formula_over_more_steps_than_its_horizon():
    sizes = torch.cat([torch.linspace(1, 3, 150), torch.linspace(3, 0.1, 150)]).double()
    x, mean, peak, expected = torch.zeros(2, dtype=torch.float64), 0.0, 0.0, 0.0
    optimizer = tm.OptimisticGDA([x], 0.1, optimism=0, normalize=True)
    for k, size in enumerate(sizes.tolist(), 1):
        x.grad = torch.tensor([size, -size], dtype=x.dtype)
        optimizer.step()
        mean += max(0.01, 1 / k) * (size**2 - mean)
        peak = max(peak, mean)
        expected -= 0.1 / peak**0.5 * size
    assert x.tolist() == pytest.approx([expected, -expected], rel=1e-12)


@over(FOUR)
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_one_rate_solves_a_game_in_any_units_in_float32(case, unit):
    found = play(case, lambda x, y: unit * x * y, (1, 1), 1200, torch.float32)
    assert found.abs().max() < 1e-3


@over(FOUR)
@pytest.mark.parametrize("y", [0.0, 1e-12, 1e-4])
def test_a_gradient_that_starts_at_zero_or_nearly_brings_no_huge_step(case, y):
    moved = play(case, lambda x, y: 1e6 * x * y, (1, y), case.stages) - torch.tensor([1, y])
    assert moved.abs().max() < 1.01 * case.lr
    assert play(case, lambda x, y: 1e6 * x * y, (1, y), 1500).abs().max() < 1e-3


def test_the_first_gradient_after_many_zeros_moves_by_the_rate():
    x = torch.zeros(3)
    optimizer = tm.OptimisticGDA([x], 0.01, optimism=0, normalize=True)
    for size in [0.0] * 200 + [5e4]:
        x.grad = torch.full_like(x, size)
        optimizer.step()
    assert_near([x], [[-0.01] * 3], 1e-8)


@over(FOUR)
def test_a_penalty_on_a_tensor_whose_first_gradient_is_zero_acts_alike_in_any_units(case):
    def path(unit):
        x, y = torch.ones(1, requires_grad=True), torch.zeros(1, requires_grad=True)
        optimizer = case.build([x], [y])
        optimizer.param_groups[0]["prox"] = prox.L1(0.01 * unit)
        for _ in range(6):
            optimizer.zero_grad()
            (unit * x * y).backward()
            optimizer.step()
        return [x, y]

    assert_near(path(1e8), path(1.0), 1e-5)


@pytest.mark.parametrize("capturable", [False, True])
def test_a_penalty_starts_a_game_in_which_all_gradients_are_zero(capturable):
    """The least |x₁| + |x₂| with x₁ + 2x₂ = 2, from a feasible point and a multiplier of zero."""
    x, y = torch.tensor([2.0, 0.0], requires_grad=True), torch.zeros((), requires_grad=True)
    groups = [{"params": [x], "prox": prox.L1(1.0)}, {"params": [y], "maximize": True}]
    optimizer = tm.OptimisticGDA(groups, 0.1, normalize=True, capturable=capturable)
    for _ in range(600):
        optimizer.zero_grad()
        (y * (x[0] + 2 * x[1] - 2)).backward()
        optimizer.step()
    assert_near([x, y], [[0, 1], -0.5], 1e-3)


PROXES = [None, prox.L1(0.3), prox.SquaredL2(2.0, prox.Box(-0.4, 0.5)), shrink]


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("operator", PROXES)
@pytest.mark.parametrize("method", [tm.OptimisticGDA, tm.ExtraGradient])
def test_each_tensor_of_a_group_steps_as_it_would_alone(
    method, operator, on_host, device, monkeypatch
):
    """Off the host the step sizes stay in a tensor, and are spread over the block's entries."""
    random = torch.Generator().manual_seed(0)
    shapes = [(3, 6000), (), (512,), (2, 3, 4, 5), (0,), (7,)]

    def draw():
        values = [torch.randn(shape, generator=random, dtype=torch.float64) for shape in shapes]
        values[3] = values[3].to(memory_format=torch.channels_last)
        return [(value * 10.0 ** (row - 2)).to(device) for row, value in enumerate(values)]

    together = draw()
    alone = [value.clone() for value in together]
    optimizers = [method(together, 0.1, normalize=True, prox=operator)]
    optimizers += [method([value], 0.1, normalize=True, prox=operator) for value in alone]
    for size in 0, 0, 0, 1, 1, 30, 2, 1:  # Gradients are zero at first, and jump in mid-iteration.
        for first, second, gradient in zip(together, alone, draw(), strict=True):
            first.grad = second.grad = size * gradient
        with monkeypatch.context() as patch:
            if not on_host:
                patch.setattr("torch_minmax._engine.plan.can_read", lambda *_: False)
            optimizers[0].step()
        for optimizer in optimizers[1:]:
            optimizer.step()
    assert_near(together, alone)


def test_a_tensor_larger_than_a_block_has_one_step_size(monkeypatch):
    monkeypatch.setattr("torch_minmax._kernels.layout.CPU_BLOCK_BYTES", 10 * 8)
    params = [torch.zeros(size, dtype=torch.float64) for size in (35, 4, 4, 4)]
    players = [Player(param.numpy().copy(), 0.1, normalize=True) for param in params]
    optimizer = tm.OptimisticGDA(params, 0.1, normalize=True)
    for count in range(3):
        for row, (param, player) in enumerate(zip(params, players, strict=True)):
            param.grad = torch.arange(len(param), dtype=param.dtype) - count * row
            player.optimistic_step(param.grad.numpy())
        optimizer.step()
    assert_near(params, [player.z for player in players])


def test_with_a_hook_only_y_is_normalized():
    steps = []

    def hook(xs, ys, tau):
        steps.append(tau)
        return xs

    case = Case(tm.OGAProx, {"coupling_prox": hook, "normalize": True}, 0.25)
    assert play(case, lambda x, y: 1e3 * x * y, (1, 1), 1).tolist() == pytest.approx([1, 1.25])
    assert steps == [0.25]


def test_the_option_is_stored_only_if_it_is_set_and_a_state_without_it_switches_it_off():
    plain, resumed = Game(PLAIN[2]).run(3), Game(NORMALIZED[2]).run(1)
    state = plain.opt.state_dict()
    assert "normalize" not in state["param_groups"][0]
    resumed.x.data, resumed.y.data = plain.points()
    resumed.opt.load_state_dict(state)
    assert_near(resumed.run(3).points(), plain.run(3).points(), 0)


def test_it_can_be_set_for_one_group_and_switched_on_later():
    game = Game(PLAIN[2], optimism=0).run(2)
    game.opt.param_groups[1]["normalize"] = True
    before, _ = game.points(), game.run(1)
    assert_near([before[0] - game.x], [0.05 * game.x.grad])
    assert (game.y - before[1]).square().mean().sqrt().item() == pytest.approx(0.05)


def test_a_method_without_the_option_leaves_a_users_key_of_that_name_alone():
    game = Game(PLAIN[3])
    game.opt.param_groups[0]["normalize"] = "per channel"
    assert_near(game.run(3).points(), Game(PLAIN[3]).run(3).points(), 0)


@pytest.mark.parametrize(
    "case, options, error, message",
    [
        (PLAIN[0], {"normalize": "yes"}, TypeError, "normalize must be True or False"),
        (NORMALIZED[4], {"history": 2}, ValueError, "history=0"),
        (ALTERNATING[0], {"normalize": True, "strong_concavity": 1}, ValueError, "one of the two"),
    ],
)
def test_bad_combinations_are_refused(case, options, error, message):
    with pytest.raises(error, match=message):
        Game(case, **options)


def test_history_that_is_switched_on_later_is_refused_too():
    game = Game(NORMALIZED[4]).run(3)
    for group in game.opt.param_groups:
        group["history"] = 2
    with pytest.raises(ValueError, match="history=0"):
        game.run(1)


def test_fused_says_that_it_has_no_effect():
    with pytest.warns(RuntimeWarning, match="normalize=True needs a pass of its own"):
        game = Game(NORMALIZED[2], fused=True).run(3)
    assert_near(game.points(), Game(NORMALIZED[2]).run(3).points(), 0)


def test_a_shard_of_fsdp1_is_refused():
    game = Game(NORMALIZED[2])
    game.x._fsdp_flattened = True
    loss_of(game.x, game.y).backward()
    with pytest.raises(RuntimeError, match="fully_shard"):
        game.opt.step()
