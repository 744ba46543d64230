from torchbh.files.frame import Array  # noqa: F401
from torchbh.files.frame import Frame as Page  # noqa: F401
