"""`fusion-node solve` on 20,000 rows and on 200,000, to each form of output."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.rig import sample_dwells
from benchmarks.timing import report
from fusion_node.config.schema import DEFAULT_CONFIG


def _solve(path: Path, rows: int, *flags: object) -> tuple[float, float]:
    """The seconds taken and the peak memory in MB."""
    delays = [
        ",".join(f"{1e6 * one.delays_s[0]:.6f}" for one in dwell) for dwell in sample_dwells()
    ]
    with path.open("w") as file:
        file.write("time_s,tx_us,rx1_us,rx2_us,rx3_us,rx4_us\n")
        file.writelines(f"{k / 100:.2f},{delays[k % len(delays)]}\n" for k in range(rows))
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "fusion_node", "solve", path, *map(str, flags)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    peak_kb = 0
    # The kernel's own figure for a child includes its parent's memory.
    while process.poll() is None:
        status = Path(f"/proc/{process.pid}/status").read_text()
        peak_kb = int(status.partition("VmHWM:")[2].split()[0]) if "VmHWM" in status else peak_kb
        time.sleep(0.05)
    return time.perf_counter() - started, peak_kb / 1024


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        config = (folder := Path(name)) / "node.toml"
        config.write_text(DEFAULT_CONFIG.read_text().replace("# origin", "origin"))
        for suffix in ("csv", "geojson", "kml"):
            flags = (
                "--config",
                config,
                "--output",
                folder / f"out.{suffix}",
                "--tracks",
                folder / f"tracks.{suffix}",
            )
            small, large = (
                _solve(folder / "table.csv", rows, *flags) for rows in (20_000, 200_000)
            )
            print(
                f"{suffix}: {small[0]:.1f} s and {small[1]:.0f} MB; "
                f"then {large[0]:.1f} s and {large[1]:.0f} MB"
            )
            report("time for ten times the rows", large[0] / small[0], high=12)
            report("memory for ten times the rows", large[1] / small[1], high=1.05)
