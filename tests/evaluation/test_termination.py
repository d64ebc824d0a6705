import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM to handle")

# Workers as `compare` starts them, but with no model, so that none has to import torch.
SCRIPT = """
import os, time, joblib
from hiar.evaluation.termination import exit_with_parent, exiting_on_sigterm

def work(parent_pid):
    if {watching}:
        exit_with_parent(parent_pid)
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(60)

with exiting_on_sigterm():
    joblib.Parallel(2)(joblib.delayed(work)(os.getpid()) for _ in range(2))
"""


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGKILL", -9)])
def test_workers_end_with_the_comparison(name, status):
    command = [sys.executable, "-c", SCRIPT.format(watching=name == "SIGKILL")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        parent.send_signal(getattr(signal, name))
        assert parent.wait(30) == status
    deadline = time.monotonic() + 20
    while any(map(is_running, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(is_running, workers))
