"""The GAN example on pictures as people keep them, and on folders that hold other files."""

import errno
import io
import shutil
import struct
import zipfile
from pathlib import Path, PureWindowsPath
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image, TiffImagePlugin

import gan
import sample_gan
from docs import ROOT
from gan_parts import data, files, limits
from gan_runs import PIXELS, idx_bytes, quick_main, saved

COLOUR = np.stack([PIXELS, PIXELS[::-1], 255 - PIXELS], -1)
SHAPES = (255 * (PIXELS > 127)).astype(np.uint8)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(images, form):
    """Write the images in one of several forms, and return what --data is to be."""
    if form in ("npy", "npz"):
        np.save("set.npy", images)
        np.savez("set.npz", labels=np.eye(10)[np.arange(40) % 10], train=images, test=images[:9])
        return f"set.{form}"
    shutil.os.mkdir("set")
    for index, image in enumerate(images):
        path = f"set/{index:02}.{form}"
        np.save(path, image) if form == "each.npy" else Image.fromarray(image).save(path)
    return "set"


def read(source):
    return data.load(source, 8).pixels.permute(0, 2, 3, 1).squeeze().numpy()


@pytest.mark.parametrize("form", ["png", "npy", "each.npy"])
def test_white_shapes_in_the_alpha_channel_get_a_black_ground(form):
    icons = np.concatenate([np.full_like(COLOUR, 255), SHAPES[..., None]], -1)
    assert np.array_equal(read(stored(icons, form)), SHAPES)


@pytest.mark.parametrize("form", ["png", "npy", "npz"])
def test_masks_of_zeros_and_ones_are_stretched(form):
    assert np.array_equal(read(stored(SHAPES // 255, form)), SHAPES)


@pytest.mark.parametrize("form", ["tif", "npy"])
@pytest.mark.parametrize("mark", [-9999, 3e38])
def test_a_mark_for_missing_data_does_not_set_the_range(form, mark):
    heights = 1000 + PIXELS.astype(np.float32)
    heights[0, 0, 0] = mark
    assert np.abs(read(stored(heights, form))[1:] - PIXELS[1:].astype(int)).max() <= 1


def test_a_fourth_band_is_left_out():
    assert np.array_equal(
        read(stored(np.concatenate([COLOUR, COLOUR[..., :1]], -1), "npy")), COLOUR
    )


@pytest.mark.parametrize("form", ["npy", "npz", "each.npy"])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 3, 1, 2)])
def test_arrays_with_the_channels_first_or_last(form, order):
    assert np.array_equal(read(stored(COLOUR.transpose(order) / 255, form)), COLOUR)


def test_blank_pictures_stop_the_run_and_faint_ones_get_a_warning(capsys):
    with pytest.raises(SystemExit, match="blank"):
        gan.main(["--data", str(stored(200 + PIXELS % 2, "png")), "--out", "run"])
    read(stored(100 + PIXELS % 20, "npy"))
    assert "little contrast" in capsys.readouterr().err


def test_a_folder_named_like_a_built_in_set_and_captions_named_like_idx_files():
    shutil.move(stored(PIXELS, "png"), "MNIST")
    with open("MNIST/picture_idx3.txt", "w") as caption:
        caption.write("a cat")
    assert np.array_equal(read("MNIST"), PIXELS)


@pytest.mark.parametrize("suffix", ["jfif", "tga", "png"])
def test_pictures_beside_their_features_are_the_data(suffix, capsys):
    np.save(Path(stored(COLOUR, suffix), "features.npy"), PIXELS)
    assert read("set").shape == COLOUR.shape and "not the arrays" in capsys.readouterr().err


@pytest.mark.parametrize("form", ["each.npy", "npy"])
def test_previews_beside_arrays_are_not_the_data(form, capsys):
    folder = Path(stored(PIXELS, form)).with_suffix("")
    folder.mkdir(exist_ok=True)
    if form == "npy":
        shutil.move("set.npy", folder)
    for name in "preview.png", "cover.jpg":
        Image.fromarray(COLOUR[0]).save(folder / name)
    assert np.array_equal(read("set"), PIXELS) and "not 2 picture" in capsys.readouterr().err


@pytest.mark.parametrize("packed", [False, True])
def test_thumbnails_and_deleted_files_are_left_out(packed):
    stored(PIXELS, "png")
    for name in "@eaDir/00.png", "#recycle", "a/@Recycle", "$RECYCLE.BIN/S-1-5", "@__thumb":
        Path("set", name).mkdir(parents=True)
        shutil.copy("set/01.png", Path("set", name))
    source = shutil.make_archive("set", "zip", "set") if packed else "set"
    assert np.array_equal(read(source), PIXELS)
    assert len(data.load(source, 8, reading=data.PREVIOUS).pixels) == 45


@pytest.mark.parametrize("kind", [data.listing.PurePath, PureWindowsPath])
@pytest.mark.parametrize("accent", ["\u00e9", "e\u0301"])
def test_files_have_one_order_on_all_systems(kind, accent):
    names = ["B.png", "a/z.png", "a.png", "f.png", f"{accent}.png"]
    with zipfile.ZipFile("set.zip", "w") as archive:
        for name, image in reversed(list(zip(names, PIXELS, strict=False))):
            Image.fromarray(image).save(file := io.BytesIO(), "png")
            archive.writestr(name, file.getvalue())
        archive.extractall("set")
    with mock.patch.object(data.listing, "PurePath", kind):
        assert np.array_equal(read("set.zip"), PIXELS[:5])
    assert np.array_equal(read("set"), PIXELS[:5])


def planar_tiff(bands):
    """Return an uncompressed TIFF with one strip for each band, in the array's dtype."""
    order, count = ">" if bands.dtype.byteorder == ">" else "<", len(bands)
    tags = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"MM" if order == ">" else b"II")
    tags.update({256: 8, 257: 8, 259: 1, 262: 2 if count > 1 else 1, 277: count, 278: 8, 284: 2})
    tags[258], tags[339] = (8 * bands.itemsize,) * count, "uif".index(bands.dtype.kind) + 1
    tags[279] = (bands[0].nbytes,) * count
    tags[273] = tuple(range(0, bands.nbytes, bands[0].nbytes))  # Pillow adds the header's length.
    tags.save(file := io.BytesIO())
    return file.getvalue() + bands.tobytes()


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "u1", "grey <u2", "grey >u2", "grey >f4"])
def test_tiffs_that_are_stored_band_by_band(dtype):
    images, dtype = PIXELS[..., None] if "grey" in dtype else COLOUR, dtype.split()[-1]
    for index, image in enumerate(images):
        levels = image.transpose(2, 0, 1) * (1 if dtype == "u1" else 256.0)
        Path(f"{index:02}.tif").write_bytes(planar_tiff(levels.astype(dtype)))
    assert np.abs(read(".") - images.squeeze().astype(int)).max() <= (dtype == ">f4")


def test_separate_bands_that_use_few_of_their_bits_are_refused():
    for index, image in enumerate(COLOUR):
        Path(f"{index}.tif").write_bytes(planar_tiff(image.transpose(2, 0, 1).astype("<u2") * 4))
    with pytest.raises(data.DataError, match="14 bits"):
        read(".")


def test_a_folder_with_one_archive_stands_for_it():
    shutil.make_archive("download/set", "zip", stored(PIXELS, "png"))
    assert np.array_equal(read("download"), PIXELS)
    shutil.copy("download/set.zip", "download/other.zip")
    with pytest.raises(data.DataError, match="by itself"):
        read("download")


def test_paths_in_a_zip_with_backslashes_and_dots():
    with zipfile.ZipFile("set.zip", "w") as archive:
        for name, image in zip(
            ["..\\a\\0.png", "../a/1.png", "a\\.cache\\2.png"], PIXELS, strict=False
        ):
            Image.fromarray(image).save(file := io.BytesIO(), "png")
            archive.writestr(name, file.getvalue())
    assert np.array_equal(read("set.zip"), PIXELS[:2])


@pytest.mark.parametrize("fault", ["Deflate64", "encrypted", "nested"])
def test_an_archive_that_python_cannot_unpack_names_the_remedy(fault):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("inner.tar" if fault == "nested" else "images-idx3", idx_bytes(PIXELS))
    raw = bytearray(file.getvalue())
    offset, value = {"Deflate64": (10, 9), "encrypted": (8, 1), "nested": (8, 0)}[fault]
    struct.pack_into("<H", raw, raw.rindex(b"PK\x01\x02") + offset, value)
    with open("set.zip", "wb") as target:
        target.write(raw)
    with pytest.raises(data.DataError, match="set.zip.*unpack"):
        read("set.zip")


@pytest.mark.parametrize("form", ["npz", "idx"])
def test_a_file_that_is_too_large_is_refused_from_its_header(form, tmp_path):
    (tmp_path / "images-idx3").write_bytes(idx_bytes(PIXELS))
    with (
        mock.patch.object(limits, "available", lambda: 1000),
        pytest.raises(data.DataError) as stop,
    ):
        read("." if form == "idx" else stored(PIXELS, form))
    assert stop.match(r"(\.npy|idx3) would take .* memory")


def train(*flags):
    quick_main(["--model=mlp", "--evaluations=2", "--device=cpu", "--out=run", *flags])


@pytest.mark.parametrize("reading", [data.RELEASED, data.PREVIOUS])
def test_a_run_on_data_that_an_earlier_release_misread_resumes(reading):
    """One release read these masks as black, and the next still read the deleted one."""
    source, load = stored(SHAPES // 255, "png"), data.load
    Path(source, "#recycle").mkdir()
    shutil.copy("set/00.png", "set/#recycle")
    with mock.patch.object(data, "load", lambda *a, **_: load(*a, reading=reading)):
        train(f"--data={source}")
    with pytest.warns(UserWarning, match="goes on with those images"):
        train("--resume", "--evaluations=4")


def test_resuming_from_another_folder_with_defaults_spelt_out(tmp_path, monkeypatch):
    train(f"--data={stored(PIXELS, 'npy')}")
    (tmp_path / "jobs").mkdir()
    monkeypatch.chdir("jobs")
    train("--resume", "--out=../run", "--evaluations=4", "--width=128", "--size=8")
    assert saved(tmp_path / "run")["evaluations"] == 4
    with pytest.raises(SystemExit, match="--size is 12, but the checkpoint has 8"):
        train("--resume", "--out=../run", "--size=12")


def test_no_earlier_result_and_no_picture_of_the_users_is_lost(tmp_path):
    (tmp_path / "run").mkdir()
    Image.fromarray(PIXELS[0]).save("run/samples.png")
    with pytest.raises(SystemExit, match="samples.png would be overwritten"):
        train(source := f"--data={stored(PIXELS, 'npy')}")
    (tmp_path / "run/samples.png").rename("run/new.png")
    train(source)
    before = {path.read_bytes() for path in (tmp_path / "run").iterdir()}
    train(source, "--seed=1")
    sample_gan.main(["run/generator.pt"])
    assert before <= {path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert np.array_equal(np.array(Image.open("run/real.png"))[2:10, 2:10, 0], PIXELS[0])


def test_a_full_disk_keeps_the_checkpoint(tmp_path):
    train(f"--data={stored(PIXELS, 'npy')}")
    before, full = (tmp_path / "run/checkpoint.pt").read_bytes(), OSError(errno.ENOSPC, "No space")
    with mock.patch("os.fsync", side_effect=full), pytest.raises(SystemExit, match="No space"):
        train("--resume", "--evaluations=4")
    assert (tmp_path / "run/checkpoint.pt").read_bytes() == before
    assert not list(tmp_path.rglob("*partial*"))


def test_sampling_from_a_checkpoint_into_the_format_that_the_suffix_names():
    train(f"--data={stored(PIXELS, 'npy')}", "--model=conv")
    for name in "generator", "checkpoint":
        sample_gan.main([f"run/{name}.pt", "--seed=0", f"--out={name}.jpg"])
    first, second = Image.open("generator.jpg"), Image.open("checkpoint.jpg")
    assert first.format == "JPEG" and np.array_equal(first, second)
    with pytest.raises(SystemExit, match="png"):
        sample_gan.main(["run/generator.pt", "--out=run/checkpoint.pt"])


def test_sampling_from_a_runs_folder():
    Path("run").mkdir()
    with pytest.raises(SystemExit, match="run holds no generator.pt"):
        sample_gan.main(["run"])
    shutil.copy(ROOT / "tests/formats/gan-2.pt", "run/checkpoint.pt")
    sample_gan.main(["run", "--seed=0"])
    sample_gan.main(["run/checkpoint.pt", "--seed=0", "--out=same.png"])
    assert np.array_equal(Image.open("run/new.png"), Image.open("same.png"))
    with pytest.raises(SystemExit, match="lower --count"):
        sample_gan.main(["run", f"--count={10**12}"])


@pytest.mark.parametrize("version", [1, 2])
def test_sampling_from_a_released_checkpoint(version):
    generator = files.load_generator(ROOT / f"tests/formats/gan-{version}.pt")
    assert generator(torch.randn(2, 32)).shape == (2, 1, 8, 8)
