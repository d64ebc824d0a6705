"""What share of the machine's matrix-product rate a training step and a prediction reach, on one thread.

python -m benchmarks.matmul --prepared DIR
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from lightning import Callback
from torch.utils.flop_counter import FlopCounterMode

import hiar
from benchmarks.protocols import PROTOCOLS
from benchmarks.tables import RESULTS, markdown, store
from hiar.errors import HiarWarning
from hiar.inference.scores import score_tracks
from hiar.training.run import make_task
from hiar.training.trainer import CHECKPOINT, make_trainer, quiet_lightning

_MATRIX_SIZE, _ROUNDS = 1024, 7
_COUNT_EVERY = 10  # steps; counting slows a step, so the others are the timed ones


class _Steps(Callback):
    """Counts the operations of some training steps, and times the others with the making of their batches."""

    def __init__(self) -> None:
        self.operations: list[int] = []
        self.seconds: list[float] = []
        self._counter: FlopCounterMode | None = None
        self._last_end = time.process_time()

    def on_train_batch_start(self, *_: Any) -> None:
        if (len(self.seconds) + len(self.operations) + 1) % _COUNT_EVERY == 0:
            self._counter = FlopCounterMode(display=False).__enter__()

    def on_train_batch_end(self, *_: Any) -> None:
        if self._counter:
            self._counter.__exit__(None, None, None)
            self.operations.append(self._counter.get_total_flops())
        else:
            self.seconds.append(time.process_time() - self._last_end)
        self._counter, self._last_end = None, time.process_time()


def operations_and_seconds(work: Callable[[], object]) -> tuple[float, float]:
    with FlopCounterMode(display=False) as counter:
        work()
    times = []
    for _ in range(_ROUNDS):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return counter.get_total_flops(), median(times)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.matmul", description=__doc__.splitlines()[0])
    parser.add_argument("--prepared", type=Path, required=True, help="the folder for the prepared data sets")
    parser.add_argument("--steps", type=int, default=100, help="of training, 10 or more (default: 100)")
    parser.add_argument("--results", type=Path, default=RESULTS, help="another folder for the table")
    args = parser.parse_args()
    warnings.simplefilter("ignore", HiarWarning)
    torch.set_num_threads(1)
    data, steps = PROTOCOLS["openpack"].data(args.prepared, 0), _Steps()
    with tempfile.TemporaryDirectory() as run, quiet_lightning():
        trainer = make_trainer(Path(run), enable_progress_bar=False, logger=False)
        trainer.callbacks.append(steps)
        trainer.fit(make_task(steps=args.steps), datamodule=data)
        runner = hiar.load(Path(run) / CHECKPOINT).runner
    square = torch.randn(_MATRIX_SIZE, _MATRIX_SIZE)
    found = {
        "A large matrix product": operations_and_seconds(lambda: square @ square),
        "A training step": (fmean(steps.operations), median(steps.seconds)),
        "A prediction": operations_and_seconds(lambda: score_tracks(runner, data.test)),
    }
    rates = {name: operations / seconds for name, (operations, seconds) in found.items()}
    rows = [
        {
            "Work": name,
            "GFLOP": f"{operations / 1e9:.2f}",
            "Milliseconds": f"{1e3 * seconds:.1f}",
            "GFLOP a second": f"{rates[name] / 1e9:.1f}",
            "Share": f"{rates[name] / rates['A large matrix product']:.0%}",
        }
        for name, (operations, seconds) in found.items()
    ]
    store("matmul", rows, folder=args.results)
    print(markdown(rows))


if __name__ == "__main__":
    main()
