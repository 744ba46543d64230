"""Study folders, and single files that are easily misread."""

import shutil
import struct
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.helpers import HARD, files, shaded

PICTURES = HARD / "pictures"


def voxels(name):
    return np.asarray(nibabel.load(name).dataobj)


def test_label_maps_and_sidecars_are_copied(torchbh):
    code, _, notes = torchbh(f"correct {PICTURES}/head/scans -o out")
    given, written = files(PICTURES / "head/scans"), files(Path("out"))
    assert code == 0 and any("t1_dseg" in note and "labels" in note for note in notes)
    assert {name for name in given if written[name] == given[name]} == {"t1.json", "t1_dseg.nii.gz"}


def test_a_volume_that_says_it_holds_labels_is_unchanged(torchbh):
    code, _, (note,) = torchbh(f"correct {PICTURES}/labels.nii.gz -o out.nii")
    assert code == 0 and "labels" in note
    assert (voxels("out.nii") == voxels(PICTURES / "labels.nii.gz")).all()


@pytest.mark.slow
def test_a_mask_is_placed_by_its_affine(torchbh):
    line = f"correct {PICTURES}/head/scans/t1.nii.gz --mask"
    for name in ("mask", "mask-flipped"):
        assert torchbh(f"{line} {PICTURES}/head/{name}.nii.gz -o {name}.nii")[0] == 0
    assert (voxels("mask.nii") == voxels("mask-flipped.nii")).all()
    mask = nibabel.load(PICTURES / "head/mask.nii.gz")
    nibabel.Nifti1Image(mask.dataobj, mask.affine @ np.diag([1.5, 1, 1, 1])).to_filename("far.nii")
    code, _, (error,) = torchbh(f"{line} far.nii -o out.nii")
    assert code == 1 and "grid" in error


def test_other_formats_are_refused_by_name(torchbh):
    Path("in/store.zarr/0").mkdir(parents=True)
    Path("in/store.zarr/.zattrs").write_text("{}")
    Path("in/sky.fits").write_bytes(b"SIMPLE  =                    T".ljust(2880))
    shutil.copy(PICTURES / "slice.dcm", "in")
    nibabel.Nifti1Pair(np.ones((4, 4, 4), "f"), np.eye(4)).to_filename("in/pair.img")
    code, _, errors = torchbh("correct in -o out")
    assert code == 1 and not files(Path("out"))
    for words in ("DICOM dcm2niix", "FITS Fiji", "OME-Zarr bfconvert", "pair nib-convert"):
        assert any(all(word in error for word in words.split()) for error in errors)


def bmp_rows(name):
    """The stored bytes of an uncompressed BMP, row by row."""
    data = Path(name).read_bytes()
    (start,), (width, height, _, bits) = (
        struct.unpack("<I", data[10:14]),
        struct.unpack("<iiHH", data[18:30]),
    )
    return np.frombuffer(data[start:], "u1").reshape(abs(height), -1)[:, : width * bits // 8]


def test_a_palette_of_black_and_white_in_8_bits_keeps_its_pixels(torchbh):
    assert torchbh(f"correct {PICTURES}/two8.bmp -o out.png")[0] == 0
    white = bmp_rows(PICTURES / "two8.bmp")[::-1] == 1
    assert white.sum() == 1600
    assert (np.asarray(Image.open("out.png").convert("L")) == 255 * white).all()


def test_alpha_in_16_bits_is_kept(torchbh):
    assert torchbh(f"correct {PICTURES}/a1555.bmp -o out.bmp")[0] == 0
    opaque = bmp_rows(PICTURES / "a1555.bmp")[::-1, 1::2] >> 7
    assert 0 < opaque.mean() < 1
    assert (np.asarray(Image.open("out.bmp").getchannel("A")) == 255 * opaque).all()


def test_imagejs_signed_values_are_corrected(torchbh):
    assert torchbh(f"correct {PICTURES}/ij.tif -o out.tif")[0] == 0
    values = tifffile.imread("out.tif") - 32768.0
    np.testing.assert_allclose([values[:, :4].mean(), values[:, -4:].mean()], 750, rtol=0.05)


@pytest.mark.parametrize("name", ["bf.tif", "sub.tif", "slice.tif"])
def test_valid_tiffs_are_corrected(torchbh, name):
    description = "ImageJ=1.54f\nimages=20\nslices=20\nloop=false\n"
    grey = (200 * shaded(channels=1)[..., 0]).astype("u1")
    tifffile.imwrite("slice.tif", grey, description=description, metadata=None)
    source = Path(name) if name == "slice.tif" else PICTURES / name
    assert torchbh(f"correct {source} -o out.tif")[0] == 0
    before, after = (np.asarray(Image.open(v).convert("L"), float) for v in (source, "out.tif"))
    assert np.median(after, 0).std() < 0.8 * np.median(before, 0).std()


def test_a_failed_write_names_the_output(torchbh):
    Image.fromarray((255 * shaded()).astype("u1")).save("in.png")
    Path("file").touch()
    code, _, (error,) = torchbh("correct in.png -o file/out.png")
    assert code == 1 and "file/out.png" in error
