"""Which buffers an average covers, undone stages, added groups, and options that are assigned."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import torch_minmax as tm
from cases import PLAIN, STOCK, Game, assert_identical, assert_near, over, through_file


def averaged(model):
    optimizer = torch.optim.SGD(model.parameters(), 0.3)
    average = tm.IterateAverage(optimizer, params=model)

    def train(steps):
        for _ in range(steps):
            optimizer.zero_grad()
            (model(torch.randn(8, 4)) - 1).square().mean().backward()
            optimizer.step()

    return average, train


def test_masks_keep_their_present_value_while_statistics_are_averaged():
    model = nn.Linear(4, 4)
    model.register_buffer("keep", torch.ones(3))
    model.register_buffer("level", torch.zeros(()))
    average, train = averaged(model)
    for level in 2.0, 4.0:
        prune.l1_unstructured(model, "weight", 3)
        model.keep[int(level) // 2] = 0
        model.level.fill_(level)
        train(2)
    served = average.copy_of(model)
    assert_near([served.weight_mask, served.keep, served.level], [model.weight_mask, [1, 0, 0], 3])


def test_the_vectors_of_spectral_normalisation_keep_unit_length():
    model = parametrizations.spectral_norm(nn.Linear(4, 4))
    average, train = averaged(model)
    train(20)
    assert_near([b.norm() for b in average.copy_of(model).buffers()], [1, 1], 1e-6)


def test_a_cache_is_neither_averaged_nor_saved_nor_restored():
    model = nn.Linear(4, 4)
    model.register_buffer("cache", torch.full((2,), 5.0), persistent=False)
    average, train = averaged(model)
    train(2)
    with average.applied():
        model.cache = torch.zeros(7)
    assert len(model.cache) == 7 and "buffers" not in average.state_dict()


def test_saved_statistics_of_another_shape_are_refused():
    (saved, train), (other, _) = (averaged(nn.Linear(4, 4)) for _ in range(2))
    saved._module.register_buffer("level", torch.zeros(2))
    other._module.register_buffer("level", torch.zeros(3))
    train(1)
    with pytest.raises(ValueError, match=r"shape \(2,\) for the buffer 'level'"):
        other.load_state_dict(saved.state_dict())
    assert other.state_dict()["masses"] == [0, 0]


def test_a_midpoint_counts_only_if_its_iteration_ends():
    def average_after(failing_call):
        calls = []
        game = Game(
            PLAIN[0], prox=lambda z, _: z * (calls.append(1) or 1 // (len(calls) != failing_call))
        )
        average = tm.IterateAverage(game.opt)
        for _ in range(3):
            try:
                game.opt.step(game.closure)
            except ZeroDivisionError:
                game.opt.step(game.closure)
        return average.state_dict()

    assert_identical(average_after(failing_call=7), average_after(failing_call=None))


@over([PLAIN[2], *STOCK])
def test_lookahead_resumes_exactly_just_after_a_group_was_added(case):
    def run(game, lookahead):
        for _ in range(5):
            game.run(1)
            lookahead.step()
        return game.points()

    game = Game(case)
    late = game.opt.param_groups.pop()
    lookahead = tm.Lookahead(game.opt, 3)
    run(game, lookahead)
    game.opt.add_param_group(late)
    twin = copy.deepcopy(game)
    resumed = tm.Lookahead(twin.opt)
    resumed.load_state_dict(through_file(lookahead.state_dict()))
    assert_identical(run(twin, resumed), run(game, lookahead))


def test_hooks_on_a_stock_optimizer_do_not_pile_up():
    game = Game(STOCK[0])
    lookahead = tm.Lookahead(game.opt)
    for _ in range(5):
        tm.IterateAverage(game.opt)
        lookahead.load_state_dict(lookahead.state_dict())
    game.run(1)
    lookahead.step()
    assert not game.opt._optimizer_step_pre_hooks and not game.opt._optimizer_step_post_hooks


def test_assigned_options_of_the_average_and_of_lookahead_take_effect():
    x = torch.zeros(1)
    optimizer, x.grad = torch.optim.SGD([x], 1.0), -torch.ones(1)
    average, lookahead = tm.IterateAverage(optimizer, 0.999), tm.Lookahead(optimizer)
    average.decay, lookahead.period, lookahead.alpha = 0.0, 2, 0.25
    for _ in range(2):
        optimizer.step()
        lookahead.step()
    assert_near([x, average.state_dict()["averages"][0]], [[0.5], [2]])
    with pytest.raises(ValueError, match="one of the two"):
        average.power = 3


def test_an_option_that_cannot_change_refuses_assignment():
    optimizer, ones = Game(PLAIN[0]).opt, torch.ones(2)
    for owner, name in [
        (tm.IterateAverage(optimizer), "params"),
        (tm.ConvergenceMonitor(optimizer, None), "every"),
        (tm.prox.Box(0, 1), "high"),
        (tm.prox.Halfspace(ones, 1), "offset"),
        (tm.prox.BoxHyperplane(0, 1, ones, 1), "low"),
    ]:
        with pytest.raises(AttributeError, match=f"{name} cannot be changed"):
            setattr(owner, name, 2)
