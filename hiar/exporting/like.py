"""`hiar export --like`: writing the whole recogniser for a device, and checking it on a recording."""

import math
import subprocess
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from hiar.data.runner import Runner
from hiar.errors import HiarError, warn
from hiar.exporting.agreement import Prediction, stepped
from hiar.exporting.c.running import build, decisions_from, find_compiler
from hiar.exporting.c.source import Source, generate
from hiar.exporting.c.tracing import Unwritable
from hiar.exporting.c.weights import with_rounded_weights
from hiar.exporting.deciding import live_delay_frames
from hiar.exporting.device import Device, recording_like
from hiar.exporting.like_writers import LIKE_WRITERS, LikeExport, open_like
from hiar.files import replacing
from hiar.inference.runtimes import STATE, STATE_SIZE, ExportedRunner, on_arrays
from hiar.inference.segments import Rules
from hiar.recordings.recording import Recording

LEAST_AGREEMENT, LEAST_AGREEMENT_OF_C = 0.995, 0.98
_LEAST_AGREEMENT_OF_8_BITS = 0.985  # below this, C gets weights of 16 bits
_LARGEST_MEAN_DIFFERENCE = 0.005  # in the probabilities, which show a fault even if one class always wins
_CHECKED_S = 1800.0  # of the recording
_PUSH_S = 2.3  # a step is checked with pushes of this length, which ends at a different place in each frame


@dataclass(frozen=True)
class Report:
    """What there is to tell of a new export.

    Attributes:
        difference: What `hiar.export` returns.
        notes: Sentences for the user.
        about: The export's `hiar.json`.
    """

    difference: float
    notes: list[str]
    about: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class LikeJob:
    """A model, the device that it is exported for, and what `hiar predict` makes of its recording."""

    network: nn.Module
    device: Device
    rules: Rules
    recording: Recording
    wanted: Prediction

    @classmethod
    def of(cls, runner: Runner, network: nn.Module, like: Any, rules: Rules) -> "LikeJob":
        recording = recording_like(like, runner.spec, _CHECKED_S)
        wanted = Prediction.of(runner, recording, rules)
        if not any(p.any() for p in wanted.probabilities.values()):
            raise HiarError(f"{recording.name}: has only missing values. Give --like another recording.")
        return cls(network, Device.of(recording, runner.spec), rules, recording, wanted)

    def write(self, path: Path, out: Path, format: str, step: bool) -> Report:
        """Write TorchScript or ONNX to the temporary file `path`, and check it. Messages name `out`."""
        if step and STATE in self.device.names:
            raise HiarError(f"In a step no sensor can be called {STATE!r}. Rename it, and train again.")
        about = LIKE_WRITERS[format](LikeExport(self.network, self.device, self.rules, step), path)
        run, rows = open_like(path, format), self.device.rows(self.recording)
        outputs = stepped(run, about[STATE_SIZE], rows, _PUSH_S) if step else run(rows)
        found = Prediction.from_outputs(outputs, self.device.spec)
        if not (difference := self.wanted.mean_difference(found)) <= _LARGEST_MEAN_DIFFERENCE:
            raise HiarError(
                f"{out}: is not written, because on {self.recording.name} its probabilities differ from "
                f"those of `hiar predict` by {difference:.1e} on average. Choose another format."
            )
        agreement = self.wanted.agreement(found.decisions)
        notes = [self._accepted(agreement, LEAST_AGREEMENT, out), *self._inputs(), *[self._delay()] * step]
        return Report(1 - agreement, notes, about)

    def write_c(self, out: Path) -> Report:
        """Write C into the folder `out`, having checked it if there is a compiler."""
        bits = self._weight_bits()
        try:
            source = generate(with_rounded_weights(self.network, bits), self.device, self.rules)
        except Unwritable as error:
            raise HiarError(
                f"{out}: is not written, because the model's {error.part} uses the operator "
                f"{error.operator}, which hiar cannot write as C. Train a model without that part, as "
                "`--config tiny` is, or export a step to ONNX."
            ) from error
        if compiler := find_compiler():
            agreement = self._agreement_of_c(source, compiler, out)
            checked = self._accepted(agreement, LEAST_AGREEMENT_OF_C, out)
        else:
            agreement, checked = math.nan, "It is not checked."
            warn(
                f"{out}: is neither compiled nor checked, as no C compiler was found. Install one, or set CC."
            )
        with ExitStack() as renames:  # no file replaces an old one until all are written
            for name, text in source.files.items():
                renames.enter_context(replacing(out / name)).write_text(text, encoding="utf-8")
        sizes = (
            f"On a Cortex-M4 it needs about {source.flash_bytes / 1000:.0f} kB of flash, with weights of "
            f"{bits} bits, and {source.ram_bytes / 1000:.1f} kB of RAM, stack included."
        )
        return Report(1 - agreement, [checked, *self._inputs(), self._delay(), sizes])

    def _weight_bits(self) -> int:
        """8, unless weights so coarse would change too many decisions."""
        rounded = ExportedRunner(self.device.spec, on_arrays(with_rounded_weights(self.network, 8)))
        agreement = self.wanted.agreement(Prediction.of(rounded, self.recording, self.rules).decisions)
        return 8 if agreement >= _LEAST_AGREEMENT_OF_8_BITS else 16

    def _agreement_of_c(self, source: Source, compiler: list[str], out: Path) -> float:
        with tempfile.TemporaryDirectory() as folder:
            for name, text in source.files.items():
                Path(folder, name).write_text(text, encoding="utf-8")
            try:
                example = build(compiler, Path(folder))
                found = decisions_from(example, self.device.rows(self.recording), self.device.spec)
            except (OSError, subprocess.CalledProcessError) as error:
                said = getattr(error, "stderr", b"").decode(errors="replace").strip()[:300] or error
                raise HiarError(
                    f"{out}: is not written, because it could not be built with `{compiler[0]}` and run "
                    f"({said}). Set CC to a compiler for this computer, or to `none` to skip the check."
                ) from error
        return self.wanted.agreement(found)

    def _accepted(self, agreement: float, least: float, out: Path) -> str:
        """The sentence that tells the result of the check, if it was passed."""
        result = f"decides as `hiar predict` does on {agreement:.2%} of the frames of {self.recording.name}"
        if agreement < least:
            raise HiarError(
                f"{out}: is not written, because it {result}, and {least:.1%} are needed. If the recording "
                "is brief, give a longer one. Otherwise choose another format."
            )
        return f"It {result}."

    def _inputs(self) -> list[str]:
        """A sentence for each sensor, on what the app must give."""
        notes = []
        for sensor in self.device.sensors:
            unit = f" in {sensor.unit}" if sensor.unit else ""
            sign = ", with the device's opposite sign" if sensor.gain < 0 else ""
            columns = f"seconds, then {', '.join(sensor.channel_names)}{unit}{sign}"
            notes.append(f"{sensor.model.name} takes {columns}, at about {sensor.rate_hz:.3g} Hz.")
        return notes

    def _delay(self) -> str:
        spec = self.device.spec
        waiting_s = live_delay_frames(spec, self.rules) * spec.hop_s
        filtering_s = max(sensor.look_ahead_s + 1 / sensor.rate_hz for sensor in self.device.sensors)
        delay_s = (1 + spec.ahead_frames) * spec.hop_s + filtering_s + waiting_s
        reason = f" Of that, {waiting_s:g} s are spent on the minimum duration, which --min-duration sets."
        return (
            f"It decides a frame about {delay_s:.1f} s after the frame's start.{reason if waiting_s else ''}"
        )
