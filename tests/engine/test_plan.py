"""A step that reuses its cached plan still notices every change."""

import copy
import weakref
from collections import defaultdict
from unittest import mock

import pytest
import torch

import torch_minmax as tm
from cases import (
    BOX,
    IMPLICIT,
    PLAIN,
    WITH_REFERENCE,
    Case,
    Game,
    assert_identical,
    assert_near,
    over,
)
from torch_minmax._engine import sweep
from torch_minmax._engine.sweep import Workspace
from torch_minmax._kernels import foreach

SETTLED = [*PLAIN[:4], Case(tm.OptimisticAdam, {"prox": BOX})]


def replace_state(game):
    for entry in game.opt.state.values():
        entry.update({key: 2 * value for key, value in entry.items() if torch.is_tensor(value)})


def replace_parameter(game):
    del game.opt.state[game.x]
    game.x = game.x.detach().clone().requires_grad_()
    game.opt.param_groups[0]["params"] = [game.x]


def setting(**values):
    return lambda game: game.opt.param_groups[0].update(values)


CHANGES = {
    "state": replace_state,
    "an entry": lambda game: game.opt.state.update({game.x: copy.deepcopy(game.opt.state[game.y])}),
    "no entry": lambda game: game.opt.state.pop(game.x),
    "all state": lambda game: setattr(game.opt, "state", defaultdict(dict)),
    "parameter": replace_parameter,
    "memory": lambda game: setattr(game.x, "data", game.x.data * 2),
    "layout": lambda game: setattr(game.x, "data", game.x.data.T.contiguous().T),
    "dtype": lambda game: setattr(game.x, "data", game.x.data.float()),
    "frozen": lambda game: game.x.requires_grad_(False),
    "no group": lambda game: game.opt.state.pop(game.opt.param_groups.pop(0)["params"][0]),
    "numbers": setting(lr=0.2, maximize=True, weight_decay=0.1, optimism=0.2, betas=(0.1, 0.5)),
    "a tensor rate": setting(lr=torch.tensor(0.2)),
    "buffers": setting(momentum=0.5, amsgrad=True),
    "prox": setting(prox=tm.prox.L1(1.0)),
}


@pytest.mark.filterwarnings("ignore:.*only some stages")
@over(SETTLED)
@pytest.mark.parametrize("stages", [8, 9])
@pytest.mark.parametrize("change", CHANGES)
def test_a_cached_plan_gives_the_same_steps_as_a_new_one_after_any_change(case, stages, change):
    settled, fresh = Game(case).run(stages), Game(case).run(stages)
    for game in settled, fresh:
        CHANGES[change](game)
    for _ in range(8):
        fresh.opt._workspace = Workspace()
        assert_identical(settled.run(1).snapshot(), fresh.run(1).snapshot())


@over(SETTLED)
@pytest.mark.parametrize("fault", ["resized", "state resized", "tied", "nan"])
def test_a_cached_plan_still_refuses_bad_tensors(case, fault):
    game = Game(case).run(8)
    game.closure()
    if fault == "resized":
        game.y.data = game.y.data.repeat(2, 1)
    elif fault == "state resized":
        buffer = next(v for v in game.opt.state[game.y].values() if torch.is_tensor(v) and v.dim())
        buffer.data = buffer.data[:1]
    elif fault == "tied":
        game.y.data = game.x.data
    else:
        game.opt.param_groups[1]["check_finite"], game.y.grad[0, 0] = True, torch.nan
    before = game.points()
    if fault == "tied" and case in PLAIN[2:4]:
        return game.opt.step()  # whose updates only add
    with pytest.raises((RuntimeError, FloatingPointError), match="parameter 0 of group 1"):
        game.opt.step()
    assert_identical(game.points(), before)


@over(SETTLED)
def test_a_step_keeps_no_gradient_alive_and_makes_older_graphs_stale(case):
    game = Game(case).run(8)
    stale = (game.x * game.x).sum()
    gradient = weakref.ref(game.run(1).x.grad)
    game.opt.zero_grad()
    assert gradient() is None
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@over([*SETTLED, *IMPLICIT])
def test_a_steady_run_builds_one_plan_for_each_group(case):
    with mock.patch.object(sweep, "GroupPlan", side_effect=sweep.GroupPlan) as plans:
        Game(case).run(12)
    assert plans.call_count == 2


@pytest.fixture
def operator_table():
    """The table of multi-tensor operators caches what it finds, so it is restored after a test."""
    with mock.patch.dict(vars(foreach.MULTI_TENSOR)):
        yield


@over(WITH_REFERENCE)
def test_steps_are_the_same_without_torchs_private_names(case, operator_table, monkeypatch):
    expected = Game(case).run(9).points()
    monkeypatch.delattr(torch._C._dynamo.guards, "TensorGuards")
    for name in "_fused_adam_", "_fused_adamw_":
        monkeypatch.delattr(torch, name)
    for name in [name for name in dir(torch) if name.startswith("_foreach_")]:
        monkeypatch.delattr(torch, name)
        monkeypatch.delitem(vars(foreach.MULTI_TENSOR), name.removeprefix("_foreach_"), False)
    game = Game(case).run(9)
    assert_near(game.points(), expected)
    game.y.data = game.y.data.repeat(2, 1)
    with pytest.raises(RuntimeError, match="has shape"):
        game.opt.step()


@over(PLAIN[:4])
def test_a_channels_last_tensor_that_is_split_into_blocks_takes_the_same_steps(case, monkeypatch):
    monkeypatch.setattr("torch_minmax._kernels.layout.CPU_BLOCK_BYTES", 50 * 8)
    draws = torch.randn(5, 2, 3, 4, 5, dtype=torch.float64)
    results = []
    for form in torch.contiguous_format, torch.channels_last:
        start, *gradients = (draw.clone(memory_format=form) for draw in draws)
        optimizer = case.build([start], [], weight_decay=0.1, prox=BOX)
        for start.grad in gradients:
            optimizer.step()
        results.append(start)
    assert_near(results[:1], results[1:])
