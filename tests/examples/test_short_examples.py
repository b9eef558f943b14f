"""The examples that need no files."""

import re

import numpy as np
import pytest
import torch

import constrained
import fair_classifier
import instrumental_variables
import learn_game
import matrix_game
import minimal_gan
import multi_kernel_svm
import noisy_labels
from support.papers import bot_fairness


def numbers(pattern, capsys):
    return [float(value) for value in re.findall(pattern, capsys.readouterr().out)]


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


def test_minimal_gan(tmp_path):
    minimal_gan.main(3, tmp_path)
    assert (tmp_path / "samples.png").exists() and list(tmp_path.glob("events.*"))
    assert all(value.isfinite().all() for value in torch.load(tmp_path / "generator.pt").values())


def test_instrumental_variables(tmp_path, capsys):
    instrumental_variables.main(["--evaluations", "600", "--out", str(tmp_path)])
    confounded, _, _, optimistic, _ = numbers(r"error (\S+)", capsys)
    assert optimistic < confounded / 2 and (tmp_path / "abs.png").exists()


def test_constrained_example(tmp_path, capsys):
    constrained.main(["--out", str(tmp_path)])
    least, most, _, _ = numbers(r"(\d+\.\d) (?:to|%)", capsys)
    assert 4 < least <= most < 6
    assert (tmp_path / "constrained.png").exists() and len(list(tmp_path.glob("*/events.*"))) == 2


def test_learn_game_example(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(learn_game, "OBSERVATIONS", 2000)
    learn_game.main(25, tmp_path)
    first, last = numbers(r" (\d\.\d\d)\b", capsys)
    assert last < first / 2 and (tmp_path / "learn_game.png").exists()


def test_noisy_labels_example(tmp_path, capsys):
    noisy_labels.main(["--out", str(tmp_path)])
    plain, sharpness_aware, tuned = np.reshape(numbers(r"(\d+\.\d) %", capsys), (3, 2))
    for accuracy, labels_fitted in sharpness_aware, tuned:
        assert accuracy > plain[0] + 5 and labels_fitted < 65 < plain[1]
    assert (tmp_path / "noisy_labels.png").exists()
