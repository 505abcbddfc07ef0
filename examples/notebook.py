"""From a DataFrame to a plot. It needs the extras `pandas` and `plots`, and writes walk.png.

A tag is carried round a hall, and four anchors measure their ranges to it ten times a second.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fusion_node

ANCHORS_M = {
    "a": (0.0, 0.0, 2.5),
    "b": (20.0, 0.0, 2.5),
    "c": (20.0, 12.0, 2.5),
    "d": (0.0, 12.0, 2.5),
}
NOISE_M = 0.3

config = {
    "targets": {"height_min_m": 1.0, "height_max_m": 1.0, "speed_max_mps": 3.0},
    "transmitters": [
        {"id": name, "position_m": at_m, "range_sigma_m": NOISE_M}
        for name, at_m in ANCHORS_M.items()
    ],
}


def true_places_m(times_s):
    return np.column_stack(
        [10 + 7 * np.sin(times_s / 8), 6 + 4 * np.sin(times_s / 4), 1 + 0 * times_s]
    )


# Your own measurements would come from pd.read_csv, with the same columns.
rng, table = np.random.default_rng(0), pd.DataFrame({"time_s": np.arange(480) / 10})
for name, at_m in ANCHORS_M.items():
    ranges_m = np.linalg.norm(true_places_m(table.time_s) - at_m, axis=1)
    table[f"{name}_range_m"] = rng.normal(ranges_m, NOISE_M)

live, smoothed = fusion_node.solve(table, config), fusion_node.solve(table, config, smooth=True)

figure, axes = plt.subplots(figsize=(8, 5), layout="constrained")
for label, rows, style in (
    ("fixes", live.estimates, {"marker": ".", "linestyle": "", "color": "0.7"}),
    ("track", live.tracks, {"color": "tab:orange"}),
    ("smoothed track", smoothed.tracks, {"color": "tab:blue"}),
):
    errors_m = rows[["x_m", "y_m", "z_m"]] - true_places_m(rows.time_s)
    print(f"{label}: RMSE {np.sqrt((errors_m**2).sum(axis=1).mean()):.3f} m")
    axes.plot(rows.x_m, rows.y_m, label=label, **style)
axes.plot(*np.transpose(list(ANCHORS_M.values()))[:2], "k^", label="anchors")
axes.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
figure.legend(loc="outside upper center", ncols=4)
figure.savefig("walk.png", dpi=120)
print(smoothed.account)
