"""A briefly trained model on a fold's test part, and the processor time that scoring that part takes.

Run as a script from another checkout of hiar, it prints one such time for each line that it reads. So it
uses nothing of hiar but what release 2 had.
"""

import importlib.util
import json
import sys
import time
import warnings
from typing import Any

import hiar
from hiar.inference.scores import score_tracks

_MOST_FRAMES = 4000  # whole tracks are scored, until they hold this many


def trained(root: str, settings: dict[str, Any], config: str, model: dict[str, Any]) -> tuple[Any, list[Any]]:
    """The runner, and the test tracks on its grid."""
    runner = hiar.fit(root, config=config, data=settings, model=model, progress=False).runner
    package = "training" if importlib.util.find_spec("hiar.training") else "tasks"  # release 2 had the latter
    data = importlib.import_module(f"hiar.{package}.datamodule").DataModule(root, **settings)
    data.setup("test", runner.spec)
    tracks: list[Any] = []
    while data.test and sum(track.frames for track in tracks) < _MOST_FRAMES:
        tracks.append(data.test.pop(0))
    return runner, tracks


def seconds_per_hour(runner: Any, tracks: list[Any]) -> float:
    """Processor seconds for an hour of recording."""
    started = time.process_time()
    score_tracks(runner, tracks)
    return (time.process_time() - started) * 3600 / sum(track.frames * track.hop_s for track in tracks)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    model_and_tracks = trained(*json.loads(sys.argv[1]))
    for _ in sys.stdin:
        print(seconds_per_hour(*model_and_tracks), flush=True)
