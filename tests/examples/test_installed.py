"""The examples run from a built wheel, outside the checkout."""

import os
import shlex
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from docs import ROOT
from extras import require
from gan_runs import PIXELS

pytestmark = pytest.mark.xdist_group("wheel")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder with the sdist, the wheel that was built from it, and that wheel unpacked."""
    folder = tmp_path_factory.mktemp("built")

    def skipped(parent, names):
        outputs = ["build", "data", "runs", "site"] if Path(parent) == ROOT else []
        return shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", *outputs)(parent, names)

    shutil.copytree(ROOT, folder / "source", ignore=skipped)
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder / "dist"]
    subprocess.run(command, cwd=folder / "source", check=True, capture_output=True)
    shutil.rmtree(folder / "source")
    with zipfile.ZipFile(next(folder.glob("dist/*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder


@pytest.fixture
def run(built, tmp_path):
    def python(*arguments):
        # The log's encoding lacks the letters of one file's name.
        settings = {"PYTHONPATH": str(built / "site"), "PYTHONIOENCODING": "ascii"}
        options = {"cwd": tmp_path, "env": os.environ | settings, "text": True}
        return subprocess.run([sys.executable, *arguments], capture_output=True, **options)

    return python


def test_gan_runs_and_the_command_that_it_prints_can_be_pasted(run, tmp_path):
    np.save(tmp_path / "絵.npy", PIXELS / 255)
    trained = run("-m", "torch_minmax", "gan", "--data=絵.npy", "--evaluations=2", "--model=mlp")
    assert trained.returncode == 0, trained.stderr
    (line,) = (line for line in trained.stdout.splitlines() if line.startswith("More:"))
    _, _, *command = shlex.split(line)
    assert command[:3] == ["-m", "torch_minmax", "sample_gan"] and run(*command).returncode == 0
    assert (tmp_path / "runs/gan/new.png").exists()


@pytest.mark.parametrize("program, name", [("bilinear", "bilinear"), ("mixture", "ring")])
def test_a_comparison_runs(run, tmp_path, program, name):
    done = run("-m", "torch_minmax", program, "--methods=ogaprox", "--evaluations=2")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / f"runs/{name}/{name}.png").exists()


def test_copy_examples_copies_all_of_them_and_overwrites_no_edit(run, tmp_path):
    def scripts(folder):
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.py")}

    assert run("-m", "torch_minmax", "copy-examples", "mine").returncode == 0
    assert scripts(tmp_path / "mine") == scripts(ROOT / "examples")
    (tmp_path / "mine/gan.py").write_text("edited")
    assert "would be overwritten" in run("-m", "torch_minmax", "copy-examples", "mine").stderr
    assert (tmp_path / "mine/gan.py").read_text() == "edited"


def test_the_sdist_has_no_tests_that_could_not_run(built):
    with tarfile.open(next(built.glob("dist/*.tar.gz"))) as sdist:
        folders = {name.split("/")[1] for name in sdist.getnames() if "/" in name}
    assert "examples" in folders and "tests" not in folders


def test_a_missing_package_is_named_as_pip_knows_it(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(SystemExit, match=r'pip install pillow tqdm, or pip install "\.\[examples'):
        require("PIL", "tqdm")


def test_twine_accepts_the_metadata(built, run):
    checked = run("-m", "twine", "check", "--strict", *built.glob("dist/*"))
    assert checked.returncode == 0, checked.stdout
