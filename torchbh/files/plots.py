"""A picture of what `recover` found."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from torch import Tensor

from torchbh.plumbing.atomic import replacing
from torchbh.solution import Recovery

MOST = 4  # problems in one picture; those that are not trusted come first


def check_name(path: Path) -> None:
    if path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} must end in .png, .pdf, .svg or another format of matplotlib's")


def draw(path: Path, y: Tensor, fit: Recovery) -> None:
    y, w, x, outliers = (
        v.reshape(-1, y.shape[-1]).cpu() for v in (y.expand_as(fit.w), fit.w, fit.x, fit.outliers)
    )
    turned = y.is_complex() or w.is_complex()
    y, product, w, x = (v.abs() if turned else v for v in (y, w * x, w, x))
    trusted, error = fit.trusted.flatten().cpu(), fit.error.flatten()
    shown = trusted.int().argsort(stable=True)[:MOST].tolist()
    figure = Figure(figsize=(3 + 4 * len(shown), 6), layout="constrained")
    for i, axes in zip(
        shown, figure.subplots(3, len(shown), sharex=True, squeeze=False).T, strict=True
    ):
        axes[0].plot(product[i], color="0.6", lw=1, label="w x")
        axes[0].plot(y[i], ".", label="y")
        axes[0].plot(outliers[i].nonzero()[:, 0], y[i][outliers[i]], "rx", ms=8, label="outliers")
        verdict = f"trusted, error about {error[i]:.0e}" if trusted[i] else "not trusted"
        axes[0].set_title(f"problem {i} of {len(y)}: {verdict}" if len(y) > 1 else verdict)
        for panel, name, signal in zip(axes[1:], "wx", (w, x), strict=True):
            panel.plot(signal[i], lw=1)
            panel.set_ylabel(f"|{name}|" if turned else name)
        axes[2].set_xlabel("measurement")
    figure.axes[0].legend(fontsize=8)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:])
