"""States stored by a release load in every later one. Never regenerate a released file."""

import pickle
import shutil
import subprocess
import sys
from unittest import mock

import pytest
import torch
import torch.distributed.checkpoint as dcp

import torch_minmax as tm
from cases import (
    ALL,
    ALTERNATING,
    EACH,
    IMPLICIT,
    NORMALIZED,
    OTHERS,
    VARIED,
    Accompanied,
    Game,
    assert_identical,
    assert_near,
    over,
)
from constrained_model import RELEASED, Constrained
from docs import ROOT
from gan_parts import files
from gan_runs import PIXELS, idx_bytes, quick_main, saved
from small_saddles import A, Auto, bilinear

FOLDER = ROOT / "tests/formats"
PICKLED = [case for case in EACH if case not in NORMALIZED + ALTERNATING]
STORED = [case for case in PICKLED if case not in OTHERS + IMPLICIT] + [
    VARIED[0],
    VARIED[3],
    VARIED[6],
]


@pytest.fixture(scope="module")
def version_1():
    return torch.load(FOLDER / "states-1.pt", weights_only=True)


def as_released():
    """The files were made by a Lookahead that did not project, from starts outside the box."""
    return mock.patch("torch_minmax.lookahead._project")


@over(STORED)
def test_states_of_format_1_resume_with_their_companions(version_1, case):
    """Each was saved after 5 stages."""
    with as_released():
        unbroken = Accompanied(case).run(5)
    resumed, unbroken = Accompanied(case).load(version_1[case.name]).run(7), unbroken.run(7)
    with resumed.parts[1].applied(), unbroken.parts[1].applied():
        assert_near(resumed.points(), unbroken.points())
    assert_near(resumed.points(), unbroken.points())


def test_auto_extragradient_resumes_from_format_1(version_1):
    resumed = Auto()
    resumed.load_state_dict(version_1["auto"][0])
    resumed.opt.load_state_dict(version_1["auto"][1])
    assert_near(resumed.run(5).parameters(), Auto().run(14).parameters())


@pytest.fixture(scope="module")
def gan_outcomes():
    """What the release of format 2 itself made of the stored files."""
    return torch.load(FOLDER / "gan-outcomes-2.pt", weights_only=True)


@pytest.mark.parametrize("version", [1, 2])
def test_the_gan_examples_checkpoint(tmp_path, gan_outcomes, version):
    (tmp_path / "images-idx3").write_bytes(idx_bytes(PIXELS))
    shutil.copy(FOLDER / f"gan-{version}.pt", tmp_path / "checkpoint.pt")
    assert saved(tmp_path)["format_version"] == version
    quick_main(f"--data {tmp_path} --out {tmp_path} --device cpu --resume --evaluations 10".split())
    after = saved(tmp_path)
    assert after["evaluations"] == after["optimizer_g"]["state"][0]["step"] == 10
    assert (after["monitor"]["iterations"], after["monitor"]["evaluations"]) == (10, 20)
    for player, expected in gan_outcomes[version].items():
        assert_near([tensor.flatten()[:40] for tensor in after[player].values()], expected, 1e-4)


def test_the_gan_examples_generator(gan_outcomes):
    generator = files.load_generator(FOLDER / "generator-1.pt")
    assert_near([generator(torch.linspace(-1, 1, 64).view(2, 32))], [gan_outcomes["drawn"]], 1e-5)


def test_a_distributed_checkpoint_from_before_edits_were_followed(version_1, tmp_path):
    """It lacks the entry "written", which docs/reference/compatibility.md says to allow."""

    def by_name(state):
        groups = [{**g, "params": list(map(str, g["params"]))} for g in state["param_groups"]]
        return {"state": {str(k): v for k, v in state["state"].items()}, "param_groups": groups}

    case = VARIED[6]
    points, (saved_state, *_) = version_1[case.name]
    game = Game(case)
    game.x.grad, game.y.grad = torch.zeros_like(game.x), torch.zeros_like(game.y)
    for group in game.opt.param_groups:
        group["lr"] = 0.0
    game.opt.step(closure=None)  # as get_state_dict fills a template
    state = by_name(game.opt.state_dict())
    dcp.save(by_name(saved_state), checkpoint_id=tmp_path)
    planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
    dcp.load(state, checkpoint_id=tmp_path, planner=planner)
    game.opt.load_state_dict(state)
    direct = Game(case)
    direct.opt.load_state_dict(saved_state)
    for each in game, direct:
        each.x.data, each.y.data = (point.clone() for point in points)
    assert_near(game.run(3).points(), direct.run(3).points(), 0)


@pytest.fixture
def pickles():
    return torch.load(FOLDER / "pickles-1.pt", weights_only=False)


@over([case for case in ALL if case not in OTHERS + IMPLICIT + NORMALIZED + ALTERNATING])
def test_pickled_optimizers_and_companions(pickles, case):
    """Each was pickled whole after 5 stages."""

    def finish(game, lookahead, averages, stages):
        for _ in range(stages):
            if not game.run(1).opt.stage:
                lookahead.step()
        results = game.points()
        for average in averages:
            with average.applied():
                results += game.points()
        return results

    resumed, unbroken = Game(case), Game(case)
    resumed.opt, lookahead, *averages, monitor = pickles["optimizers"][case.name]
    resumed.x, resumed.y = (group["params"][0] for group in resumed.opt.param_groups)
    fresh = tm.IterateAverage(unbroken.opt), tm.IterateAverage(unbroken.opt, 0.5, params=unbroken.y)
    slow = tm.Lookahead(unbroken.opt, 2)
    with as_released():
        finish(unbroken, slow, [], 5)
    expected = finish(unbroken, slow, fresh, 7)
    assert_near(finish(resumed, lookahead, averages, 7), expected)
    assert monitor.state_dict()["evaluations"] == 12


def test_pickled_proxes_hooks_and_results(pickles):
    z = pickles["point"]
    for operator, expected in pickles["proxes"]:
        assert_near([operator(z, 0.5)], [expected])
    assert_near(pickles["hooks"][2]([z], 1.0), [z / 2])
    assert pickles["result"].converged


def test_a_pickled_auto_extragradient(pickles):
    resumed = Auto()
    resumed.opt = pickles["auto"]
    resumed.x, resumed.y = (group["params"][0] for group in resumed.opt.param_groups)
    assert_near(resumed.run(5).parameters(), Auto().run(14).parameters())


def test_a_pickle_finds_auto_extragradient_under_its_old_module_name():
    name = b"ctorch_minmax.optim._auto.optimizer\nAutoExtraGradient\n."
    program = f"import pickle; assert pickle.loads({name!r}).__name__ == 'AutoExtraGradient'"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_a_pickle_finds_the_snapshot_of_repeatable_under_its_old_module_name():
    assert pickle.loads(b"ctorch_minmax._observers.snapshot\nSnapshot\n.").__name__ == "Snapshot"


@pytest.fixture
def later_pickles():
    return torch.load(FOLDER / "pickles-2.pt", weights_only=False)


def test_pickled_averages_of_a_module(later_pickles):
    model, optimizer, averages = later_pickles["averaged"]
    for _ in range(3):
        optimizer.zero_grad()
        (model(A[:, :2]) - A[:, 2:4]).square().sum().backward()
        optimizer.step()
    for average, expected in zip(averages, later_pickles["averaged after 3 more"], strict=True):
        assert_near(average.copy_of(model).state_dict().values(), expected.values(), 1e-6)


def test_auto_extragradient_goes_on_to_the_solution_from_each_of_its_phases(later_pickles):
    assert len(later_pickles["auto"]) > 2
    for weights, state in later_pickles["auto"].values():
        game = Auto()
        game.closure = lambda g=game: bilinear(g.x * torch.logspace(-2, 2, 12), g.y).backward()
        game.load_state_dict(weights)
        game.opt.load_state_dict(state)
        assert tm.metrics.residual(game.run(600).opt) < 1e-9


# Files written by commit 94f5bbe, the first release with `Multipliers` and Anderson's inner loop.


@pytest.fixture
def third_states():
    return torch.load(FOLDER / "states-94f5bbe.pt", weights_only=True)


@pytest.fixture
def third_pickles():
    return torch.load(FOLDER / "pickles-94f5bbe.pt", weights_only=False)


@over(IMPLICIT)
@pytest.mark.parametrize("stages", [8, 9, 10, 11])
def test_the_anderson_loop_resumes_from_each_of_its_stages(third_states, case, stages):
    stored, game = third_states["implicit"][f"{case.name} after {stages}"], Game(case)
    game.x.data, game.y.data = stored["points"]
    game.opt.load_state_dict(stored["state"])
    assert_identical(game.opt.state_dict()["state"], stored["state"]["state"])
    assert_near(game.run(12 - stages).points(), stored["after 12"], 1e-10)


@over(IMPLICIT)
def test_a_pickled_anderson_loop_resumes(third_states, third_pickles, case):
    game = Game(case)
    game.opt = third_pickles["implicit"][case.name]
    game.x, game.y = (group["params"][0] for group in game.opt.param_groups)
    assert_near(
        game.run(2).points(),
        third_states["implicit"][f"{case.name} after 10"]["after 12"],
        1e-10,
    )


@pytest.mark.parametrize("name", RELEASED)
@pytest.mark.parametrize("pickled", [False, True])
def test_multipliers_of_format_1_resume(third_states, third_pickles, name, pickled):
    stored, model = third_states["multipliers"][name], Constrained(name)
    model.load_state_dict(stored["state"])
    if pickled:
        model.multipliers = third_pickles["multipliers"][name]
    for key, value in stored["state"].items():
        assert "version" in key or torch.equal(model.state_dict()[key], value)
    # That release gave a group that the batch lacks a loss of 0, which was wrong on a simplex.
    model.multipliers._on_simplex = False
    found = model.run(range(3, 7)).state_dict()
    for key in "layer.weight", "multipliers.center", "multipliers.values":
        assert_near([found[key]], [stored["after 4 more"][key]])


@pytest.mark.filterwarnings("ignore:the copy has the last running statistics")
def test_companions_that_were_pickled_in_the_middle_of_an_iteration(third_pickles):
    model, optimizer, averages, lookahead, monitor = third_pickles["companions"]
    averages[1].load_state_dict(third_pickles["average state"])
    inputs = torch.linspace(-1, 1, 16).double().view(8, 2).sin()
    for _ in range(5):
        optimizer.zero_grad()
        (model(inputs) - inputs).square().sum().backward()
        optimizer.step()
        if not optimizer.stage:
            lookahead.step()
    for average, expected in zip(averages, third_pickles["averages after 5 more"], strict=True):
        assert_near(average.copy_of(model).state_dict().values(), expected.values(), 1e-6)
    assert monitor.state_dict()["evaluations"] == 10


def test_a_pickled_box_hyperplane_and_result(third_pickles):
    projected = third_pickles["box hyperplane"](torch.tensor([9.0, 0.3, 0.2, -1.0]))
    assert_near([projected, third_pickles["result"].z], [[0.5, 0.3, 0.2, 0], [1]], 1e-6)


# Files written by commit 6c3838c, the first release with format 2 of `Multipliers`. Its pickles
# hold every public class.


@pytest.fixture
def fourth_pickles():
    return torch.load(FOLDER / "pickles-6c3838c.pt", weights_only=False)


@over([case for case in PICKLED if case not in OTHERS])
def test_every_optimizer_resumes_from_a_pickle_with_its_companions(fourth_pickles, case):
    stored, game = fourth_pickles["optimizers"][case.name], Game(case)
    game.opt, lookahead, average, monitor = stored["objects"]
    game.x, game.y = (group["params"][0] for group in game.opt.param_groups)
    for _ in range(7):
        if not game.run(1).opt.stage:
            lookahead.step()
    points = game.points()
    with average.applied():
        assert_near(points + game.points(), stored["after 7 more"])
    assert monitor.state_dict()["evaluations"] == 12


def test_every_prox_works_after_unpickling(fourth_pickles):
    z = fourth_pickles["point"]
    for operator, expected in fourth_pickles["proxes"]:
        assert_near([operator(z, 0.5)], [expected])
    assert_near(fourth_pickles["resolvent"]([z], 0.5), [(z - 0.5) / 2])


def test_every_kind_of_result_is_unpickled(fourth_pickles):
    saddle, inequality, batch = fourth_pickles["results"]
    assert_near([saddle.x, batch.y[0], inequality.z], [[0.4, 0.6], [0.4, 0.6], 1], 1e-6)
    assert (saddle.reason, inequality.gap, batch.converged.tolist()) == ("converged", 0, [True])
    assert isinstance(fourth_pickles["steps"], tm.stepsizes.OGAProxSteps)
    assert fourth_pickles["steps"] == fourth_pickles["steps as a tuple"]


def test_auto_extragradient_is_unpickled_from_the_solvers_module(fourth_pickles):
    resumed = Auto()
    resumed.opt = fourth_pickles["auto"]
    resumed.x, resumed.y = (group["params"][0] for group in resumed.opt.param_groups)
    assert_near(resumed.run(5).parameters(), Auto().run(14).parameters())


@pytest.mark.parametrize(
    "name", ["groups", "entropic", "limits, auto", "groups, auto", "entropic, auto"]
)
@pytest.mark.parametrize("pickled", [False, True])
def test_multipliers_of_format_2_resume(fourth_pickles, name, pickled):
    stored = torch.load(FOLDER / "states-6c3838c.pt", weights_only=True)["multipliers"][name]
    assert stored["state"]["multipliers.format_version"] == 2
    model = Constrained(name)
    model.load_state_dict(stored["state"])
    if pickled:
        model.multipliers = fourth_pickles["multipliers"][name]
    for key, value in stored["state"].items():
        assert "version" in key or torch.equal(model.state_dict()[key], value)
    if name == "limits, auto":  # The rule has changed since, and goes on from the stored center.
        center = stored["state"]["multipliers.center"]
        model.multipliers.update(torch.full((9,), 1e-9))
        assert center.any()
        assert_near([model.multipliers.center[center > 0]], [center[center > 0]], 1e-6)
        assert model.run(range(3, 7)).multipliers.statistics.isfinite().all()
        return
    found = model.run(range(3, 7)).state_dict()
    for key in "layer.weight", "multipliers.center", "multipliers.values":
        assert_near([found[key]], [stored["after 4 more"][key]])
