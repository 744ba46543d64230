"""Formats that are not read, recognised so that a refusal can name them and a way to convert."""

from pathlib import Path

_ZARR = "an OME-Zarr store is not supported; convert it to OME-TIFF with bfconvert or raw2ometiff"
_PAIR = (
    "a NIfTI or Analyze pair (.hdr and .img) is not supported; join it with "
    "`nib-convert NAME.img NAME.nii.gz`"
)
_DICOM = "DICOM is not supported; convert it to NIfTI with dcm2niix"
_FITS = "FITS is not supported; save it as a TIFF with Fiji, or with astropy and tifffile"
PDF = "a PDF is not read; get its pictures out with `pdfimages -all NAME.pdf NAME`, from Poppler"
_HEADER_SIZES = [size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")]


def is_store(folder: Path) -> bool:
    marks = (".zattrs", ".zgroup", ".zarray", "zarr.json")
    return any((folder / mark).is_file() for mark in marks)


def refusal(path: Path) -> str | None:
    """Why it is not read, if it is one of them."""
    if path.is_dir():
        return _ZARR if is_store(path) else None
    with path.open("rb") as file:
        start = file.read(348)
    if start[128:132] == b"DICM":
        return _DICOM
    if start.startswith(b"%PDF-"):
        return PDF
    if start.startswith(b"SIMPLE  ="):
        return _FITS
    name = path.name.lower().removesuffix(".gz")
    if name.endswith(".hdr") and start[:4] in _HEADER_SIZES:
        return _PAIR
    header = path.with_name(path.name[: len(name) - 3] + "hdr")
    return _PAIR if name.endswith(".img") and header.is_file() else None
