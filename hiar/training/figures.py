"""Pictures for TensorBoard."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from numpy.typing import NDArray

from hiar.nn.encoder import Encoder

_MOST_NAMES = 30
_MOST_CODEBOOKS = 4


def boards(trainer: Trainer) -> list[Any]:
    """The TensorBoard writers that this process should draw on."""
    return [
        x.experiment for x in trainer.loggers if isinstance(x, TensorBoardLogger) and trainer.is_global_zero
    ]


def _picture(figure: Any) -> NDArray[np.uint8]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].transpose(2, 0, 1)


def confusion_picture(matrix: NDArray[np.integer], names: Sequence[str]) -> NDArray[np.uint8]:
    """Each row as shares of its true class. The last of `matrix` stands for those that the model lacks."""
    from matplotlib.figure import Figure

    names = [*names, "(not trained)"] if matrix[-1].any() else names
    matrix = matrix[: len(names), : len(names)]
    figure = Figure(figsize=(7.5, 6.8))
    axes = figure.add_axes((0.27, 0.28, 0.68, 0.7))
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1)
    figure.colorbar(
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1), shrink=0.7, label="share of the true class"
    )
    style: dict[str, Any] = {"parse_math": False, "fontsize": 8 if len(names) <= _MOST_NAMES else 5}
    if len(names) <= 2 * _MOST_NAMES:
        axes.set_xticks(range(len(names)), [name[:28] for name in names], rotation=90, **style)
        axes.set_yticks(range(len(names)), [name[:28] for name in names], **style)
    axes.set(xlabel="predicted", ylabel="true")
    return _picture(figure)


def codeword_picture(encoder: Encoder) -> NDArray[np.uint8]:
    """The first channel groups' codewords, a row for each time scale and a line for each channel."""
    from matplotlib.figure import Figure

    books = encoder.codewords()
    chosen = list(dict.fromkeys(group for group, _ in books))[:_MOST_CODEBOOKS]
    rows = [(f"{group}, {width_s:.3g} s", x) for (group, width_s), x in books.items() if group in chosen]
    height = 0.55 * len(rows) + 0.5
    figure = Figure(figsize=(12, height))
    axes = figure.add_axes((0.25, 0.4 / height, 0.74, 1 - 0.5 / height))  # a layout engine would take longer
    for row, (_, words) in enumerate(rows):
        shapes = np.pad(words.cpu().numpy(), ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
        lines = shapes.transpose(0, 2, 1).reshape(-1, shapes.shape[1])
        axes.set_prop_cycle(None)
        axes.plot(
            np.linspace(0, 1, len(lines)),
            0.45 * lines / max(np.nanmax(abs(lines)), 1e-6) - row,
            linewidth=0.9,
        )
    axes.set_yticks(-np.arange(len(rows)), [name for name, _ in rows], parse_math=False, fontsize=8)
    axes.set(xticks=[], xlim=(0, 1), xlabel="codewords")
    return _picture(figure)
