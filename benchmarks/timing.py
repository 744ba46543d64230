"""Clocks, memory and tables."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence

import torch


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    """The least wall time of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def typical(work: Callable[[], object], repeats: int = 15) -> float:
    """The median wall time of several runs, in seconds."""
    return statistics.median(fastest(work, 1) for _ in range(repeats))


def peak_growth(setup: str, work: str) -> float:
    """How far `work` raises the peak memory of a new process that has run `setup`, in bytes.

    Resident memory as Linux reports it, plus the GPU's if one is in use.
    """
    script = f"""
import pathlib, re, torch
def read(key):
    host = re.search(key + r":\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
    gpu = torch.cuda.max_memory_allocated() if torch.cuda.is_initialized() else 0
    return 1024 * int(host) + gpu
{setup}
pathlib.Path("/proc/self/clear_refs").write_text("5")
before = read("VmRSS")
{work}
print(read("VmHWM") - before)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return float(done.stdout.split()[-1])


def hardware(device: str = "cpu") -> str:
    name = torch.cuda.get_device_name(device) if "cuda" in device else platform.machine() + " CPU"
    threads = f"{os.cpu_count()} cores, {torch.get_num_threads()} torch thread(s)"
    return f"{name}, {threads}, torch {torch.__version__}"


def table(heads: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Markdown."""
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
