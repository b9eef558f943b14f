"""An optimizer loads every state that it can write, whatever a program did to its options."""

import copy
import random

import pytest
import torch

import torch_minmax as tm
from cases import BOX, EACH, IMPLICIT, PLAIN, Game, assert_identical, over, through_file

# A program may assign these, and the second of each pair is one that the constructor refuses.
OPTIONS = {
    "lr": (0.01, -1e-18),
    "betas": ((0.5, 0.9), (1.0, 0.99)),
    "beta": (0.9, 1.0),
    "momentum": (0.5, -0.1),
    "optimism": (0.5, -0.5),
    "update_scale": (2.0, 0.0),
    "weight_decay": (0.1, -0.1),
}
SWITCHES = {"amsgrad": (False, True), "normalize": (False, True), "momentum": (0, 0.5)}


def own_switches(case, group):
    switches = {key: values for key, values in SWITCHES.items() if key in group}
    if case in PLAIN:
        switches["prox"] = None, BOX
    if case.method in (tm.ExtraGradient, tm.OptimisticGDA):
        switches["normalize"] = SWITCHES["normalize"]
    return switches


@pytest.mark.filterwarnings("ignore:.*at only some stages", "ignore:.*moved nothing")
@over(EACH)
def test_after_a_random_program(case):
    for seed in range(6):
        draw, game = random.Random(seed), Game(case)
        groups = game.opt.param_groups
        for _ in range(draw.randrange(1, 8)):
            for _ in range(draw.randrange(3)):
                game.closure()
                game.x.grad = game.x.grad if draw.random() < 0.7 else None
                game.opt.step()
            group = draw.choice(groups)
            for key, values in own_switches(case, group).items():
                group[key] = draw.choice(values)
        numbers = OPTIONS.keys() & groups[0].keys()
        for group in groups:
            group.update({key: OPTIONS[key][1] for key in numbers})
        unsaved = copy.deepcopy(game)
        resumed = Game(case)
        resumed.x.data, resumed.y.data = game.points()
        for own, group in zip(resumed.opt.param_groups, groups, strict=True):
            own["prox"] = group.get("prox")
        resumed.opt.load_state_dict(through_file(game.opt.state_dict()))
        for each in game, unsaved, resumed:
            for group in each.opt.param_groups:
                group.update({key: OPTIONS[key][0] for key in numbers})
            each.run(4)
        assert_identical(resumed.points(), unsaved.points())
        assert_identical(game.points(), unsaved.points())


def test_a_stored_state_from_just_after_amsgrad_was_switched_on():
    game = Game(PLAIN[3]).run(2)
    state = copy.deepcopy(game.opt.state_dict())
    for group in state["param_groups"] + game.opt.param_groups:
        group["amsgrad"] = True
    resumed = Game(PLAIN[3])
    resumed.x.data, resumed.y.data = game.points()
    resumed.opt.load_state_dict(state)
    assert_identical(resumed.run(3).points(), game.run(3).points())


@over(IMPLICIT)
@pytest.mark.parametrize("rate", [-0.1, torch.tensor(-0.1)])
def test_the_implicit_step_refuses_a_rate_that_was_made_negative(case, rate):
    game = Game(case).run(case.stages)
    game.opt.param_groups[1]["lr"] = rate
    before = game.snapshot()
    with pytest.raises(ValueError, match="lr of group 1 must be at least 0.*maximize=True"):
        game.run(1)
    assert_identical(game.snapshot(), before)
