"""Calls, settings and checkpoints that were written for torch's optimizers."""

import inspect
from collections import UserList

import numpy as np
import pytest
import torch

import torch_minmax as tm
from cases import ALL, EACH, Case, Game, assert_identical, assert_near, over, through_file

ADAMS = pytest.mark.parametrize("method", [tm.ExtraAdam, tm.OptimisticAdam])


@ADAMS
@pytest.mark.parametrize("stock", [torch.optim.Adam, torch.optim.AdamW])
def test_every_argument_of_adam_is_there_in_its_position(method, stock):
    ours, theirs = (inspect.signature(each).parameters for each in (method, stock))
    assert theirs.keys() <= ours.keys()
    positional = [[n for n, p in s.items() if p.kind != p.KEYWORD_ONLY] for s in (ours, theirs)]
    assert positional[0] == positional[1]


@over(EACH)
def test_the_rate_may_be_left_to_the_groups(case):
    groups = [{"params": [torch.ones(1)]}, {"params": [torch.ones(1)], "maximize": True, "lr": 0.5}]
    default = 1e-2 if case.method is tm.ClairvoyantAdam else 1e-3
    assert [g["lr"] for g in case.method(groups, **case.options).param_groups] == [default, 0.5]


@pytest.mark.parametrize("method", [tm.ExtraGradient, tm.ExtraAdam, tm.OptimisticGDA])
@pytest.mark.parametrize("key", ["differentiable", "nesterov", "dampening"])
def test_a_setting_that_would_be_ignored_is_refused(method, key):
    with pytest.raises(ValueError, match=f"{key} of group 0 is not supported"):
        method([{"params": [torch.ones(1)], key: True}])


@ADAMS
@pytest.mark.parametrize("stock", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize("options", [{"amsgrad": True, "weight_decay": 0.1}, {"fused": True}])
def test_adams_checkpoint_goes_on_as_adam_would(method, stock, options):
    """The first step of each method is Adam's."""
    source, target = Game(Case(stock, options)).run(5), Game(Case(method), lr=0.9)
    for group in target.opt.param_groups if torch.__version__ < "2.7" else []:
        group["decoupled_weight_decay"] = stock is torch.optim.AdamW  # which was not saved then
    target.x.data, target.y.data = source.points()
    target.opt.load_state_dict(through_file(source.opt.state_dict()))
    assert_near(target.run(1).points(), source.run(1).points())
    assert target.opt.state[target.x]["step"] == 6
    assert "fused" not in target.opt.param_groups[0]
    target.opt.load_state_dict(through_file(target.run(2).opt.state_dict()))


@over(ALL)
@pytest.mark.parametrize("convert", [lambda v: np.array(v)[()], np.array, "config"])
def test_settings_from_numpy_or_a_config_library(case, convert):
    def foreign(value):
        if convert == "config":
            return UserList(value) if isinstance(value, tuple) else value
        return value if callable(value) else convert(value)

    given = {key: foreign(value) for key, value in {"lr": case.lr, **case.options}.items()}
    game, plain = Game(case, **given).run(4), Game(case).run(4)
    for each, rate in (game, np.float64(0.5)), (plain, 0.5):  # as a scheduler would
        each.opt.param_groups[0]["initial_lr"] = rate
    assert_identical(through_file(game.snapshot()), plain.snapshot())


def test_a_checkpoint_that_does_not_name_its_kind_of_decay_warns():
    state = Game(Case(torch.optim.AdamW)).run(1).opt.state_dict()
    for group in state["param_groups"]:
        group.pop("decoupled_weight_decay", None)
    optimizer = Game(Case(tm.ExtraAdam), decoupled_weight_decay=True).opt
    with pytest.warns(RuntimeWarning, match="whether Adam or AdamW"):
        optimizer.load_state_dict(state)
    assert optimizer.param_groups[0]["decoupled_weight_decay"]
