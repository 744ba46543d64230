"""What the names of files say: an instrument's channels and thumbnails, and sidecars."""

import re
from pathlib import Path

_GUID = r"[0-9A-Fa-f]{8}-[0-9A-Fa-f]{4}-"
_CHANNELS = (
    r"T\d{4}F\d{3}L\d\dA\d\dZ\d{2,3}(C\d\d)",  # Yokogawa
    r"W\d+F\d+T\d+Z\d+(C\d+)",  # Yokogawa's CQ1 and CV1000
    r"r\d\dc\d\df\d+p\d+-(ch\d+)",  # Opera, Operetta
    r"[A-Z]\d\df\d{2,3}([do]\d)(?![0-9A-Za-z])",  # Cellomics
    r"_(ch\d\d)(?![0-9A-Za-z])",  # Leica
    rf"_(w\d)(?:{_GUID}|(?:[3-7]\d\d)?(?!\d))",  # ImageXpress, MetaMorph; perhaps a laser
)
_THUMBNAIL = re.compile(rf"_thumb(?:_?{_GUID}|[._])", re.IGNORECASE)
_BESIDE = (".json", ".bval", ".bvec", ".tsv", ".xml")  # under the name of a picture
_INDEX = re.compile(
    r".*\.(htd|nd|mlf|mrf|mes|wpi|wpp|xdce|xlif|xlef|xlcf)|index.*\.xml|.*_properties\.xml"
    r"|tileconfiguration.*\.txt|.*metadata\.txt|measurement.*\.xml",
    re.IGNORECASE,
)


def channel(name: str) -> re.Match[str] | None:
    """Its first group is the channel, if an instrument is known to write such names."""
    return next((found[-1] for rule in _CHANNELS if (found := [*re.finditer(rule, name)])), None)


def is_thumbnail(name: str) -> bool:
    return _THUMBNAIL.search(name) is not None


def sidecars(picture: Path, stem: str) -> list[Path]:
    """The files that describe this one picture."""
    return [path for end in _BESIDE if (path := picture.with_name(stem + end)).is_file()]


def describes_a_set(name: str, *, volumes: bool) -> bool:
    """An instrument's index; or, among NIfTI volumes, a file that BIDS lets many of them share."""
    return bool(_INDEX.fullmatch(name)) or (volumes and name.endswith(_BESIDE[:4]))
