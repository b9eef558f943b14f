"""scripts/reproduce.py and its reader of the UCI files."""

import re

import numpy as np
import pytest
import torch

import reproduce
import torch_minmax as tm
from cases import assert_near
from oracles import game_solution
from support.papers import common, uci
from torch_minmax import prox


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


@pytest.mark.parametrize("name", uci.LAYOUTS)
@pytest.mark.parametrize("separator", [";", "\t", " "])
def test_uci_files_as_spreadsheets_save_them(uci_folder, name, separator):
    layout = uci.LAYOUTS[name]
    features, labels = uci.read(uci_folder, name)
    lines = ["Measurements, part 2", "", "exported on day 1", "a;b;class"]
    for *cells, label in (re.split("[ ,]", line) for line in made_up_lines(name)):
        cells[2] = f"\N{MINUS SIGN}{cells[2]},5"
        lines.append(separator.join([*cells, label]))
    (uci_folder / layout.file).write_text("\n".join(lines), encoding="utf-8")
    features[:, 2 - layout.leading_ids] = -features[:, 2 - layout.leading_ids] - 0.5
    assert_near(uci.read(uci_folder, name), [features, labels], 0)


@pytest.mark.parametrize("missing", ["?", "", " ", "n/a", "NaN", "#N/A", "NA"])
def test_a_uci_row_with_a_missing_value_is_left_out(uci_folder, missing):
    features, labels = uci.read(uci_folder, "Breast cancer")
    rows = [line.split(",") for line in made_up_lines("Breast cancer")]
    rows[0][6] = missing
    (uci_folder / uci.LAYOUTS["Breast cancer"].file).write_text("\n".join(map(",".join, rows)))
    assert_near(uci.read(uci_folder, "Breast cancer"), [features[1:], labels[1:]], 0)
