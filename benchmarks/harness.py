"""Each measurement runs alone, in a fresh process, so that peak memory is its own."""

import importlib
import json
import math
import os
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

CAP = float(os.environ.get("CAP", 240))
"""Seconds after which a contender is stopped."""


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the shortest of some runs, in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def peak_memory() -> float:
    """Return this process's peak resident memory in GB (on Linux)."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def measure(task: str, runs: int = 1, **arguments: Any) -> dict[str, Any]:
    """Return the figures of the run with the median time, each run in a process of its own."""
    figures = [_measure_once(task, **arguments) for _ in range(runs)]
    return sorted(figures, key=lambda run: run.get("seconds", math.inf))[runs // 2]


def _measure_once(task: str, cap: float = CAP, **arguments: Any) -> dict[str, Any]:
    """Run ``module.function(**arguments)``, which returns a dict of figures, and add its memory."""
    command = [sys.executable, "-m", "benchmarks.harness", task, json.dumps(arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            output, errors = process.communicate(timeout=cap)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            return {"note": f"stopped after {cap:g} s"}
        except KeyboardInterrupt:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    if process.returncode:
        return {"note": f"failed: {(errors.strip().splitlines() or ['killed'])[-1][:90]}"}
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    module, name = sys.argv[1].split(".")
    run = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    figures = run(**json.loads(sys.argv[2]))
    print("\n" + json.dumps({"GB": peak_memory()} | figures))
