"""The GAN example's data loading, losses and metric."""

import gzip
import shutil
import zlib

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from scipy.linalg import sqrtm

from gan_parts import data, files, losses, metric, models
from gan_parts.batches import Batch
from gan_parts.recipe import Recipe
from gan_runs import PIXELS, idx_bytes

LABELS = np.arange(40, dtype=np.uint8) % 3


@pytest.mark.parametrize("suffix, pack", [("", bytes), (".gz", gzip.compress), (".gz", bytes)])
def test_idx_files_with_the_training_set_preferred(tmp_path, suffix, pack):
    for name, array in [
        ("t10k-images-idx3", PIXELS[:5]),
        ("train-images-idx3", PIXELS),
        ("train-labels-idx1", LABELS),
    ]:
        (tmp_path / f"{name}-ubyte{suffix}").write_bytes(pack(idx_bytes(array)))
    images = data.load(str(tmp_path))
    assert np.array_equal(images.pixels[:, 0], PIXELS) and np.array_equal(images.labels, LABELS)
    assert data.load(str(tmp_path), 12).pixels.shape == (40, 1, 12, 12)


@pytest.mark.parametrize(
    "name, contents",
    [
        ("images-idx3", idx_bytes(PIXELS)[:-1]),
        ("images-idx3", gzip.compress(idx_bytes(PIXELS))[:-20]),
        ("images-idx3", b""),
        ("labels-idx1", idx_bytes(LABELS[:7])),
    ],
    ids=["short", "short gzip", "empty", "too few labels"],
)
def test_a_broken_idx_file_is_named(tmp_path, name, contents):
    (tmp_path / "images-idx3").write_bytes(idx_bytes(PIXELS))
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(data.DataError, match=name):
        data.load(str(tmp_path))


def test_a_folder_of_mixed_images(tmp_path, capsys):
    (tmp_path / "deep/er").mkdir(parents=True)
    pictures = {
        "a.PNG": (Image.new("L", (9, 40), 100), (100, 100, 100)),
        "b.png": (Image.new("RGBA", (50, 20), (9, 9, 9, 0)), (255, 255, 255)),
        "c.png": (Image.fromarray(np.full((9, 9), 0x4000, np.uint16)), (64, 64, 64)),
        "deep/d.JPG": (Image.new("CMYK", (33, 33), (0, 255, 255, 0)), (255, 0, 0)),
        "deep/er/e.gif": (Image.new("RGB", (8, 8), "blue").convert("P"), (0, 0, 255)),
    }
    for name, (picture, _) in pictures.items():
        picture.save(tmp_path / name)
    for clutter in "notes.txt", "._a.PNG":
        (tmp_path / clutter).write_text("not an image")
    images = data.load(str(tmp_path))
    assert images.pixels.shape == (5, 3, 32, 32) and images.labels is None
    np.testing.assert_allclose(images.pixels[..., 5, 5], [c for _, c in pictures.values()], atol=2)

    (tmp_path / "deep/cut.jpg").write_bytes((tmp_path / "deep/d.JPG").read_bytes()[:200])
    assert torch.equal(data.load(str(tmp_path)).pixels, images.pixels)
    printed = capsys.readouterr()
    assert "cut.jpg" in printed.err and "Read 5 images, skipped 3 files" in printed.out


def test_a_zip_reads_as_its_folder_by_contents_and_without_our_own_pictures(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name, pixels in zip(["a.jfif", "b", "c.tga"], PIXELS, strict=False):
        Image.fromarray(pixels).save(folder / name, "tga" if "tga" in name else "png")
    files.save_picture(folder / "renamed.png", torch.rand(3, 8, 8))
    for source in folder, shutil.make_archive(tmp_path / "all", "zip", folder):
        assert np.array_equal(data.load(str(source), 8).pixels[:, 0], PIXELS[:3])


@pytest.mark.parametrize(
    "array", [PIXELS, PIXELS[..., None] / 255, PIXELS / 127.5 - 1, PIXELS.astype(">i4")]
)
def test_arrays_in_the_usual_ranges(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert np.array_equal(data.load(str(tmp_path / "a.npy")).pixels[:, 0], PIXELS)


@pytest.mark.parametrize(
    "array, size, message",
    [
        (np.zeros((4, 6, 8, 8)), None, "1 to 4 channels"),
        (np.full((4, 8, 8), np.nan), None, "NaN"),
        (PIXELS, 400_000, "GiB"),
    ],
)
def test_arrays_that_cannot_be_used(tmp_path, array, size, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(data.DataError, match=message):
        data.load(str(tmp_path / "a.npy"), size)


@pytest.mark.parametrize("size", [8, 12, 20, 28, 36, 64, 100, 128])
def test_the_photo_model_takes_every_size(size):
    generator, discriminator = models.photo((3, size, size), 4)
    images = generator(torch.randn(2, 32))
    assert images.shape == (2, 3, size, size) and len(discriminator(images)) == 2


def test_photos_are_turned_upright_and_grey_stays_one_channel(tmp_path):
    picture, exif = Image.new("L", (32, 32)), Image.Exif()
    picture.paste(255, (0, 0, 32, 16))
    picture.save(tmp_path / "a.png")
    exif[0x0112] = 3  # upside down
    picture.rotate(180).save(tmp_path / "b.png", exif=exif)
    first, second = data.load(str(tmp_path)).pixels
    assert first.shape == (1, 32, 32) and torch.equal(first, second)


def test_missing_and_empty_folders(tmp_path):
    with pytest.raises(data.DataError, match="is not a folder"):
        data.load(str(tmp_path / "nowhere"))
    with pytest.raises(data.DataError, match="no image"):
        data.load(str(tmp_path))


def test_torchvision_sets(tmp_path, monkeypatch):
    """MNIST's real loader on files that are already there; CIFAR-10's layout through a stand-in."""
    for name, folder in ("mnist", "MNIST"), ("fashion-mnist", "FashionMNIST"):
        (raw := tmp_path / folder / "raw").mkdir(parents=True)
        for part in "train", "t10k":
            (raw / f"{part}-images-idx3-ubyte").write_bytes(idx_bytes(PIXELS))
            (raw / f"{part}-labels-idx1-ubyte").write_bytes(idx_bytes(LABELS))
        assert np.array_equal(data.load(name, downloads=tmp_path).pixels[:, 0], PIXELS)

    class Colour:
        def __init__(self, root, download):
            self.data, self.targets = np.stack([PIXELS, PIXELS * 0, PIXELS], -1), LABELS.tolist()

    def offline(root, download):
        raise OSError("no route")

    monkeypatch.setattr(torchvision.datasets, "CIFAR10", Colour)
    assert np.array_equal(data.load("cifar10").pixels[:, 2], PIXELS)
    monkeypatch.setattr(torchvision.datasets, "CIFAR10", offline)
    with pytest.raises(data.DataError, match="could not download cifar10"):
        data.load("CIFAR-10")


def test_the_default_digits():
    pixels, labels = data.load("digits")
    assert pixels.shape == (5000, 1, 28, 28) and pixels.max() == 255
    assert labels.bincount().tolist() == [500] * 10


def test_frechet_distance_against_scipys_matrix_root():
    first, second = torch.randn(2, 200, 5, dtype=torch.float64) @ torch.randn(2, 5, 5).double()
    one, two = np.cov(first.T.numpy()), np.cov(second.T.numpy())
    shift = (first.mean(0) - second.mean(0)).square().sum().item()
    expected = shift + np.trace(one + two - 2 * sqrtm(one @ two).real)
    assert metric.frechet_distance(first, second) == pytest.approx(expected)


def test_gradient_penalty_of_a_linear_critic():
    critic = torch.nn.Linear(2, 1)
    critic.weight.data = torch.tensor([[3.0, 4.0]])
    assert losses.gradient_penalty(critic, *torch.randn(2, 7, 2), torch.Generator()) == 10 * 4**2


@pytest.mark.parametrize(
    "dtype, low, high, suffix",
    [
        (np.uint16, 0, 1023, "png"),
        (np.uint16, 0, 4095, "tif"),
        (np.uint16, 0, 65535, "png"),
        (np.int32, -1000, 3000, "tif"),
        (np.float32, 0, 1, "tif"),
        (np.float32, -1, 1, "tif"),
    ],
)
def test_deep_images_keep_their_contrast_and_their_order(tmp_path, dtype, low, high, suffix):
    ramp = np.tile(np.linspace(0, 1, 32), (32, 1))
    for name, share in ("bright", 1), ("dark", 0.5):
        values = (low + (high - low) * share * ramp).astype(dtype)
        Image.fromarray(values).save(tmp_path / f"{name}.{suffix}")
    pixels = data.load(str(tmp_path)).pixels[:, 0] / 255
    np.testing.assert_allclose(pixels, [ramp, ramp / 2], atol=0.01)


def test_an_image_with_nan_is_named(tmp_path, capsys):
    Image.fromarray(np.full((8, 8), np.nan, np.float32)).save(tmp_path / "hole.tif")
    with pytest.raises(data.DataError, match="no image"):
        data.load(str(tmp_path))
    assert "hole.tif (it holds NaN" in capsys.readouterr().err


def test_linked_folders_are_read_once(tmp_path):
    for folder, grey in ("root/own", 10), ("elsewhere", 20):
        (tmp_path / folder).mkdir(parents=True)
        Image.new("L", (8, 8), grey).save(tmp_path / folder / "a.png")
    links = {"again": "root/own", "x": "elsewhere", "y": "elsewhere", "own/loop": "root"}
    for name, target in links.items():
        (tmp_path / "root" / name).symlink_to(tmp_path / target)
    assert data.load(str(tmp_path / "root")).pixels[:, 0, 0, 0].tolist() == [10, 20]


def test_the_distance_minds_speckle_far_more_than_a_change_of_sample(monkeypatch):
    monkeypatch.setattr(metric, "TRAINING_STEPS", 150)
    monkeypatch.setattr(metric, "SAMPLES", 1000)
    images = data.load("digits")
    score, clean = metric.Frechet(images, torch.device("cpu")), data.as_float(images.pixels[::5])
    speckled = clean.masked_fill(torch.rand(clean.shape) < 0.02, 1.0)
    before, after = score.of_images([clean]), score.of_images([speckled])
    assert after["distance"] / before["distance"] > 3 * after["frechet"] / before["frechet"] > 3


def test_shifts_move_each_image_by_at_most_the_reach():
    dots = torch.zeros(2, 1, 8, 8)
    dots[..., 4, 4] = 1
    batch = Batch(Recipe(shift=2, cutout=0, batch_size=200), dots, 0, (0, 1), torch.device("cpu"))
    places = {tuple(place) for place in batch.real.nonzero()[:, 2:].tolist()}
    assert places == {(row, column) for row in range(2, 7) for column in range(2, 7)}


def test_cutouts_hide_one_square_of_real_and_fake_images_alike():
    white = torch.ones(200, 3, 8, 8)
    batch = Batch(Recipe(cutout=0.5, batch_size=200), white, 0, (0, 1), torch.device("cpu"))
    assert torch.equal(batch.augmented(white), batch.real)
    hidden = (batch.real == 0).all(1)
    heights, widths = hidden.any(2).sum(1), hidden.any(1).sum(1)
    assert set(heights.tolist()) == set(widths.tolist()) == {2, 3, 4}  # less at an edge
    assert torch.equal(hidden.sum((1, 2)), heights * widths) and hidden.any(0).all()


def test_sampling_does_not_use_the_statistics_of_other_weights():
    generator, _ = models.conv((1, 8, 8))
    generator[0].weight.data *= 10
    noise = torch.randn(2000, models.NOISE_SIZE)
    as_trained = generator(noise)
    assert (generator.eval()(noise) - as_trained).abs().mean() > 0.1
    assert (models.for_sampling(generator)(noise) - as_trained).abs().mean() < 0.03


def test_a_run_from_before_links_and_deep_images_were_read_keeps_its_data(tmp_path):
    for folder in "root", "elsewhere":
        (tmp_path / folder).mkdir()
        for level in 1024, 4095:
            image = Image.fromarray(np.full((8, 8), level, np.uint16))
            image.save(tmp_path / folder / f"{level}.png")
    (tmp_path / "root/link").symlink_to(tmp_path / "elsewhere")
    high_bytes = bytes([4] * 64 + [15] * 64)
    with pytest.warns(UserWarning, match="start a new run"):
        images = data.load_again(str(tmp_path / "root"), 8, zlib.crc32(high_bytes))
    assert images.pixels.numpy().tobytes() == high_bytes
    with pytest.raises(data.DataError, match="other images"):
        data.load_again(str(tmp_path / "root"), 8, zlib.crc32(high_bytes[1:]))
