"""`hiar.adapt`."""

from pathlib import Path
from typing import Any

from hiar.inference.devices import Device
from hiar.model import Model, load


def adapt(
    checkpoint: str | Path,
    root: Any,
    out: str | Path,
    *,
    steps: int = 150,
    seed: int = 0,
    device: Device = "cpu",
) -> Model:
    """Write a new checkpoint, adapted to the recordings of a data set folder, or to one recording.

    With no labels, a network or a blend adapts to the wearer from the signals alone. Labels of known classes
    are used as well, to fine-tune it. Composite activities that the model lacks are added instead, and the
    atomic stage then stays as it is. `multi_hmm` can add activities at either level.

    Args:
        checkpoint: The `model.ckpt` that training wrote. It stays as it is.
        root: What `hiar.read` gives, or anything that it takes. Its sensors are matched as in `predict`.
        out: The checkpoint to write.
        steps: How many batches of labelled windows it trains on.
        seed: The same seed gives the same model.
        device: Where the network runs, as in `hiar.load`.
    """
    from hiar.adaptation.checkpoints import write_adapted

    write_adapted(checkpoint, root, out, steps=steps, seed=seed, device=device)
    return load(out, device=device)
