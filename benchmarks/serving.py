"""`hiar serve` under many simulated phones on loopback: what it loses, its replies' time, and its memory."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import asyncio
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import aiohttp
import msgspec
import numpy as np
import psutil

from benchmarks.imus import trained
from benchmarks.tables import RESULTS, store
from hiar.recordings.recording import Recording

RATE_HZ = 100
SENSORS = {"wrist_acc": "totalacceleration", "wrist_gyro": "gyroscope"}  # the model's names, and the app's
START_NS = 1_700_000_000_000_000_000
FAST_BATCH, LIVE_BATCH = RATE_HZ, RATE_HZ // 5  # samples in a push; the app sends five pushes a second


class Phones:
    """Wearers that all send one recording, over and over, as Sensor Logger would."""

    def __init__(self, session: aiohttp.ClientSession, recording: Recording, count: int) -> None:
        self._session, self._count = session, count
        self._values = {
            sent: [dict(zip("xyz", row, strict=True)) for row in recording.signals[name].values.tolist()]
            for name, sent in SENSORS.items()
        }
        self.names = [f"phone{i}/session" for i in range(count)]
        self.samples = self._pushes = 0  # of each sensor of each wearer

    async def push(self, batch: int, spread_s: float = 0.0) -> list[float]:
        """Send every wearer's next push, spread over `spread_s`. Give how long each reply took."""
        readings = [
            {"name": name, "time": START_NS + i * 10**9 // RATE_HZ, "values": values[i % len(values)]}
            for name, values in self._values.items()
            for i in range(self.samples, self.samples + batch)
        ]
        shared = {"messageId": self._pushes, "sessionId": "session"}
        shared["payload"] = msgspec.Raw(msgspec.json.encode(readings))
        self.samples, self._pushes = self.samples + batch, self._pushes + 1

        async def post(wearer: int) -> float:
            await asyncio.sleep(spread_s * wearer / self._count)
            began, body = time.monotonic(), msgspec.json.encode(shared | {"deviceId": f"phone{wearer}"})
            async with self._session.post("/data", data=body) as reply:
                await reply.read()
            return time.monotonic() - began

        return await asyncio.gather(*map(post, range(self._count)))


async def get(session: aiohttp.ClientSession, path: str) -> object:
    async with session.get(path) as reply:
        return await reply.json()


async def measure(url: str, server: psutil.Process, recording: Recording, args: argparse.Namespace) -> dict:
    headers = {"Content-Type": "application/json"}
    async with aiohttp.ClientSession(url, headers=headers) as session:
        phones, megabytes = Phones(session, recording, args.wearers), []
        began = time.monotonic()
        for _ in range(2):
            for _ in range(round(args.minutes * 30)):
                await phones.push(FAST_BATCH)
            megabytes.append(server.memory_info().rss / 1e6)
        speed = phones.samples / RATE_HZ / (time.monotonic() - began)

        began, busy_s = time.monotonic(), sum(server.cpu_times()[:2])
        batch_s, rounds = LIVE_BATCH / RATE_HZ, []
        for number in range(round(args.seconds / batch_s)):
            await asyncio.sleep(began + number * batch_s - time.monotonic())
            rounds.append(asyncio.create_task(phones.push(LIVE_BATCH, batch_s)))
        replies_s = np.concatenate(await asyncio.gather(*rounds))
        load = (sum(server.cpu_times()[:2]) - busy_s) / (time.monotonic() - began)

        state = await get(session, "/state")
        taken = sum(wearer["samples"] for wearer in state["wearers"])
        await session.post("/data", json=[{"recording": name, "end": True} for name in phones.names])
        labelled_s = sum(
            row["end_s"] - row["start_s"]
            for row in await get(session, "/timeline")
            if row["level"] == "composite"
        )
    sent = phones.samples * len(SENSORS) * args.wearers
    return {
        "Wearers": args.wearers,
        "Delay (s)": state["delay_s"],
        "Samples sent": sent,
        "Samples lost": sent - taken,
        "Share of time labelled": labelled_s / (args.wearers * phones.samples / RATE_HZ),
        "Top speed (times real time)": speed,
        "Memory halfway (MB)": round(megabytes[0]),
        "Memory at the end (MB)": round(megabytes[1]),
        "Share of a core in real time": load,
        "Reply, median (ms)": 1000 * float(np.median(replies_s)),
        "Reply, 99th percentile (ms)": 1000 * float(np.quantile(replies_s, 0.99)),
    }


@contextmanager
def server_for(checkpoint: Path, delay_s: float | None) -> Iterator[tuple[str, psutil.Process]]:
    command = [sys.executable, "-m", "hiar", "serve", str(checkpoint), "--port=0"]
    command += [] if delay_s is None else [f"--delay={delay_s}"]
    command += [f"--sensor={name}={sent}" for name, sent in SENSORS.items()]
    environment = {name: value for name, value in os.environ.items() if name != "HIAR_TOKEN"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield (
                re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0],
                psutil.Process(process.pid),
            )
        finally:
            process.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--wearers", type=int, default=50)
    add("--minutes", type=float, default=6, help="of each wearer's samples, sent as fast as they are taken")
    add("--seconds", type=float, default=20, help="then sent in real time")
    add("--config", default="hierarchical", help="of the model, such as `live`")
    add("--delay", type=float, help="as for `hiar serve`")
    add("--results", type=Path, default=RESULTS, help="the folder of the table")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        checkpoint, recording = trained(Path(folder), list(SENSORS), RATE_HZ, args.config)
        with server_for(checkpoint, args.delay) as (url, server):
            row = asyncio.run(measure(url, server, recording, args))
    print(*(f"{name}: {value:.6g}" for name, value in row.items()), sep="\n")
    store(
        "serving", [{"Model": args.config} | row], key=["Model", "Wearers", "Delay (s)"], folder=args.results
    )


if __name__ == "__main__":
    main()
