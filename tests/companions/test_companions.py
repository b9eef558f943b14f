"""What all companions share."""

import copy
import gc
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
    Writer,
    assert_identical,
    assert_near,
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
def test_bad_arguments_are_refused_by_name(make, name):
    with pytest.raises((TypeError, ValueError), match=name):
        make(Game(PLAIN[0]).opt)


class Delegate(torch.optim.Optimizer):
    """A wrapper as people write them. `sneak` steps what it holds and not itself, as SAM does."""

    def __init__(self, inner, initialised):
        if initialised:
            super().__init__(inner.param_groups, inner.defaults)
        self.base, self.param_groups = inner, inner.param_groups

    def step(self, closure=None):
        return self.base.step(closure)

    def sneak(self):
        self.base.step()


@over([PLAIN[1], PLAIN[3], STOCK[0]])
@pytest.mark.parametrize("initialised", [False, True])
@pytest.mark.parametrize("route", ["step", "sneak"])
def test_companions_follow_a_wrapped_optimizer(case, initialised, route):
    game, plain, writer = Game(case), Accompanied(case).run(6 * case.stages), Writer()
    wrapper = type("Fresh", (Delegate,), {})(game.opt, initialised)
    average, lookahead = tm.IterateAverage(wrapper), tm.Lookahead(wrapper, 2)
    tm.ConvergenceMonitor(wrapper, writer, every=3)
    for _ in range(6):
        for _ in range(case.stages):
            game.closure()
            getattr(wrapper, route)()
        lookahead.step()
    with average.applied(), plain.parts[1].applied():
        assert_identical([game.points(), writer.scalars], [plain.points(), plain.writer.scalars])


def test_a_wrapper_that_cannot_be_followed_is_refused():
    game = Game(STOCK[0])
    copies = Delegate(torch.optim.SGD(game.points()), initialised=False)
    copies.param_groups = game.opt.param_groups
    with pytest.raises(ValueError, match="steps copies"):
        tm.IterateAverage(copies)
    del copies.base
    with pytest.raises(TypeError, match="pass the optimizer inside"):
        tm.IterateAverage(copies)


def train_with_companions(model, optimizer, steps=4, change=lambda count: None):
    average = tm.IterateAverage(optimizer, params=model)
    lookahead = tm.Lookahead(optimizer, 2)
    monitor = tm.ConvergenceMonitor(optimizer, Writer(), every=1)
    for part in average, lookahead, monitor:
        part.load_state_dict(through_file(part.state_dict()))
    for count in range(steps):
        change(count)
        optimizer.zero_grad()
        model(torch.ones(2, 3, dtype=model[0].weight.dtype)).sin().sum().backward()
        optimizer.step()
        lookahead.step()
    return [*model.parameters(), *average.copy_of(model).parameters()]


@pytest.mark.parametrize("method", [tm.OptimisticAdam, torch.optim.SGD])
@pytest.mark.parametrize("kind", ["lazy", "cast", "appended", "new group"])
def test_companions_follow_a_model_that_changes_after_they_were_built(method, kind):
    def run(changed):
        torch.manual_seed(0)
        lazy, late = changed and kind == "lazy", changed and kind in ("appended", "new group")
        head = nn.Linear(2, 1)
        model = nn.Sequential(nn.LazyLinear(2) if lazy else nn.Linear(3, 2), *[head] * (not late))
        optimizer = method(model.parameters(), lr=0.1)

        def change(count):
            if changed and kind == "cast" and count == 1:
                model.double()
            if late and count == 0:
                model.append(head)
                if kind == "appended":
                    optimizer.param_groups[0]["params"][:0] = head.parameters()
                else:
                    optimizer.add_param_group({"params": head.parameters()})

        return train_with_companions(model, optimizer, change=change)

    assert_near(run(True), run(False), 1e-5)


@pytest.mark.parametrize("make", [tm.IterateAverage, lambda opt: tm.Lookahead(opt, 1)])
def test_a_companion_refuses_a_resized_parameter_until_it_is_replaced(make):
    x = torch.zeros(1, requires_grad=True)
    optimizer = torch.optim.SGD([x], lr=0.0)
    companions = [make(optimizer)]

    def iterate():
        x.grad = torch.ones_like(x)
        optimizer.step()
        getattr(companions[0], "step", int)()

    iterate()
    x.grad, x.data = None, torch.arange(3.0)
    with pytest.raises(RuntimeError, match="after resizing"):
        iterate()
    companions[0] = make(optimizer)
    gc.collect()
    iterate()
    assert x.tolist() == [0, 1, 2]
