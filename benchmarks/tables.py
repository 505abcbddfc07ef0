"""`fusion-node solve` on 100,000 rows and on a million."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.rig import sample_dwells
from benchmarks.timing import report


def _solve(path: Path, rows: int) -> tuple[float, float]:
    """The seconds taken and the peak memory in MB."""
    delays = [
        ",".join(f"{1e6 * one.delays_s[0]:.6f}" for one in dwell) for dwell in sample_dwells()
    ]
    with path.open("w") as file:
        file.write("time_s,tx_us,rx1_us,rx2_us,rx3_us,rx4_us\n")
        file.writelines(f"{k / 100:.2f},{delays[k % len(delays)]}\n" for k in range(rows))
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "fusion_node", "solve", path], stdout=subprocess.DEVNULL
    )
    peak_kb = 0
    # The kernel's own figure for a child includes its parent's memory.
    while process.poll() is None:
        status = Path(f"/proc/{process.pid}/status").read_text()
        peak_kb = int(status.partition("VmHWM:")[2].split()[0]) if "VmHWM" in status else peak_kb
        time.sleep(0.05)
    return time.perf_counter() - started, peak_kb / 1024


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_solve(Path(folder) / "table.csv", rows) for rows in (100_000, 1_000_000))
    print(
        f"100,000 rows: {small[0]:.1f} s, {small[1]:.0f} MB; a million: {large[0]:.1f} s, {large[1]:.0f} MB"
    )
    report("time for ten times the rows", large[0] / small[0], high=11)
    report("memory for ten times the rows", large[1] / small[1], high=1.05)
