"""Timing, peak memory and the measured data's folder."""

import multiprocessing
import os
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

DATA = Path(os.environ.get("SSANC_DATA", Path(__file__).parents[2] / "shared" / "data"))


def timed(function: Callable[[], Any], repeats: int = 5, warm_up: bool = True) -> tuple[float, Any]:
    """Median seconds, and the last result."""
    if warm_up:
        function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result from a fresh process, and its peak MB above the imports (Linux), input data included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()


def relative_error(actual: Any, expected: Any) -> float:
    return float(np.linalg.norm(np.asarray(actual) - np.asarray(expected)) / np.linalg.norm(expected))


def _with_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    before = _megabytes("VmRSS")
    return function(*arguments), _megabytes("VmHWM") - before


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")
