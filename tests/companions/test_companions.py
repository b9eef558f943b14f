"""What all companions share."""

import copy
import math

import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import (
    EACH,
    PLAIN,
    STOCK,
    Accompanied,
    Game,
    assert_identical,
    over,
    through_file,
)
from torch_minmax import metrics, stepsizes


def test_companions_adopt_a_group_that_joins_later():
    game, z = Game(PLAIN[2]), torch.zeros(1, requires_grad=True)
    average, lookahead = tm.IterateAverage(game.opt), tm.Lookahead(game.opt, 3)
    game.run(2).opt.add_param_group({"params": [z], "lr": 1.0})
    for _ in range(3):
        z.grad = -torch.ones(1)
        game.opt.step()
        lookahead.step()
    assert z.item() == 2  # halfway from 1 to 3
    with average.applied():
        assert z.item() == 2  # the mean of 1, 2 and 3


@over([PLAIN[1], EACH[6], STOCK[1]])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_companions_resume_and_copy_bit_exactly(case, dtype):
    total = 6 * case.stages
    unbroken = Accompanied(case, dtype).run(total)
    for done in range(total):
        first = Accompanied(case, dtype).run(done)
        loaded = Accompanied(case, dtype).load(through_file(first.snapshot()))
        for resumed in loaded, copy.deepcopy(first):
            assert_identical(resumed.run(total - done).snapshot(), unbroken.snapshot())
            for tag, by_step in unbroken.writer.scalars.items():
                assert resumed.writer.scalars[tag][6] == by_step[6]


@pytest.mark.parametrize("index", [1, 2, 3])
def test_a_companion_refuses_a_foreign_state(index):
    game, other = Accompanied(PLAIN[2]).run(2), Accompanied(PLAIN[2])
    other.x.data, other.y.data = other.x.data[:2], other.y.data[:2]
    other.lookahead = other.parts[3] = tm.Lookahead(other.opt)
    before, part = game.snapshot(), game.parts[index]
    for state in game.parts[index - 1].state_dict(), other.run(2).parts[index].state_dict():
        with pytest.raises(ValueError, match="state_dict"):
            part.load_state_dict(state)
    assert_identical(game.snapshot(), before)


@pytest.mark.parametrize(
    "make, name",
    [
        (lambda opt: tm.IterateAverage(opt, 1.0), "decay"),
        (lambda opt: tm.IterateAverage(nn.Linear(1, 1)), "optimizer"),
        (lambda opt: tm.IterateAverage(opt, params=torch.ones(1)), "params"),
        (lambda opt: tm.Lookahead(opt, 0), "period"),
        (lambda opt: tm.Lookahead(opt, alpha=math.nan), "alpha"),
        (lambda opt: tm.Lookahead([opt, opt]), "optimizers"),
        (lambda opt: tm.ConvergenceMonitor(opt, "runs"), "writer"),
        (lambda opt: tm.ConvergenceMonitor(opt, None, 0), "every"),
        (lambda opt: stepsizes.extra_gradient(0), "lipschitz"),
        (lambda opt: stepsizes.ogaprox(1, nu=-1), "nu"),
        (lambda opt: metrics.duality_gap(torch.ones(2, 3), torch.ones(3), torch.ones(2)), "row"),
    ],
)
def test_bad_arguments(make, name):
    with pytest.raises((TypeError, ValueError), match=name):
        make(Game(PLAIN[0]).opt)
