"""An optimizer leaves nothing behind: no process-wide hook, and no tensor that the user dropped."""

import gc
import weakref
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
from torch.optim.optimizer import (
    _global_optimizer_post_hooks,
    _global_optimizer_pre_hooks,
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from cases import EACH, PLAIN, Game, assert_identical, assert_near, over
from torch_minmax._engine import base, parameters


class Descent(torch.optim.Optimizer):
    """A third party's optimizer, which compiles without a graph break."""

    def __init__(self, params):
        super().__init__(params, {})

    @torch.no_grad()
    def step(self):
        for param in self.param_groups[0]["params"]:
            param.sub_(param.grad)


def test_global_hooks_exist_only_in_the_middle_of_an_iteration():
    def count():
        return len(_global_optimizer_pre_hooks) + len(_global_optimizer_post_hooks)

    game = Game(PLAIN[0]).run(2)
    idle = count()
    assert game.run(1) and count() == idle + 2
    assert game.run(1) and count() == idle


@pytest.mark.skipif(torch.__version__ < "2.7", reason="this torch cannot trace the hooks")
def test_an_unrelated_compiled_optimizer_has_no_graph_break_and_does_not_recompile():
    torch.compiler.reset()
    x, graphs, game = torch.zeros(3), [], Game(PLAIN[1])
    x.grad, other = torch.ones(3), Descent([x])
    step = torch.compile(
        lambda: other.step(), backend=lambda graph, _: graphs.append(1) or graph, fullgraph=True
    )
    for _ in range(20):
        game.run(1)
        step()
    assert x.tolist() == [-20] * 3 and len(graphs) <= 3


@over(EACH)
def test_state_that_is_deleted_is_freed_at_once(case):
    game = Game(case).run(4 * case.stages)
    values = (value for entry in game.opt.state.values() for value in entry.values())
    references = [weakref.ref(value) for value in values if torch.is_tensor(value)]
    game.opt.state.clear()
    assert all(reference() is None for reference in references)


@over([case for case in EACH if case.stages > 1])
def test_stepping_on_partial_copies_of_the_groups_is_refused(case):
    game = Game(case)
    game.closure()
    before, game.opt.param_groups = game.points(), [dict(game.opt.param_groups[0])]
    with pytest.raises(RuntimeError, match="replaced by copies"):
        game.opt.step()
    assert_identical(game.points(), before)


def test_a_stage_that_was_written_into_a_discarded_copy_is_noticed():
    game = Game(PLAIN[1])
    groups, game.opt.param_groups = game.opt.param_groups, [dict(g) for g in game.opt.param_groups]
    game.run(1).opt.param_groups = groups
    with pytest.raises(RuntimeError, match="replaced by copies"):
        game.run(1)


def test_a_new_gradient_at_the_address_of_a_freed_one_is_not_taken_for_the_old_one():
    """A closure whose second call leaves no gradient must not get its first gradients back."""
    game, calls = Game(PLAIN[0]), []
    game.closure()
    with mock.patch.object(base, "id", lambda _: 0, create=True):  # Every address is reused.
        game.opt.step(lambda: calls.append(1) or (len(calls) == 1 and game.closure()))
    assert len(calls) == 2 and game.x.grad is None


def test_loading_searches_for_no_name():
    game = Game(PLAIN[1]).run(2)
    with mock.patch.object(parameters, "name_of") as search:
        game.opt.load_state_dict(game.opt.state_dict())
    assert not search.called and "name_of" not in vars(base)


@over(PLAIN)
def test_the_error_for_a_negative_rate_names_maximize(case):
    with pytest.raises(ValueError, match="lr.*maximize=True"):
        Game(case, lr=-0.1)


def global_hooks():
    return len(_global_optimizer_pre_hooks) + len(_global_optimizer_post_hooks)


def test_global_hooks_go_with_an_optimizer_that_is_deleted_in_mid_iteration():
    gc.collect()
    idle, game = global_hooks(), Game(PLAIN[0]).run(1)
    assert global_hooks() == idle + 2
    del game
    gc.collect()
    assert global_hooks() == idle


@pytest.mark.parametrize("further_hooks", [0, 1])
@pytest.mark.parametrize(
    "register", [register_optimizer_step_pre_hook, register_optimizer_step_post_hook]
)
def test_stepping_from_a_global_hook(register, further_hooks):
    gc.collect()
    x, game, idle = torch.zeros(1), Game(PLAIN[0]), global_hooks()
    x.grad, main = torch.ones(1), torch.optim.SGD([x], 1.0)

    def hook(optimizer, args, kwargs):
        if optimizer is main:
            game.run(1)

    with ExitStack() as stack:
        for each in [hook] + [lambda *_: None] * further_hooks:
            stack.enter_context(register(each))
        for _ in range(6):
            main.step()
    assert_near(game.points(), Game(PLAIN[0]).run(6).points(), 0)
    assert global_hooks() == idle
