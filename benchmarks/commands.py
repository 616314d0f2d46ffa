"""Wall time and peak memory of whole commands, each also as a multiple of starting Python and importing NumPy."""

import contextlib
import subprocess
import sys
import tempfile
import time

import psutil

OCHE = [sys.executable, "-m", "oche"]
COMMANDS = [
    "--help",
    "demo --out demo",
    "render demo --out default.mp4",
    "render demo --out ten-times.mp4 --speed 0.0145",
    "render demo --out default.gif",
    "render demo --out ten-times.gif --speed 0.0145",
    "evaluate --engine compiled --throws 1000000",
]


def measure(command, folder):
    """Seconds, and the most memory in MB that the command and its children held at once."""
    begun, peak = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
        time.sleep(0.02)
    if process.returncode:
        sys.exit(f"failed: {command}")
    return time.perf_counter() - begun, peak / 2**20


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        unit = min(measure([sys.executable, "-c", "import numpy"], scratch)[0] for _ in range(5))
        for words in COMMANDS:
            seconds, memory = measure([*OCHE, *words.split()], scratch)
            print(f"oche {words:<48}{seconds:7.2f} s {seconds / unit:7.1f}× {memory:6.0f} MB")
