"""The examples that need no files."""

import re
import sys

import numpy as np
import pytest

import bilinear
import fair_classifier
import matrix_game
import multi_kernel_svm
from support.papers import bot_fairness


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
