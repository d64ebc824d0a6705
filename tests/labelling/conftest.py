from dataclasses import replace

import pytest

import hiar


@pytest.fixture(scope="session")
def recordings(study):
    """The simulated study in memory: the wrist's accelerometer, and the composite labels."""
    data = hiar.read(study)
    return [
        replace(
            x,
            signals={"wrist_acc": x.signals["wrist_acc"]},
            labels=tuple(y for y in x.labels if y.level == "composite"),
        )
        for x in map(data.load, data.names)
    ]
