"""`ConvergenceMonitor`: who its players are, when they count, and the axis of its charts."""

import copy
import math
import re
import warnings

import pytest
import torch

import torch_minmax as tm
from cases import PLAIN, STOCK, Game, Writer, over, through_file


def weight():
    return torch.ones(1, requires_grad=True)


def optimizer_of(*names, method=torch.optim.SGD):
    """An optimizer with a group for each name, where None stands for a group without one."""
    groups = [
        {"params": [weight()], **({"name": name} if name else {})} for name in names or [None]
    ]
    return method(groups, lr=0.5)


def turn(optimizer, *sizes):
    """Step with a gradient of each of these sizes in the groups, where None stands for none."""
    for group, size in zip(optimizer.param_groups, sizes, strict=True):
        group["params"][0].grad = None if size is None else torch.tensor([float(size)])
    optimizer.step()


def charted(writer, section):
    """The values that each chart of a section has shown."""
    charts = {tag.partition("/")[::2]: set(rows.values()) for tag, rows in writer.scalars.items()}
    return {name: values for (own, name), values in charts.items() if own == section}


def test_a_mapping_names_the_players():
    generator, critic, writer = optimizer_of("decay"), optimizer_of("decay", None), Writer()
    tm.ConvergenceMonitor({"generator": generator, "critic": critic}, writer, every=1)
    turn(generator, 1)
    turn(critic, 2, 3)
    expected = {"generator": {1}, "critic/decay": {2}, "critic/player2": {3}}
    assert charted(writer, "gradient_norm") == expected


def test_groups_of_one_name_get_a_chart_each():
    first, second, writer = optimizer_of("a", "a"), optimizer_of("a", "player0"), Writer()
    tm.ConvergenceMonitor([first, second], writer, every=1)
    turn(first, 1, 2)
    turn(second, 3, 4)
    expected = {"a": {1}, "a/player1": {2}, "a/player2": {3}, "player0": {4}}
    assert charted(writer, "gradient_norm") == expected


@pytest.mark.parametrize("method", [torch.optim.SGD, tm.OptimisticGDA])
def test_a_player_keeps_its_chart_as_groups_come_and_go_and_after_a_resume(method):
    first, second = optimizer_of(None, None, method=method), optimizer_of(method=method)
    monitor = tm.ConvergenceMonitor([first, second], writer := Writer(), every=1)

    def play(*sizes):
        turn(first, *sizes)
        turn(second, 2)

    play(10, 1)
    first.add_param_group({"params": [weight()]})
    play(10, 1, 3)
    first.load_state_dict(first.state_dict())  # A stock optimizer now has other dictionaries.
    del first.param_groups[0]
    play(1, 3)
    state = through_file(monitor.state_dict())
    first, second = optimizer_of(None, None), optimizer_of()
    tm.ConvergenceMonitor([first, second], later := Writer(), every=1).load_state_dict(state)
    play(1, 3)
    expected = {"player1": {1}, "player2": {2}, "player3": {3}}
    assert charted(writer, "gradient_norm") == {"player0": {10}, **expected}
    assert charted(later, "gradient_norm") == expected


def test_a_named_monitor_keeps_its_chart_when_a_group_is_added():
    tm.ConvergenceMonitor(optimizer := optimizer_of(), writer := Writer(), every=1, name="g")
    turn(optimizer, 1)
    optimizer.add_param_group({"params": [weight()], "name": "new"})
    turn(optimizer, 1, 2)
    assert charted(writer, "gradient_norm") == {"g": {1}, "new/g": {2}}


@pytest.mark.parametrize("form", ["one optimizer", "zeroed gradients", "two optimizers"])
@pytest.mark.parametrize("every, critic_steps", [(1, 5), (2, 5), (4, 5), (7, 5), (3, 9), (30, 32)])
def test_every_residual_includes_a_player_that_seldom_moves(form, every, critic_steps):
    """The critic's gradient counts its steps, so each log shows that it holds the right one."""
    is_one = form != "two optimizers"
    optimizers = [optimizer_of("d", "g")] if is_one else [optimizer_of("d"), optimizer_of("g")]
    monitor = tm.ConvergenceMonitor(optimizers, writer := Writer(), every)
    idle, iteration, expected = [0 if form == "zeroed gradients" else None] * is_one, 0, {}
    for _ in range(20):
        for _ in range(critic_steps):
            iteration += 1
            turn(optimizers[0], 1000 + iteration, *idle)
            expected[iteration] = math.hypot(1000 + iteration, 300)
            monitor.load_state_dict(monitor.state_dict())
        turn(optimizers[-1], *idle, 300)
        if is_one:  # The critic is measured at its next turn.
            iteration += 1
            expected[iteration] = math.hypot(1001 + iteration, 300)
    logs = range(every, iteration + 1 - is_one, every)
    assert writer.scalars["convergence/residual"] == pytest.approx({k: expected[k] for k in logs})


def test_a_player_that_stops_leaves_the_residual_and_may_come_back():
    tm.ConvergenceMonitor(optimizer := optimizer_of("d", "g"), writer := Writer(), every=2)
    for step in range(1, 61):
        turn(optimizer, 4, None if 10 < step <= 50 else 3)
    expected = {step: 4 if 10 < step <= 50 else 5 for step in range(2, 61, 2)}
    assert writer.scalars["convergence/residual"] == expected


def test_a_frozen_group_does_not_hold_the_residual_back():
    optimizer = optimizer_of("trained", "frozen")
    optimizer.param_groups[1]["params"][0].requires_grad_(False)
    tm.ConvergenceMonitor(optimizer, writer := Writer(), every=2)
    for _ in range(4):
        turn(optimizer, 4, None)
    assert writer.scalars["convergence/residual"] == {2: 4, 4: 4}


@over([*PLAIN, *STOCK])
@pytest.mark.parametrize("with_closure", [False, True])
def test_the_axis_can_count_each_players_gradients(case, with_closure):
    game, writer, by_iteration = Game(case), Writer(), Writer()
    tm.ConvergenceMonitor(game.opt, writer, every=2, axis="evaluations")
    tm.ConvergenceMonitor(game.opt, by_iteration, every=2)
    for _ in range(5):
        game.opt.step(game.closure) if with_closure else game.run(case.stages)
    assert writer.scalars == {
        tag: {2 * case.stages: rows[2], 4 * case.stages: rows[4]}
        for tag, rows in by_iteration.scalars.items()
    }


@pytest.mark.parametrize("order", ["gd", "dg", "dddg"])
def test_evaluations_are_not_summed_over_the_players(order):
    optimizers = {name: optimizer_of(method=tm.ExtraGradient) for name in "gd"}
    monitor = tm.ConvergenceMonitor(optimizers, writer := Writer(), every=2, axis="evaluations")
    for name in order * 10:
        turn(optimizers[name], 1)
        monitor.load_state_dict(through_file(monitor.state_dict()))
    steps = [4 * order.count("d"), 8 * order.count("d")]
    assert all(list(rows) == steps for rows in writer.scalars.values())
    assert charted(writer, "gradient_norm") == {"g": {1}, "d": {1}}


@pytest.mark.parametrize("alternating", [False, True])
def test_the_two_stages_of_ogaprox_are_one_gradient_for_each_player(alternating):
    x, y, writer = weight(), weight(), Writer()
    optimizer = tm.OGAProx([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.5)
    tm.ConvergenceMonitor(optimizer, writer, every=1, axis="evaluations")
    for player in y, x, y, x:
        optimizer.zero_grad()
        (x * y).sum().backward(inputs=[player] if alternating else [x, y])
        optimizer.step()
    # y goes from 1 to 1.5 and 1.25, and x, which sees each of these, from 1 to 0.25 and −0.375.
    assert writer.scalars["gradient_norm/player0"] == {1: 1.5, 2: 1.25}
    assert writer.scalars["gradient_norm/player1"] == {1: 1, 2: 0.25}
    assert writer.scalars["step_length/player1"] == {1: 0.5, 2: 0.25}
    assert writer.scalars["cost/gradient_evaluations"] == {1: 1, 2: 2}
    expected = {1: math.hypot(1.5, 1), 2: math.hypot(1.25, 0.25)}
    assert writer.scalars["convergence/residual"] == pytest.approx(expected)


def test_a_hooks_step_stands_for_its_residual_and_the_hook_is_not_called_again():
    x, y, writer, calls = weight(), weight(), Writer(), []

    def hook(xs, ys, tau):
        calls.append(tau)
        return [(xs[0] - tau * ys[0]).clamp(min=0.5)]

    groups = [{"params": [x]}, {"params": [y], "maximize": True, "prox": tm.prox.Box(-1, 1)}]
    optimizer = tm.OGAProx(groups, 0.25, coupling_prox=hook)
    tm.ConvergenceMonitor(optimizer, writer, every=1)
    for _ in range(3):
        optimizer.zero_grad()
        (x * y).sum().backward(inputs=[y])
        optimizer.step()
    assert writer.scalars["convergence/residual"] == {1: 1, 2: 1, 3: 0} and len(calls) == 3


@pytest.mark.parametrize("size", [1, 2, 6])
def test_multipliers_are_charted_by_their_values_and_violations(size):
    optimizer, limits = optimizer_of(), tm.Multipliers(size, lr=0.5, optimism=0)
    tm.ConvergenceMonitor({"model": optimizer, "limits": limits}, writer := Writer(), every=2)
    for _ in range(2):
        limits(torch.arange(1.0, size + 1))
        turn(optimizer, 3)
    expected = {
        1: {"limits": {1}},
        2: {"limits/0": {1}, "limits/1": {2}},
        6: {"limits/mean": {3.5}, "limits/largest": {6}},
    }[size]
    assert charted(writer, "multiplier") == charted(writer, "violation") == expected
    assert writer.scalars["convergence/residual"] == {2: 3}


@pytest.mark.parametrize(
    "prox, largest", [(None, 9), (tm.prox.Box(-5, 5), 9), (tm.prox.NonNegative(), 0)]
)
def test_the_largest_violation_of_equalities_may_be_on_either_side(prox, largest):
    optimizer, limits = optimizer_of(), tm.Multipliers(6, prox=prox)
    tm.ConvergenceMonitor({"model": optimizer, "limits": limits}, writer := Writer(), every=1)
    limits.update([0, 0, 0, 0, 0, -9])
    turn(optimizer, 3)
    assert writer.scalars["violation/limits/largest"] == {1: largest}


def test_the_rotation_of_an_orbit_shows_when_each_player_has_an_optimizer():
    """On x·y, simultaneous descent-ascent turns the field by atan(lr) at each step."""
    x, y, writer = weight(), weight(), Writer()
    players = {"x": torch.optim.SGD([x], 0.3), "y": torch.optim.SGD([y], 0.3, maximize=True)}
    monitor = tm.ConvergenceMonitor(players, writer, every=3)
    for _ in range(15):
        x.grad, y.grad = y.detach().clone(), x.detach().clone()
        for optimizer in players.values():
            optimizer.step()
            monitor.load_state_dict(through_file(monitor.state_dict()))
    expected = dict.fromkeys(range(3, 16, 3), math.degrees(math.atan(0.3)))
    assert writer.scalars["convergence/rotation_degrees"] == pytest.approx(expected, 1e-5)
    assert set(map(round, charted(writer, "convergence")["rotation_degrees/x"])) <= {0, 180}


@pytest.mark.parametrize(
    "prox, point, gradient, expected",
    [
        (tm.prox.NonNegative(), [100, 0], [2e-6, 0], 2e-6),
        (tm.prox.Box(0.1, 1e7), [9e6, 0.1], [0.1, 5], 0.1),
        (tm.prox.Box(0.1, 1), [1, 0.1], [-1e-9, 5], 0),
        (tm.prox.NonNegative(), [100, 1e-6], [0, 1], 1e-6),
        (tm.prox.Simplex(), [0.5, 0.5], [3e-9, 1e-9], 2**0.5 * 1e-9),
        (lambda z, step: z.clamp(min=0), [100, 0], [2e-6, 0], 2e-6),
        (lambda z, step: z / z.norm(), [1, 0], [0.01, 0], 0),
    ],
)
def test_a_gradient_that_rounds_away_is_not_taken_for_convergence(prox, point, gradient, expected):
    x = torch.tensor(point, dtype=torch.float32)
    x.grad = torch.tensor(gradient, dtype=torch.float32)
    tm.ConvergenceMonitor(optimizer := tm.OptimisticGDA([x], prox=prox), writer := Writer(), 1)
    residual = tm.metrics.residual(optimizer)
    optimizer.step()
    assert residual == writer.scalars["convergence/residual"][1]
    assert residual == pytest.approx(expected, rel=0.05, abs=0)


def test_multipliers_that_have_had_no_violation_chart_none():
    optimizer, limits = optimizer_of(), tm.Multipliers(9, lr=0.5, optimism=0)
    tm.ConvergenceMonitor([limits, optimizer], writer := Writer(), every=1)
    turn(optimizer, 3)
    limits(torch.tensor([-4.0, 2.0]), index=torch.tensor([0, 5]))
    turn(optimizer, 3)
    assert writer.scalars["violation/multipliers0/mean"] == {2: -1}
    assert writer.scalars["multiplier/multipliers0/largest"] == {1: 0, 2: 1}


def test_the_logarithm_comes_first_and_never_jumps_up_at_zero():
    tm.ConvergenceMonitor(optimizer := optimizer_of(), writer := Writer(), every=1)
    for size in 100, 0, 1e-18, 0:
        turn(optimizer, size)
    logarithms = list(writer.scalars[min(writer.scalars)].values())
    assert logarithms == pytest.approx([2, -16, -18, -18])


def test_the_warning_quotes_the_rise_and_names_the_run():
    optimizer, writer = optimizer_of(), Writer()
    writer.log_dir = "runs/7"
    tm.ConvergenceMonitor(optimizer, writer, every=1, name="critic")
    words = "rose from 1 to 1.02e+03 by iteration 12 (SGD, critic, runs/7)"
    with pytest.warns(RuntimeWarning, match=re.escape(words)):
        for size in [1e6, *(2**power for power in range(11))]:
            turn(optimizer, size)


def test_a_player_that_joins_late_is_no_sign_of_divergence():
    tm.ConvergenceMonitor(optimizer := optimizer_of("d", "g"), None, every=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for step in range(30):
            turn(optimizer, 1e-6, None if step < 20 else 1)


def test_a_copy_goes_on_from_a_log_that_waits_for_a_player():
    optimizers, writer = [optimizer_of(), optimizer_of()], Writer()
    monitor = tm.ConvergenceMonitor(optimizers, writer, every=1)
    turn(optimizers[0], 3)
    optimizers, writer, _ = copy.deepcopy((optimizers, writer, monitor))
    turn(optimizers[1], 4)
    assert writer.scalars["convergence/residual"] == {1: 5}


def test_a_released_state_goes_on_from_a_log_that_waits_for_a_player():
    optimizers, writer = [optimizer_of(), optimizer_of()], Writer()
    trend = {"first": 9.0, "last": 9.0, "rises": 0, "rise_from": 9.0, "warned": False}
    state = {"method": "ConvergenceMonitor", "format_version": 1, "trend": trend, "start": []}
    state.update(iterations=4, evaluations=7, last_field={}, field={})
    state.update(scalars={"open log": 4, "open log/0": 3.0})
    tm.ConvergenceMonitor(optimizers, writer, every=2).load_state_dict(state)
    turn(optimizers[1], 4)
    assert writer.scalars["convergence/residual"] == {4: 5}


@pytest.mark.parametrize(
    "build, options, message",
    [
        (lambda opt: opt, {"axis": "steps"}, 'axis must be "iterations" or "evaluations"'),
        (lambda opt: {}, {}, "at least one"),
        (lambda opt: {"limits": tm.Multipliers(1)}, {}, "at least one"),
        (lambda opt: {"g": opt, "d": opt}, {}, "give it once"),
        (lambda opt: {0: opt}, {}, "must be names"),
        (lambda opt: {"g": opt, "d": torch.nn.Linear(1, 1)}, {}, r"optimizer\['d'\] must be"),
    ],
)
def test_a_bad_argument_is_named_and_attaches_nothing(build, options, message):
    optimizer, writer = optimizer_of(), Writer()
    with pytest.raises((TypeError, ValueError), match=message):
        tm.ConvergenceMonitor(build(optimizer), writer, every=1, **options)
    turn(optimizer, 1)
    assert not writer.scalars
