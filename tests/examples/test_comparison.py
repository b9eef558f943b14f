"""examples/bilinear.py and examples/mixture.py, and the code that they share."""

import csv
import math
import re
from argparse import Namespace

import numpy as np
import pytest
import torch
from scipy.stats import wasserstein_distance
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bilinear
import mixture
import torch_minmax as tm
from comparison import Method, figures, search
from comparison.results import Run
from comparison.training import Measurement, Trainer

NAMED = ["extra-gradient", "optimistic-gda", "clairvoyant-eg", "ogaprox"]
SAVE = figures.save


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a program into tmp_path, and return the rows of results.csv. No figure is rendered."""
    monkeypatch.setattr(figures, "save", lambda figure, path: path.touch())

    def run(flags, program=bilinear):
        program.main(["--out", str(tmp_path), *flags.split()])
        return rows_of(tmp_path / "results.csv")

    return run


def rows_of(path):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return [{k: v if k == "method" else float(v) for k, v in row.items()} for row in rows]


def last_errors(rows):
    return {row["method"]: row["error"] for row in rows}


def game_of(flags, seed=0):
    flags = bilinear.parse(flags.split())
    torch.manual_seed(seed)
    return bilinear.GAMES[flags.game](flags)


def exact_iterate(method, matrix, start, lr, evaluations):
    """The iterate as a matrix power. The field of the game is F(z) = Jz."""
    size = len(matrix)
    zero, one, power = np.zeros((size, size)), np.eye(2 * size), np.linalg.matrix_power
    of_x, of_y = (
        np.block([[zero, matrix], [zero, zero]]),
        np.block([[zero, zero], [-matrix.T, zero]]),
    )
    step = -lr * (of_x + of_y)
    if stages := {"gda": 1, "extra-gradient": 2, "clairvoyant-eg": 4}.get(method):
        return power(sum(power(step, k) for k in range(stages + 1)), evaluations // stages) @ start
    # The optimistic methods map the pair (z, previous z), and begin with both at the start.
    top = np.hstack([one + 2 * step, -step])
    if method == "ogaprox":
        top = (one - lr * of_x) @ np.hstack([one - 2 * lr * of_y, lr * of_y])
    pair = power(np.vstack([top, np.hstack([one, 0 * one])]), evaluations) @ np.tile(start, 2)
    return pair[: 2 * size]


def test_the_errors_are_those_of_the_closed_form(run, device):
    flags = f"--size 3 --condition 4 --lr 0.4 --evaluations 14 --device {device}"
    rows = run(f"{flags} --seeds 2 --seed 5")
    assert list(rows[0]) == ["method", "seed", "lr", "evaluations", "error"]
    games = {seed: game_of(flags, seed) for seed in (5, 6)}
    for row in rows:
        game = games[row["seed"]]
        matrix, start = game.matrix.cpu().numpy(), game.start.cpu().numpy().ravel()
        point = exact_iterate(row["method"], matrix, start, 0.4, int(row["evaluations"]))
        assert row["error"] == pytest.approx(np.linalg.norm(point) / np.linalg.norm(start), 1e-9)
    assert np.linalg.svd(matrix)[1] == pytest.approx([1, 0.5, 0.25])
    ends = {row["method"]: row["evaluations"] for row in rows}
    assert ends == {**dict.fromkeys(["gda", *NAMED], 14), "clairvoyant-eg": 12}


def test_the_default_ranks_the_methods_in_the_table_and_on_the_first_card(run, tmp_path, capsys):
    errors = last_errors(run("--evaluations 60"))
    assert errors["gda"] == pytest.approx(1.09**30) and max(errors[name] for name in NAMED) < 0.6
    table = re.findall(r"^([a-z-]+) +\d.*?(diverged)?$", capsys.readouterr().out, re.M)
    assert table == [
        (name, "diverged" * (name == "gda")) for name in sorted(errors, key=errors.get)
    ]
    for method, error in errors.items():
        events = EventAccumulator(str(tmp_path / method)).Reload()
        last = events.Scalars(min(events.Tags()["scalars"]))[-1]
        assert (last.step, last.value) == (60, pytest.approx(math.log10(error), 1e-5))
        assert events.Scalars("convergence/log10_residual")[-1].step in (56, 60)


def test_the_card_shows_the_median_of_the_seeds(run, tmp_path):
    rows = run("--noise 0.5 --seeds 3 --evaluations 4 --methods ogaprox")
    errors = np.reshape([row["error"] for row in rows], (3, 5))
    card = EventAccumulator(str(tmp_path / "ogaprox")).Reload().Scalars("0_progress/error_log10")
    assert [row.value for row in card] == pytest.approx(np.log10(np.median(errors, 0)), 1e-5)
    assert len(set(errors[:, -1])) == 3


def test_the_dirac_gan_and_the_matrix_game_are_solved(run, device):
    methods = f"--methods gda ogaprox optimistic-gda --evaluations 100 --device {device}"
    dirac, matrix = (last_errors(run(f"--game {game} {methods}")) for game in ("dirac", "matrix"))
    assert dirac.pop("gda") > 1 and max(dirac.values()) < 0.05
    assert matrix.pop("gda") > 0.05 and max(matrix.values()) < 0.01


def test_a_stock_optimizer_stays_on_the_simplex():
    stock, ours = (game_of("--game matrix --size 4") for _ in range(2))
    for game, method in (stock, Method(torch.optim.SGD, 1)), (ours, bilinear.METHODS["gda"]):
        list(Trainer(game, method, 0.9).run(10))
    torch.testing.assert_close(stock.players, ours.players)
    assert stock.x.sum().item() == pytest.approx(1) and not torch.equal(stock.x, stock.start[0])


def test_the_noise_has_its_deviation_and_the_inner_steps_share_it():
    game, draws = game_of("--size 300 --noise 0.2"), []
    game.next_batch()
    gradients = torch.autograd.grad(game.loss(), [game.x, game.y])
    noise = torch.cat(gradients) - torch.cat([game.matrix @ game.y, game.x @ game.matrix])
    assert noise.std().item() == pytest.approx(0.2, 0.1)
    game.next_batch = lambda: draws.append(1)
    for name, expected in ("clairvoyant-eg", 2), ("extra-gradient", 2 + 8):
        list(Trainer(game, bilinear.METHODS[name], 0.1).run(8))
        assert len(draws) == expected


@pytest.mark.parametrize(
    "program, flags",
    [
        (bilinear, "--lr 1e300 --seeds 2"),
        (bilinear, "--lr 1e308 --game matrix"),
        (bilinear, "--lr 1e308 --size 3 --methods clairvoyant-eg-history"),
        (mixture, "--lr 1e30"),
    ],
)
def test_a_run_that_overflows_is_a_row_and_the_others_go_on(run, capsys, program, flags):
    errors = last_errors(run(f"{flags} --methods gda ogaprox --evaluations 8", program))
    rows = re.findall(r"^([a-z-]+) +1e\+\d+ (.*)", capsys.readouterr().out, re.M)
    assert {name for name, _ in rows} == errors.keys() >= {"gda", "ogaprox"}
    assert all(("diverged" in rest) == (errors[name] > 10) for name, rest in rows)
    assert "matrix" in flags or errors["gda"] == math.inf


def test_stopped_runs_rank_by_how_long_they_lasted(run, capsys):
    rows = run("--lr 1.5 --methods ogaprox extra-gradient optimistic-gda --evaluations 50")
    ends = {row["method"]: row["evaluations"] for row in rows}
    table = re.findall(r"^([a-z-]+) .*stopped at (\d+)$", capsys.readouterr().out, re.M)
    assert table == [(name, f"{ends[name]:.0f}") for name in sorted(ends, key=ends.get)[::-1]]


@pytest.mark.parametrize(
    "values, message",
    [({"gap": 1}, "an entry"), ({"error": -1}, "0 at best"), ({"error": math.nan}, "any step")],
)
def test_an_error_that_cannot_rank_is_refused_at_once(run, tmp_path, monkeypatch, values, message):
    monkeypatch.setattr(bilinear.Bilinear, "measure", lambda self: values)
    with pytest.raises(SystemExit, match=f"^error: Bilinear.*{message}"):
        run("")
    assert not any(tmp_path.iterdir())


def test_a_method_that_cannot_be_built_fails_before_a_file_is_written(run, tmp_path, monkeypatch):
    monkeypatch.setitem(bilinear.METHODS, "adam", Method(torch.optim.LBFGS, 1))
    with pytest.raises(ValueError, match="LBFGS"):
        run("--methods gda adam")
    assert not any(tmp_path.iterdir())


def test_the_search_gives_each_method_as_many_trials_on_another_seed(run, tmp_path, monkeypatch):
    seeds, seed = [], torch.manual_seed
    monkeypatch.setattr(torch, "manual_seed", lambda value: seeds.append(value) or seed(value))
    rows = run("--tune --lr 0.02 --evaluations 10 --methods gda extra-gradient")
    assert (
        seeds[1:] == 2 * ([search.SEED] * 8 + [0]) and len(rows_of(tmp_path / "search.csv")) == 16
    )
    rates = {row["method"]: row["lr"] for row in rows}
    # Extra-gradient contracts by 1 − η² + η⁴, which is least at √½. Descent-ascent only expands.
    assert rates["extra-gradient"] == pytest.approx(0.5**0.5, 0.15) and rates["gda"] < 1e-3


def test_the_search_goes_down_from_rates_that_all_diverge():
    def train(lr):
        errors = 1, (math.inf if lr > 0.1 else 1 - lr)
        return Run(0, lr, [Measurement(i, {"error": error}) for i, error in enumerate(errors)])

    assert 0.03 < search.best_rate(search.search(1.0, 8, train)) <= 0.1


def test_an_earlier_comparison_is_set_aside_and_other_files_stay(run, tmp_path):
    others = [tmp_path / "notes.png", tmp_path / "gan/events.out.tfevents.1"]
    for path in [*others, tmp_path / "bilinear.png", tmp_path / "GDA/events.out.tfevents.1"]:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    first = run("--game dirac --methods adam ogaprox --evaluations 2")
    second = run("--methods ogaprox --evaluations 3")
    assert [row["evaluations"] for row in second] == [0, 1, 2, 3]
    assert rows_of(tmp_path / "earlier-2/results.csv") == first
    assert sorted(path.parent.name for path in tmp_path.rglob("*tfevents*")) == ["gan", "ogaprox"]
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["bilinear.png", "notes.png"]


def test_an_interrupt_reports_the_methods_that_had_finished(run, tmp_path, capsys, monkeypatch):
    class Interrupted(torch.optim.SGD):
        def step(self):
            raise KeyboardInterrupt

    monkeypatch.setitem(bilinear.METHODS, "adam", Method(Interrupted, 1))
    with pytest.raises(SystemExit, match="130"):
        run("--methods ogaprox adam --evaluations 2")
    assert "\nogaprox " in capsys.readouterr().out and (tmp_path / "bilinear.png").exists()


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--methods sgd", "--methods: invalid choice"),
        ("--lr nan", "--lr: must be a number above 0"),
        ("--seeds 0", "--seeds: must be"),
        ("--seed -1", "--seed: must be"),
        (f"--seed {2**64}", "--seed: must be"),
        (f"--evaluations {10**400}", "--evaluations: must be"),
        ("--condition 0.5", "--condition: must be"),
        ("--condition 5 --size 1", "--condition needs a --size"),
        ("--game matrix --size 1", "--game matrix needs a --size"),
        ("--size 10000000", "lower --size"),
        ("--device cuda:99", "--device: cuda:99 cannot be used"),
        ("--device meta", "--device: meta cannot be used"),
        ("--out {}/gda/events.out.tfevents.1", "is a file"),
        ("--out {}/gda/events.out.tfevents.1/below", "is a file"),
        ("--out {}/" + "long" * 100, "cannot write"),
        ("", "holds another program's charts"),
    ],
    ids=lambda text: text[:20].replace("cuda", "gpu"),
)
def test_bad_flags_get_one_line_and_change_nothing(run, tmp_path, capsys, flags, message):
    (tmp_path / "gda").mkdir()
    (tmp_path / "gda/events.out.tfevents.1").touch()
    with pytest.raises(SystemExit, match=f"^error: [^\n]*{message}[^\n]*$"):
        run(flags.format(tmp_path))
    assert len(list(tmp_path.rglob("*"))) == 2 and not capsys.readouterr().err


def test_the_scores_of_a_mixture():
    centres = mixture.CENTRES["grid"]
    near, far = centres + torch.tensor([0.14, 0.0]), centres + torch.tensor([0.0, 0.16])
    points = torch.cat([near[[0] * 20], near[[7] * 19], near[[24] * 21], far[[3] * 40]])
    data = centres.repeat(4, 1)
    lines = [(math.cos(angle), math.sin(angle)) for angle in np.arange(0, np.pi, 0.01)]
    distances = [wasserstein_distance(points.numpy() @ u, data.numpy() @ u) for u in lines]
    expected = {"error": pytest.approx(np.mean(distances), 0.01), "modes": 2, "quality": 0.6}
    assert mixture.scores(points, data, centres) == expected


def test_the_mixture_follows_a_plain_loop_and_measures_the_average():
    def new_game():
        torch.manual_seed(3)
        return mixture.Mixture(Namespace(data="ring", device="cpu"))

    trainer = Trainer(new_game(), Method(torch.optim.SGD, 1, alternating=True), 0.2)
    *_, last = trainer.run(5)
    game, softplus = new_game(), torch.nn.functional.softplus
    generator, critic = game.generator, game.critic
    optimizer_g = torch.optim.SGD(generator.parameters(), 0.2)
    optimizer_c = torch.optim.SGD(critic.parameters(), 0.1)
    average = tm.IterateAverage(optimizer_g, power=10)
    for _ in range(5):
        game.next_batch()
        optimizer_c.zero_grad()
        (softplus(-critic(game.real)) + softplus(critic(generator(game.noise)))).mean().backward()
        optimizer_c.step()
        optimizer_g.zero_grad()
        softplus(-critic(generator(game.noise))).mean().backward()
        optimizer_g.step()
    torch.testing.assert_close(trainer.game.players, game.players)
    with average.applied():
        assert last.values == pytest.approx(game.measure(), 1e-5)


def test_every_method_trains_the_mixture(run, tmp_path, monkeypatch, device):
    monkeypatch.setattr(mixture.Mixture, "measurements", 1)
    monkeypatch.setattr(figures, "save", SAVE)
    rows = run(f"--data grid --evaluations 6 --device {device}", mixture)
    assert list(rows[0])[4:] == ["error", "modes", "quality"]
    assert [row["method"] for row in rows[1::2]] == list(mixture.METHODS)
    assert len({row["error"] for row in rows}) == 1 + len(mixture.METHODS)
    assert all((tmp_path / name).stat().st_size for name in ("grid.pdf", "grid-points.png"))
    assert EventAccumulator(str(tmp_path / "adam")).Reload().Images("0_progress/samples")
