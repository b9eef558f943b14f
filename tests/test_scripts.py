"""The short examples, and the parts of the scripts that their results rest on."""

import re
import sys

import numpy as np
import pytest
import torch

import bench_convergence
import bilinear
import fair_classifier
import matrix_game
import multi_kernel_svm
import reproduce
import torch_minmax as tm
from cases import assert_near
from convergence_bench import baselines
from convergence_bench.problems import FAMILIES
from gan_bench.search import TUNED, applies
from gan_bench.tasks import stacked
from gan_parts import options
from gan_parts.models import perceptron
from oracles import game_solution
from papers import bot_fairness, common, uci
from torch_minmax import prox


def numbers(pattern, capsys):
    return [float(value) for value in re.findall(pattern, capsys.readouterr().out)]


@pytest.mark.filterwarnings("ignore:the run is diverging")
def test_bilinear_example(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["bilinear.py", "--out", str(tmp_path)])
    bilinear.main()
    gda, *ours = numbers(r"ends (\S+)", capsys)
    assert gda > 100 and max(ours) < 0.1
    assert (tmp_path / "bilinear.png").exists() and len(list(tmp_path.glob("*/events.*"))) == 4


def test_matrix_game_example(capsys):
    matrix_game.main()
    gaps = numbers(r"gap (\S+)", capsys)
    assert len(gaps) == 3 and max(gaps) < 1e-3


def test_multi_kernel_svm_example(capsys):
    multi_kernel_svm.main()
    assert numbers(r"accuracy (\S+)%", capsys)[-1] > 93


def test_fair_classifier_example_and_its_lp(capsys, monkeypatch):
    models, train = [], fair_classifier.FairClassifier.train
    monkeypatch.setattr(
        fair_classifier.FairClassifier, "train", lambda m, k: models.append(m) or train(m, k)
    )
    fair_classifier.main()
    plain, fair = np.reshape(numbers(r"\d\.\d{4}", capsys), (2, 3)).max(1)
    assert plain > fair == pytest.approx(bot_fairness.least_worst_loss(models[0]), abs=1e-3)


@pytest.mark.parametrize(
    "method, options",
    [
        (tm.ExtraGradient, {"prox": prox.Simplex()}),
        (tm.ExtraGradient, {"prox": prox.EntropicSimplex(), "lr": 1.0}),
        (tm.OptimisticGDA, {"prox": prox.Simplex()}),
        (tm.OptimisticMWU, {"lr": 0.7}),
        (tm.ClairvoyantEG, {"prox": prox.EntropicSimplex(), "lr": 1.0, "inner_steps": 3}),
    ],
)
def test_matrix_games_agree_with_the_lp(method, options):
    game = torch.tensor([[0.0, 1, -1, 0.2], [-1, 0.2, 1, -0.5], [1, -1, 0.3, -0.4]]).double()
    starts = (torch.full((count,), 1 / count).double() for count in game.shape)
    optimizer = method(common.players(*starts), **{"lr": 0.3, **options})
    last = common.path(optimizer, lambda x, y: x @ game @ y, 400)[-1]
    assert_near([last], [torch.cat(game_solution(game))], 1e-5)


@pytest.mark.parametrize("family", ["ridge regression", "multi-kernel SVM", "Lagrangian"])
@pytest.mark.parametrize("method", baselines.METHODS)
def test_the_benchmarks_baselines_are_the_packages_optimizers(family, method):
    problem = FAMILIES[family](np.random.default_rng(0), 0.2)
    flat = baselines.Flat(problem)
    rates = np.array([0.1, 0.3]) / flat.lipschitz()
    calls, _, zs, _ = next(step for step in baselines.race(method, flat, rates) if step[0] > 20)
    optimizer, closure = bench_convergence.package_optimizer(method, problem, rates[1])
    for _ in range(calls - 1):  # the last call only measures the residual
        closure()
        optimizer.step()
    assert_near([torch.cat([group["params"][0] for group in optimizer.param_groups])], [zs[1]])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_benchmarks_fields_are_monotone_gradients(family):
    rng = np.random.default_rng(0)
    problem = FAMILIES[family](rng, 0.2)
    flat = baselines.Flat(problem)
    z, w = flat.project(flat.start + rng.normal(size=(2, len(flat.start))))
    assert (flat.field(z) - flat.field(w)) @ (z - w) >= -1e-9
    # A gradient's Jacobian is symmetric.
    signs, (u, v) = np.sign(len(problem.x0) - 0.5 - np.arange(len(z))), rng.normal(size=(2, len(z)))
    along_u, along_v = (
        signs * (flat.field(z + 1e-6 * d) - flat.field(z - 1e-6 * d)) for d in (u, v)
    )
    assert along_u @ v == pytest.approx(along_v @ u, rel=1e-5)


def test_stacked_networks_are_separate_networks():
    networks, rows = [perceptron(3, 4, 2) for _ in range(3)], torch.randn(12, 3)
    expected = [networks[index % 3](row) for index, row in enumerate(rows)]
    assert_near(stacked(networks)(rows), expected, 1e-6)


@pytest.mark.parametrize("family", ["Adam, alternating", "OptimisticAdam + Lookahead", "ExtraAdam"])
def test_the_gan_examples_defaults_are_the_benchmarks_settings(family):
    defaults = options.settings({"method": TUNED[family].method}, None)
    assert defaults["lookahead"] == TUNED[family].lookahead
    for name, value in vars(TUNED[family]).items():
        assert defaults[name] == value or not applies(name, TUNED[family]), name


def made_up_lines(name):
    """A file in the layout of a UCI data set."""
    layout, rng = uci.LAYOUTS[name], np.random.default_rng(0)
    values = rng.integers(30, 80, (layout.rows, layout.columns - 1))
    values[:, 1] %= 2
    separator = " " if name == "Heart disease" else ","
    return [separator.join([*map(str, row), layout.classes[row[2] % 2]]) for row in values]


@pytest.fixture
def uci_folder(tmp_path):
    for name, layout in uci.LAYOUTS.items():
        (tmp_path / layout.file).write_text("\n".join(made_up_lines(name)))
    return tmp_path


@pytest.mark.parametrize("name", uci.LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("header", [[], ["age sex,é,class"]])
def test_uci_files_as_editors_save_them(uci_folder, name, encoding, header):
    lines, layout = made_up_lines(name), uci.LAYOUTS[name]
    text = "\r\n".join([*header, *lines, "", " ", ""])
    (uci_folder / layout.file).write_bytes(text.encode(encoding))
    features, labels = uci.read(uci_folder, name)
    *first, label = re.split("[ ,]", lines[0])
    assert features[0].tolist() == [float(cell) for cell in first[layout.leading_ids :]]
    assert (len(labels), labels[0]) == (layout.rows, -1 if label == layout.classes[0] else 1)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda lines: lines[:-1], "heart.dat has 269 rows"),
        (lambda lines: [lines[0], "1 2 1", *lines[2:]], "heart.dat, line 2: expected 14"),
        (lambda lines: ["x" + lines[0], *lines[1:]], "heart.dat, line 1"),
        (lambda lines: [lines[0] + "7", *lines[1:]], "heart.dat, line 1: the label"),
        (None, "cannot read .*heart.dat"),
    ],
)
def test_a_bad_uci_file_is_named_before_anything_runs(uci_folder, spoil, message):
    (uci_folder / "heart.dat").unlink()
    if spoil:
        (uci_folder / "heart.dat").write_text("\n".join(spoil(made_up_lines("Heart disease"))))
    with pytest.raises(SystemExit, match=message):
        reproduce.main(["--uci", str(uci_folder), "--out", str(uci_folder / "out")])
    assert not (uci_folder / "out").exists()


@pytest.mark.parametrize("name", sorted(reproduce.EXPERIMENTS.keys() - {"table-1", "table-2"}))
def test_each_experiment_runs(name, uci_folder):
    try:
        reproduce.main(
            [name, "--uci", str(uci_folder), "--out", str(uci_folder), "--effort", "0.003"]
        )
    finally:
        torch.set_default_dtype(torch.float32)
    assert re.search(r"\d\.\d", (uci_folder / f"{name}.md").read_text(encoding="utf-8"))
    assert name.startswith("table") or (uci_folder / f"{name}.png").exists()
