"""`Multipliers` with `lr="auto"`, and under loaders, edits, absent groups and long batches."""

import copy
import math

import accelerate
import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import assert_identical, assert_near
from constrained_model import PROXES, Constrained
from support.constraints import rollouts
from torch_minmax import Multipliers, prox


def train(multipliers, loss_of, steps, size=1, build=lambda x: torch.optim.Adam([x], 0.03)):
    x = torch.zeros(size, requires_grad=True)
    optimizer = build(x)
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(x, multipliers).backward()
        optimizer.step()
    return x.detach()


@pytest.mark.parametrize("loss_unit, limit_unit", [(1, 1), (1e3, 1), (1e-2, 1e3), (1, 1e-3)])
@pytest.mark.parametrize("operator, target", [(prox.NonNegative(), 3), (None, -1)])
def test_auto_finds_the_multiplier_in_any_units(operator, target, loss_unit, limit_unit):
    def loss_of(x, limit):
        return loss_unit * (x - target).square().sum() + limit(limit_unit * (x - 1))

    x = train(limit := Multipliers(1, "auto", prox=operator), loss_of, 900)
    assert_near([x, limit.values * limit_unit / loss_unit], [[1], [2 * (target - 1)]], 0.05)


@pytest.mark.parametrize("units", [(1, 1), (30, 1), (0.03, 1), (1, 1e-4), (300, 300)], ids=str)
def test_auto_keeps_a_policys_limit_with_one_update_for_each_rollout(units):
    assert rollouts.error(rollouts.multipliers("auto"), *units, seed=0) < 0.05


def test_auto_finds_a_known_multiplier_far_from_its_first_guess(device):
    """The model answers each λ with x = 3 − λ / 200, so x ≤ 1 needs λ = 400."""
    limit, x = Multipliers(1, "auto").to(device), torch.full((1,), 3.0, device=device)
    for _ in range(200):
        limit(x - 1)
        x = x.lerp(3 - limit.values / 200, 0.5)
    assert limit.values.item() == pytest.approx(400, rel=0.05)


def test_auto_is_not_thrown_by_a_first_violation_of_rounding_size():
    total = Multipliers(1, "auto", prox=None)
    for violation in 1e-7, 1e-7, 0.3, -0.2, 0.1:
        total.update(violation)
        assert total.values.abs() < 1


@pytest.mark.parametrize("before", [[], [1.0, 0.5]])
def test_auto_does_not_remember_a_limit_that_was_loose(before):
    limit = Multipliers(1, "auto")
    for violation in before + [-1000.0] * 100:
        limit.update(violation)
    assert limit.values == 0
    for _ in range(30):
        limit.update(1.0)
    assert limit.center > 1


def test_auto_searches_as_fast_after_a_steady_limit_is_tightened():
    fresh, tightened = Multipliers(1, "auto"), Multipliers(1, "auto")
    for _ in range(300):
        tightened.update(-30.0)
    for _ in range(20):
        fresh.update(30.0)
        tightened.update(30.0)
    assert tightened.values.item() == pytest.approx(fresh.values.item()) and fresh.values > 0.1


def test_a_limit_of_1e30_does_not_stop_the_others():
    limits, alone = Multipliers(2, "auto"), Multipliers(1, "auto")
    for _ in range(3):
        limits.update([-1e30, 1.0])
        alone.update(1.0)
    assert limits.values.tolist() == [0, alone.values.item()]


def test_auto_limits_the_mean_of_a_cost_that_comes_in_rare_bursts():
    """Half of the cost comes in every 20th call. Its mean is x, which without a limit is 3."""
    limit, path = Multipliers(1, "auto"), [1.0]
    for call in range(1000):
        x = path[-1]
        limit.update(x * (0.5 + 10 * (call % 20 == 19)) - 1)
        path.append(x + 0.05 * (3 - x - limit.values.item()))
    assert sum(path[-200:]) / 200 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_one_large_violation_among_noise_raises_the_multiplier(sign):
    limit = Multipliers(1, "auto", init=1.0)
    for violation in [0.1 * sign, -0.1 * sign] * 30:
        limit.update(violation)
    before = limit.center.item()
    limit.update(5.0)
    assert limit.values > limit.center > before


def test_a_small_init_replaces_the_first_guess():
    small, plain = Multipliers(1, "auto", init=1e-6), Multipliers(1, "auto", init=1.0)
    for violation in 1.0, 2.0, 0.5:
        small.update(violation)
        plain.update(violation)
    assert small.values.item() == pytest.approx(1e-6 * plain.values.item(), rel=1e-4)


@pytest.mark.parametrize("saved", [False, True])
def test_auto_forgets_the_size_of_a_multiplier_that_is_overwritten(saved):
    limit = Multipliers(1, "auto")
    for _ in range(40):
        limit.update(1.0)
    assert limit.values > 1000
    limit.values.fill_(2.0)
    if saved:
        state, limit = limit.state_dict(), Multipliers(1, "auto")
        limit.load_state_dict(state)
    limit.update(0.1)
    assert 2 < limit.values < 2.5


def test_auto_settles_under_gradient_accumulation():
    def loss_of(x, limit):
        return (x - 3).square().sum() + sum(limit(x @ x - 1) for _ in range(8)) / 8

    x = train(Multipliers(1, "auto"), loss_of, 150, 1, lambda x: torch.optim.Adam([x], 0.03))
    assert x.item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("lr", ["auto", 0.02])
@pytest.mark.parametrize("operator", [prox.Simplex(), prox.EntropicSimplex()], ids=repr)
@pytest.mark.parametrize("batch, share", [(16, 0.03), (1, 0.5)])
def test_the_worst_group_counts_although_batches_lack_it(operator, lr, batch, share):
    path = []

    def loss_of(x, worst):
        groups = (torch.rand(batch) < share).long()
        path.append(x.item())
        return worst((x - groups).square(), groups)

    train(Multipliers(2, lr, prox=operator), loss_of, 1200, 1, lambda x: torch.optim.SGD([x], 0.03))
    assert sum(path[-400:]) / 400 == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adam])
def test_an_infeasible_constraint_leaves_everything_finite(optimizer):
    def loss_of(x, limit):
        return (x - 2).square().sum() + limit(x @ x + 1)

    x = train(limit := Multipliers(1, "auto"), loss_of, 2600, 3, lambda x: optimizer([x], 0.01))
    assert x.abs().max() < 100 and 0 <= limit.values < 1e9


def test_states_move_between_a_fixed_rate_and_auto():
    fixed, auto = Multipliers(2, 0.1), Multipliers(2, "auto")
    fixed(torch.ones(2))
    auto(torch.ones(2))
    assert [int(m.state_dict()["format_version"]) for m in (fixed, auto)] == [1, 2]
    auto.load_state_dict(fixed.state_dict())
    assert torch.equal(auto.values, fixed.values) and not auto.statistics.any()
    fixed.load_state_dict(auto.state_dict())
    fixed.lr = "auto"
    assert_identical(fixed.state_dict(), auto.state_dict())


@pytest.mark.parametrize("name", PROXES)
@pytest.mark.parametrize("way", ["entry by entry", "assigned", "accelerate"])
def test_any_loader_resumes_exactly(name, way, tmp_path):
    saved = Constrained(name).run(range(3))
    state = copy.deepcopy(saved.state_dict())
    if way == "entry by entry":
        model = Constrained(name)
        tensors = dict(model.named_parameters()) | dict(model.named_buffers())
        for key, value in state.items():
            tensors[key].detach().copy_(value)
    else:
        with accelerate.init_empty_weights(include_buffers=way == "assigned"):
            model = Constrained(name)
        if way == "assigned":
            model.load_state_dict(state, assign=True)
        else:
            torch.save(state, path := str(tmp_path / "model.bin"))
            accelerate.load_checkpoint_and_dispatch(model, path, {"": "cpu"})
    assert_identical(model.run(range(3, 6)).state_dict(), saved.run(range(3, 6)).state_dict())


@pytest.mark.parametrize("index", [None, [1]])
@pytest.mark.parametrize("saved", [False, True])
def test_values_that_the_user_writes_are_the_next_start(index, saved):
    limits = Multipliers(3, 0.5, optimism=0)
    limits(torch.ones(3))
    limits.values[1] = 4
    if saved:
        state, limits = limits.state_dict(), Multipliers(3, 0.5, optimism=0)
        limits.load_state_dict(state)
    limits(torch.ones(1 if index else 3), index)
    assert limits.values.tolist() == ([0.5, 4.5, 0.5] if index else [1, 4.5, 1])


@pytest.mark.parametrize("index", [None, [0, 1, 2], [0, 1, 1]])
def test_an_undefined_measurement_counts_as_absent(index):
    limits = Multipliers(3 if index is None else 5, 1.0, optimism=0)
    limits(torch.ones(3), index, measured=torch.tensor([1, 2, math.nan]))
    assert limits.values[:3].tolist() == [1, 2, 0]


def test_the_mean_of_millions_of_violations_is_exact():
    limits, violations = Multipliers(3, 1.0, optimism=0), torch.full((3_000_000,), 0.1)
    limits(violations, torch.ones(len(violations), dtype=torch.long))
    assert limits.values[1] == violations[0]


def test_a_replica_of_data_parallel_is_refused():
    with pytest.raises(RuntimeError, match="DistributedDataParallel"):
        Multipliers(2)._replicate_for_data_parallel()(torch.ones(2))


@pytest.mark.parametrize("failing", ["closure", "prox"])
def test_an_abandoned_repeatable_iteration_leaves_the_multipliers_unmoved(failing):
    x, limit = nn.Parameter(torch.ones(1)), Multipliers(1)
    optimizer = tm.ExtraGradient([x], prox=lambda z, _: z * (1 // (failing != "prox")))

    def closure():
        limit(x).backward()
        return 1 // (failing != "closure")

    with pytest.raises(ZeroDivisionError):
        optimizer.step(tm.repeatable(closure, limit))
    assert not limit.values.any() and not limit.center.any()
