"""`ConvergenceMonitor`."""

import math
import warnings

import numpy as np
import pytest
import torch

import torch_minmax as tm
from cases import (
    ALTERNATING,
    FOLLOWED,
    PLAIN,
    STOCK,
    Game,
    Writer,
    assert_identical,
    gradients_of,
    over,
)


@over(FOLLOWED)
@pytest.mark.parametrize("with_closure", [False, True])
def test_the_monitor_logs_the_values_of_a_numpy_reference(case, with_closure):
    game, twin, writer = Game(case), Game(case), Writer()
    game.opt.param_groups[1]["name"] = "critic"
    tm.ConvergenceMonitor(game.opt, writer, every=3)
    points = [twin.points()] + [twin.run(case.stages).points() for _ in range(7)]
    for _ in range(7):
        game.opt.step(game.closure) if with_closure else game.run(case.stages)
    assert_identical(game.points(), points[7])

    def field_at(k):
        """Where the players alternate, x takes its gradient after y has moved."""
        (x, y), seen_y = np.array(points[k]), points[k + (case in ALTERNATING)][1].numpy()
        return np.array([gradients_of(x, seen_y)[0], -gradients_of(x, y)[1]])

    old, new = field_at(4), field_at(5)
    cosine = (old * new).sum() / np.linalg.norm(old) / np.linalg.norm(new)
    expected = {
        "gradient_norm/player0": np.linalg.norm(new[0]),
        "gradient_norm/critic": np.linalg.norm(new[1]),
        "step_length/critic": (points[6][1] - points[5][1]).norm().item(),
        "lr/player0": case.lr,
        "convergence/rotation_degrees": math.degrees(math.acos(cosine)),
        "cost/gradient_evaluations": 6 * case.stages,
        "cost/inner_steps": case.stages,
    }
    if case in PLAIN + STOCK:
        expected["convergence/residual"] = np.linalg.norm(new)
    assert {tag: writer.scalars[tag][6] for tag in expected} == pytest.approx(expected)
    assert all(list(by_step) == [3, 6] for by_step in writer.scalars.values())


def test_monitor_does_no_tensor_work_between_logs():
    def operations(monitored):
        game = Game(PLAIN[1])
        if monitored:
            tm.ConvergenceMonitor(game.opt, Writer(), every=5)
        game.run(10)
        with torch.profiler.profile() as profile:
            game.run(6)
        return sorted(event.name for event in profile.events() if event.name.startswith("aten"))

    assert operations(True) == operations(False)


@pytest.mark.parametrize("method, count", [(torch.optim.SGD, 1), (tm.OptimisticGDA, 0)])
def test_monitor_warns_once_when_a_run_diverges(method, count):
    x, y = (torch.ones((), requires_grad=True) for _ in range(2))
    optimizer = method([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.3)
    tm.ConvergenceMonitor(optimizer, None, every=5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(150):
            optimizer.zero_grad()
            (x * y).backward()
            optimizer.step()
    assert sum("diverging" in str(warning.message) for warning in caught) == count


@pytest.mark.parametrize("form", ["one optimizer", "zeroed gradients", "a list"])
def test_players_that_take_turns_are_each_measured_at_their_turn(form):
    g, d, writer = torch.zeros(1), torch.zeros(1), Writer()
    groups = [{"params": [g], "name": "G"}, {"params": [d], "name": "D"}]
    parts = [[group] for group in groups] if form == "a list" else [groups]
    optimizers = [torch.optim.SGD(part, 0.5) for part in parts]
    monitor = tm.ConvergenceMonitor(optimizers, writer, every=4 if form == "a list" else 20)
    for step in range(66):
        is_generators_turn = step % 6 == 5
        for player in g, d:
            player.grad = torch.zeros(1) if form == "zeroed gradients" else None
        (g if is_generators_turn else d).grad = torch.full((1,), 3.0 if is_generators_turn else 4.0)
        optimizers[0 if is_generators_turn else -1].step()
        monitor.load_state_dict(monitor.state_dict())
    steps = [4, 8] if form == "a list" else [20, 40, 60]
    expected = {"gradient_norm/G": 3, "gradient_norm/D": 4, "convergence/residual": 5}
    for tag, value in {**expected, "step_length/G": 1.5, "step_length/D": 2}.items():
        assert writer.scalars[tag] == dict.fromkeys(steps, value)


def test_two_monitors_on_one_writer_get_charts_of_their_own():
    writer, games = Writer(), [Game(PLAIN[2]), Game(STOCK[0])]
    for game in games:
        tm.ConvergenceMonitor(game.opt, writer, every=1)
    with pytest.warns(RuntimeWarning, match="a list of all the optimizers"):
        for game in games:
            game.run(2)
    assert writer.scalars["lr/player0"] == writer.scalars["lr/player0/monitor2"]
