"""`--config tiny` as C on an emulated Cortex-M4: its flash, its RAM and its instructions."""

import os
import re
import subprocess
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.like import SOURCES, read
from benchmarks.tables import markdown, store
from benchmarks.tiny import parser, trained
from hiar.exporting.agreement import Prediction
from hiar.exporting.device import Rows
from hiar.exporting.export import write
from hiar.inference.segments import Rules
from hiar.model import Model

BOARD = Path(__file__).parent / "cortex_m4"
_GCC = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os -std=c99"
_LINKING = "-nostartfiles --specs=nano.specs -Wl,--gc-sections -lm"
_QEMU = (
    "qemu-system-arm -M mps2-an386 -display none -monitor none -serial none -nic none -semihosting -icount 0"
)
_PUBLIC = ("hiar_start", "hiar_push", "hiar_finish", "hiar_class_names", "hiar_sensor_names")
_CALIBRATION_INSTRUCTIONS = 4_000_000
_HAPT_RATE_HZ = 50


def _run(command: str, folder: Path, *more: str | Path) -> str:
    done = subprocess.run([*command.split(), *more], cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout + done.stderr


def _hapt(raw: Path) -> Rows:
    rows = {}
    for kind in ("acc", "gyro"):
        values = np.loadtxt(raw / "hapt" / "RawData" / f"{kind}_exp01_user01.txt")
        rows[f"waist_{kind}"] = np.column_stack([np.arange(len(values)) / _HAPT_RATE_HZ, values])
    return rows


def _samples_header(rows: Rows) -> str:
    samples = sorted(
        (time_s, i, values) for i, x in enumerate(rows.values()) for time_s, *values in x.tolist()
    )
    lines = [f"{{{time_s!r}, {i}, {{{', '.join(map(repr, values))}}}}}," for time_s, i, values in samples]
    table = "static const struct { double time_s; int sensor; float values[3]; } samples[] = {"
    return "\n".join([f"#define CALIBRATION_INSTRUCTIONS {_CALIBRATION_INSTRUCTIONS}", table, *lines, "};\n"])


def _sizes(file: str, folder: Path) -> list[int]:
    """The bytes of code and constants, of initialised variables, and of other variables."""
    return [int(x) for x in _run(f"arm-none-eabi-size {file}", folder).splitlines()[1].split()[:3]]


def measure(
    model: Model, rows: Rows, settings: dict[str, dict[str, object]], folder: Path
) -> dict[str, object]:
    recording = read(rows, settings, model)
    estimate = write(model, folder, "c", False, recording, Rules()).notes[-1]
    flash_kb, bits, ram_kb = re.findall(r"([\d.]+) (?:kB|bits)", estimate)
    (folder / "samples.h").write_text(_samples_header(rows))
    _run(f"{_GCC} -Wall -Wextra -Wdouble-promotion -Werror -c model.c", folder)
    roots = " ".join(f"-Wl,-u,{name}" for name in _PUBLIC)
    _run(f"{_GCC} model.o {roots} {_LINKING} -o alone.elf -T", folder, BOARD / "board.ld")
    _run(
        f"{_GCC} -I. model.o",
        folder,
        BOARD / "board.c",
        *_LINKING.split(),
        "-o",
        "board.elf",
        "-T",
        BOARD / "board.ld",
    )
    printed = defaultdict(list)
    for letter, number in re.findall(
        r"^(\w) (\w{8})$", _run(f"{_QEMU} -kernel board.elf", folder), re.MULTILINE
    ):
        printed[letter].append(int(number, 16))
    level, per_tick = next(iter(model.spec.classes)), _CALIBRATION_INSTRUCTIONS / printed["c"][0]
    wanted = Prediction.of(model.runner, recording, Rules()).decisions[level]
    ram_bytes = sum(_sizes("board.elf", folder)[1:]) + printed["s"][0]
    return {
        "Channels": sum(sensor.channels for sensor in model.spec.sensors),
        "Rate (Hz)": round(next(iter(recording.signals.values())).rate_hz),
        "Weights (bits)": bits,
        "Flash (kB)": f"{sum(_sizes('alone.elf', folder)[:2]) / 1000:.1f} (printed: {flash_kb})",
        "RAM (kB)": f"{ram_bytes / 1000:.1f} (printed: {ram_kb})",
        "Of that, stack (bytes)": printed["s"][0],
        "Million instructions a second": f"{printed['t'][0] * per_tick / recording.duration_s / 1e6:.2f}",
        "In the longest push": f"{printed['p'][0] * per_tick / 1e6:.2f}",
        "Agreement": f"{np.mean(np.subtract(printed['d'], 1) == wanted):.2%}",
    }


def main() -> None:
    args, raw = parser("microcontroller", __doc__).parse_args(), Path(os.environ["HIAR_DATA"])
    warnings.simplefilter("ignore")
    eating = SOURCES["eating-atomic"]
    sources = {
        "hapt": (_hapt(raw), {"acc": {"unit": "g"}, "gyro": {"unit": "rad/s"}}),
        "eating-atomic": (next(eating.recordings(raw)), eating.settings),
    }
    rows = []
    for name, source in sources.items():
        with tempfile.TemporaryDirectory() as scratch:
            model = trained(name, "tiny", args.prepared, args.keep or Path(scratch))
            rows.append({"Data": f"`{name}`"} | measure(model, *source, Path(scratch, "board")))
    store("microcontroller", rows, folder=args.results)
    print(markdown(rows))


if __name__ == "__main__":
    main()
