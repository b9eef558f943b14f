"""Parameters that are edited, cast, resized, tied or lazy."""

import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import (
    ALL,
    EACH,
    HOOKED,
    PLAIN,
    WITH_REFERENCE,
    Case,
    Game,
    assert_identical,
    assert_near,
    loss_of,
    over,
    through_file,
)

AUTO = Case(lambda groups, lr: tm.AutoExtraGradient(groups))


@pytest.mark.parametrize("method", [tm.OptimisticGDA, tm.OptimisticAdam])
@pytest.mark.parametrize("when", ["running", "before saving", "after loading"])
def test_with_a_prox_that_does_nothing_an_edit_counts_as_without(method, when):
    def run(**options):
        game = Game(Case(method, options)).run(3)
        for moment in "before saving", "after loading":
            if when in (moment, "running"):
                game.x.data.mul_(-2)
            if when != "running" and moment == "before saving":
                game.opt.load_state_dict(through_file(game.opt.state_dict()))
        return game.run(3).points()

    assert_near(run(prox=lambda z, step: z), run())


def test_entropic_weights_go_on_from_a_reset_even_after_an_underflow():
    x = torch.tensor([0.5, 0.5], requires_grad=True)
    optimizer, x.grad = tm.OptimisticMWU([x], lr=1.0), torch.tensor([100.0, 0.0])
    for _ in range(4):
        optimizer.step()
    x.data, x.grad = torch.tensor([0.3, 0.7]), torch.zeros(2)
    optimizer.step()
    assert_near([x], [[0.3, 0.7]], 1e-6)


@over([case for case in ALL if case.entropic])
def test_an_edit_to_a_negative_weight_is_refused(case):
    game = Game(case).run(case.stages)
    game.y.data[0, 0] = -0.1
    before = game.snapshot()
    with pytest.raises(ValueError, match="a negative"):
        game.run(1)
    assert_identical(game.snapshot(), before)


@over(ALL)
@pytest.mark.parametrize(
    "first, then",
    [
        (torch.float32, torch.float64),
        (torch.float64, torch.float32),
        (torch.float32, torch.bfloat16),
    ],
)
def test_a_cast_in_mid_run_keeps_the_history(case, first, then):
    game = Game(case, first).run(5)
    game.opt.zero_grad()
    game.x.data, game.y.data = game.x.data.to(then), game.y.data.to(then)
    tolerance = 1e-5 if then != torch.bfloat16 else 0.05
    assert_near(game.run(2).points(), Game(case, first).run(7).points(), tolerance)
    assert game.x.dtype == then


@over(WITH_REFERENCE + HOOKED[:1])
@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize("stale", ["state", "gradient", "one buffer"])
def test_sizes_that_disagree_are_refused_before_any_kernel(case, stages, stale):
    game = Game(case).run(stages)
    if stale == "one buffer":
        entry = game.opt.state[game.y]
        key = [key for key, value in entry.items() if torch.is_tensor(value) and value.dim()][-1]
        entry[key] = entry[key][:1]
    else:
        game.y.data = game.y.data.repeat(50, 1)
    if stale == "state":
        game.y.grad = torch.ones_like(game.y)
    before = game.snapshot()
    with pytest.raises(RuntimeError, match="parameter 0 of group 1 has shape"):
        game.opt.step()
    assert_identical(game.snapshot(), before)


@over([*ALL, AUTO])
def test_every_step_makes_an_older_graph_stale(case):
    game = Game(case)
    for _ in range(2 * case.stages):
        moving = game.x if case.method is tm.OGAProx and game.opt.stage else game.y
        stale = (moving * moving).sum()
        game.opt.step(game.closure) if case is AUTO else game.run(1)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            stale.backward()


@over([*ALL, AUTO])
@pytest.mark.parametrize("offset", [0, 1])
def test_parameters_that_share_memory(case, offset):
    """They are refused, unless the method only adds each one's step to the point."""
    game = Game(case)
    memory = torch.cat([game.x.detach(), game.y.detach()])
    game.x.data, game.y.data = memory[:4], memory[offset : offset + 4]
    before = memory.clone()
    if case.method in (tm.OptimisticGDA, tm.OptimisticAdam) and "prox" not in case.options:
        apart = Game(case)
        apart.x.data, apart.y.data = game.points()
        for rows, old, new in zip((0, offset), game.points(), apart.run(1).points(), strict=True):
            before[rows : rows + 4] += new - old
        tolerance = 0.1 if "weight_decay" in case.options else 1e-10  # whose order then matters
        game.run(1)
        assert_near([memory], [before], tolerance)
    else:
        with pytest.raises(RuntimeError, match="share memory"):
            game.opt.step(game.closure)
        assert_identical(memory, before)


@over(EACH)
def test_views_that_lie_among_each_other_share_nothing(case):
    game = Game(case)
    game.x.data, game.y.data = torch.stack(game.points(), -1).unbind(-1)
    assert_near(game.run(4).points(), Game(case).run(4).points())


@over([*PLAIN, Case(tm.ClairvoyantEG, {"tol": 0.1})])
def test_lazy_layers_are_stepped_once_they_have_a_shape(case):
    def run(lazy):
        torch.manual_seed(0)
        layer, unused = nn.LazyLinear(2) if lazy else nn.Linear(3, 2), nn.LazyLinear(1)
        optimizer = case.build(layer.parameters(), unused.parameters())
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.step(lambda: tm.backward((layer(torch.ones(3)).sin().sum(), layer)))
        return list(layer.parameters())

    assert_identical(run(True), run(False))


@over([*HOOKED, AUTO])
def test_a_method_that_needs_all_parameters_refuses_a_lazy_one(case):
    game = Game(case)
    optimizer = case.build([game.x, *nn.LazyLinear(1).parameters()], [game.y])
    with pytest.raises(RuntimeError, match="lazy layer"):
        optimizer.step(lambda: loss_of(game.x, game.y).backward())
    assert_identical(game.points(), Game(case).points())
