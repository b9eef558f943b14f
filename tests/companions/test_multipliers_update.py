"""`Multipliers.update`, `init`, the monitor's readings, and calls through `torch.func`."""

import copy
import math

import numpy as np
import pytest
import torch
from torch.func import functional_call

import torch_minmax as tm
from cases import assert_identical, assert_near
from constrained_model import PROXES, Constrained
from torch_minmax import Multipliers, prox


@pytest.mark.parametrize("name", PROXES)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_update_moves_as_a_call_in_training_does(name, mode, device):
    called, updated = (Constrained(name).multipliers.to(device) for _ in range(2))
    for count in 9, 4, 20, 9:
        violations = torch.randn(count, dtype=torch.float64)
        index = None if count == 9 else torch.randint(9, (count,)).tolist()
        called(violations.to(device), index)
        with mode():
            assert updated.eval().update(violations.tolist(), index) is None
    assert_near(updated.state_dict().values(), called.state_dict().values())


@pytest.mark.parametrize(
    "violations",
    [
        [1, 2],
        (np.float32(1), 2.0),
        np.array([2, 1])[::-1],
        torch.tensor([1, 2], dtype=torch.bfloat16),
        [torch.ones(1, requires_grad=True), 2],
    ],
    ids=["integers", "scalars", "a reversed array", "bfloat16", "a list with a tensor"],
)
def test_update_takes_any_kind_of_numbers(violations):
    limits = Multipliers(2, 0.5, optimism=0)
    limits.update(violations)
    assert limits.values.tolist() == [0.5, 1] and not limits.values.requires_grad


def test_update_skips_an_undefined_violation_and_an_empty_list():
    limits = Multipliers(2, 0.5, optimism=0)
    limits.update([math.nan, 2])
    limits.update([], [])
    assert limits.values.tolist() == [0, 1]


@pytest.mark.parametrize("bad", ["1", None, [1, 2j], np.ones(2) * 1j, [[1], [1, 2]], [1, 2, 3]])
def test_a_bad_update_changes_nothing(bad):
    limits = Multipliers(2)
    with pytest.raises((TypeError, ValueError), match="violations"):
        limits.update(bad)
    assert not limits.values.any()


def test_a_call_with_a_plain_number_points_to_update():
    with pytest.raises(TypeError, match=r"update\(violations\)"):
        Multipliers(1)(3.0)


@pytest.mark.parametrize(
    "operator, init, after",
    [
        (prox.NonNegative(), 2, [2.1, 2]),
        (None, np.array([-1.0, 3]), [-0.9, 3]),
        (prox.Simplex(), [0.9, 0.1], [0.95, 0.05]),
        (prox.EntropicSimplex(), torch.tensor([0.8, 0.2]), [0.815521, 0.184479]),
    ],
)
def test_init_is_the_start_and_the_reset(operator, init, after):
    with torch.device("meta"):
        limits = Multipliers(2, 0.1, optimism=0, prox=operator, init=init)
    limits.to_empty(device="cpu")
    for _ in range(2):
        limits.reset_parameters()
        assert_near([limits.values], [np.broadcast_to(np.asarray(init), 2).copy()], 1e-6)
        limits.update([1, 0])
        assert_near([limits.values], [after], 1e-5)


@pytest.mark.parametrize(
    "operator, init",
    [
        (prox.NonNegative(), -1),
        (prox.NonNegative(), [1, 2, 3]),
        (prox.NonNegative(), "1"),
        (None, math.inf),
        (prox.Box(0, 1), 2),
        (prox.Simplex(), [700, 300]),
        (prox.EntropicSimplex(), [1, 0]),
    ],
)
def test_a_bad_init_is_refused(operator, init):
    with pytest.raises((TypeError, ValueError), match="init"):
        Multipliers(2, prox=operator, init=init)


def test_readings_hold_each_multipliers_latest_violation(device):
    limits = Multipliers(4, 1.0, optimism=0).to(device)
    limits.update([1, 3, -1], [0, 0, 1])
    limits(torch.ones(2, device=device), [1, 2], measured=[5, math.nan])
    limits(torch.full((4,), math.inf, device=device))
    limits.eval()(torch.ones(4, device=device))
    values, violations = limits._readings()
    assert values.tolist() == [2, 5, 0, 0]
    assert violations[:2].tolist() == [2, 5] and violations[2:].isnan().all()


@pytest.mark.parametrize("name", PROXES)
def test_a_strict_functional_call_takes_the_state_dict(name):
    model, batch = Constrained(name).run(range(2)), Constrained.batch(2)
    state = copy.deepcopy(model.state_dict())
    assert functional_call(Constrained(name), state, batch, strict=True) == model(*batch)
    assert_identical(state, model.state_dict())


def test_func_grad_moves_the_buffers_that_it_is_given():
    limits = Multipliers(2, 0.5, optimism=0)
    state = copy.deepcopy(limits.state_dict())
    gradient = torch.func.grad(lambda x, state: functional_call(limits, state, x, strict=True))
    assert gradient(torch.ones(2), state).tolist() == state["values"].tolist() == [0.5, 0.5]
    assert not limits.values.any()


def test_an_edit_survives_repeatable_and_a_cast():
    limit = Multipliers(1, 0.5, optimism=0)
    limit.values.fill_(2)
    closure = tm.repeatable(lambda: limit(torch.ones(1)).item(), limit.double())
    assert [closure(), closure()] == [2.5, 2.5]
