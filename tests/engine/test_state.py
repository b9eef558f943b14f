"""Saving, loading and copying."""

import copy
import pickle

import pytest
import torch

import torch_minmax as tm
from cases import ALL, EACH, PLAIN, Case, Game, assert_identical, over, shrink, through_file


@over(ALL)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_resuming_at_any_stage_is_bit_exact(case, dtype, device):
    total = 3 * case.stages
    expected = Game(case, dtype, device).run(total).snapshot()
    for done in range(total):
        points, state = through_file(Game(case, dtype, device).run(done).snapshot())
        resumed = Game(case, dtype, device, seed=1, lr=0.9)
        resumed.x.data, resumed.y.data = points
        resumed.opt.load_state_dict(state)
        assert resumed.opt.stage == done % case.stages
        assert_identical(resumed.run(total - done).snapshot(), expected)


@over(ALL)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda game: pickle.loads(pickle.dumps(game))])
def test_a_copy_is_whole_and_independent(case, clone):
    game = Game(case).run(case.stages + 1)
    twin = clone(game)
    assert_identical(twin.run(5).snapshot(), game.run(5).snapshot())


def test_loading_does_not_share_memory_with_the_source():
    source, target = Game(PLAIN[1]).run(3), Game(PLAIN[1])
    before = source.snapshot()
    target.opt.load_state_dict(source.opt.state_dict())
    target.run(3)
    assert_identical(source.snapshot(), before)


def test_callables_are_not_saved_and_the_receiver_keeps_its_own():
    source = Game(PLAIN[2], prox=lambda z, step: z.clamp(-1, 1)).run(2)
    source.opt.param_groups[0]["note"] = lambda: None
    target = Game(PLAIN[2], prox=shrink)
    target.opt.load_state_dict(through_file(source.opt.state_dict()))
    assert [group["prox"] for group in target.opt.param_groups] == [shrink, shrink]
    assert callable(source.opt.param_groups[0]["prox"])


def test_load_hooks_run():
    game, seen = Game(PLAIN[0]).run(1), []
    game.opt.register_load_state_dict_pre_hook(lambda optimizer, state: state["inner"])
    game.opt.register_load_state_dict_post_hook(lambda optimizer: seen.append(optimizer.stage))
    game.opt.load_state_dict({"inner": Game(PLAIN[0]).opt.state_dict()})
    assert seen == [0]


def from_another_method(state):
    other = tm.ExtraAdam if state["param_groups"][0]["method"] != "ExtraAdam" else tm.ExtraGradient
    return Game(Case(other)).run(1).opt.state_dict()


def from_torch(state):
    return Game(Case(torch.optim.Adamax)).run(1).opt.state_dict()


def from_the_future(state):
    state["param_groups"][1]["format_version"] = 2
    return state


def with_fewer_groups(state):
    return {**state, "param_groups": state["param_groups"][:1]}


def with_a_bad_rate(state):
    state["param_groups"][1]["lr"] = "fast"
    return state


@over(EACH)
@pytest.mark.parametrize(
    "spoil, message",
    [
        (from_another_method, "was saved by Extra"),
        (from_torch, "outside torch_minmax"),
        (from_the_future, "upgrade torch_minmax"),
        (with_fewer_groups, "same parameter groups"),
        (with_a_bad_rate, "lr in state_dict"),
        (lambda state: {}, "lacks"),
    ],
)
def test_a_foreign_state_is_refused_and_changes_nothing(case, spoil, message):
    game = Game(case).run(1)
    before = game.snapshot()
    with pytest.raises((TypeError, ValueError), match=message):
        game.opt.load_state_dict(spoil(Game(case, lr=0.3).run(2).opt.state_dict()))
    assert_identical(game.snapshot(), before)


@over([case for case in EACH if case.method is not tm.ProximalPoint])  # which stores no tensor
def test_other_shapes_are_refused(case):
    source, game = Game(case), Game(case).run(1)
    source.x.data, source.y.data = source.x.data[:2], source.y.data[:2]
    before = game.snapshot()
    with pytest.raises(ValueError, match=r"shape \(2, 3\) for parameter 0 of group"):
        game.opt.load_state_dict(source.run(1).opt.state_dict())
    assert_identical(game.snapshot(), before)


def test_a_state_from_another_geometry_is_refused():
    with pytest.raises(ValueError, match="another kind of prox"):
        Game(PLAIN[2]).opt.load_state_dict(Game(PLAIN[2], prox=shrink).run(1).opt.state_dict())


@over(ALL)
def test_distributed_checkpoint_asking_first_changes_nothing(case):
    from torch.distributed.checkpoint import state_dict as dcp

    game = Game(case)
    model = torch.nn.ParameterList([game.x, game.y])
    game.x, game.y = model
    game.opt = case.build([game.x], [game.y])
    asked = dcp.get_optimizer_state_dict(model, game.opt)
    expected = Game(case).run(5)
    assert [set(entry) for entry in asked["state"].values()] == [
        set(expected.opt.state[param]) for param in (expected.x, expected.y)
    ]
    assert_identical(game.run(5).points(), expected.points())


def test_a_warm_up_step_at_rate_zero_is_a_real_step():
    game = Game(PLAIN[1], lr=0.0).run(1)
    assert game.opt.stage == 1
    assert game.opt.state[game.x]["step"] == 1
