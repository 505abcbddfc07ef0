"""python -m benchmarks [NAME ...]"""

import os
import sys
from importlib import import_module

# NumPy's own threads would blur "one core".
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

USUAL = ("solver", "association", "node", "emitters", "tracking", "passive", "tables", "state")
LONG = ("soak", "overload", "scenes", "sky", "clocks", "beast", "restarts", "reloads")
LONG += (
    "plots",
    "plot_load",
    "starts",
    "mixed",
    "calibration",
    "faults",
    "python_solve",
    "smoothing",
    "watch",
)

names = sys.argv[1:] or USUAL
if unknown := set(names) - {*USUAL, *LONG}:
    sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(USUAL + LONG)}")
import_module("fusion_node.warmup").warm_up(print)
for name in names:
    print(f"\n## {name}", flush=True)
    import_module(f"benchmarks.{name}").run()
