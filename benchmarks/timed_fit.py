"""One `hiar.fit` in a process of its own, on chosen cores and from a chosen checkout of hiar.

The process runs this file, which therefore uses nothing of hiar but what release 2 had.
"""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

THIS_CHECKOUT = Path(__file__).parents[1]


def timed_fit(
    root: Path, out: Path, cores: int = 1, checkout: Path = THIS_CHECKOUT, **job: Any
) -> dict[str, float]:
    """`fit_s` by the wall clock and `extra_mb` of peak memory, both counted from after the imports.

    Args:
        root: The data set folder.
        out: Gets the checkpoint, and the process's own cache.
        cores: How many threads it gets. On Linux it is also held to that many cores.
        checkout: The folder that holds the package `hiar`.
        job: `config`, `data` and `model` for `hiar.fit`. With `warm`, the files are read into the cache
            before the clock starts. With `predict`, `predict_s` is the time of the data set's timeline.
    """
    threads = {f"{library}_NUM_THREADS": str(cores) for library in ("OMP", "MKL", "OPENBLAS")}
    job |= {"root": str(root), "out": str(out), "cores": cores, "checkout": str(checkout.resolve())}
    environment = {**os.environ, **threads, "PYTHONPATH": job["checkout"], "HIAR_CACHE": str(out / "cache")}
    # -P keeps this file's folder off the path.
    command = [sys.executable, "-P", __file__, json.dumps(job)]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _peak_mb() -> float:
    # Linux's `ru_maxrss` starts at the parent's size, and this line of the status file does not.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _run(job: dict[str, Any]) -> dict[str, float]:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: job["cores"]])
    import hiar

    if not Path(hiar.__file__).resolve().is_relative_to(job["checkout"]):
        sys.exit(f"{job['checkout']}: holds no package `hiar`. Give a checkout of the repository.")
    warnings.simplefilter("ignore")
    fit, config, data = hiar.fit, job.get("config", "hierarchical"), job.get("data", {})
    if job.get("warm"):
        package = "training" if Path(job["checkout"], "hiar", "training").is_dir() else "tasks"
        importlib.import_module(f"hiar.{package}.datamodule").DataModule(job["root"], **data).setup("fit")
    before_mb, started = _peak_mb(), time.perf_counter()
    model = fit(job["root"], out=job["out"], config=config, data=data, model=job.get("model"), progress=False)
    figures = {"fit_s": time.perf_counter() - started}
    if job.get("predict"):
        started = time.perf_counter()
        model.predict(job["root"])
        figures["predict_s"] = time.perf_counter() - started
    return {**figures, "extra_mb": _peak_mb() - before_mb}


if __name__ == "__main__":
    print(json.dumps(_run(json.loads(sys.argv[1]))))
