"""Fixes of the echoes that are left in a dwell, whichever links heard them.

A dwell's estimates each need an echo of the transmitter, and give each echo to one set. Where a link
often misses, or false echoes are many, few of a target's pings give one. These fixes only start tracks.
"""

import math

from fusion_node.initiation.unaided.sweep import FoundSet, sweep_scan
from fusion_node.model.records import MISS, MOST_FIXES, LoadedScan, ScanFix, echoes_of, links_of
from fusion_node.model.scan import outgoing_flight
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import put_vector, vector_at
from fusion_node.solver.model.quantities import AZIMUTH, RATE
from fusion_node.tracking.birth import weigh_fix
from fusion_node.tracking.records import LIFE, UNKNOWNS, Store

# In the units of `UnaidedSearch`.
_MOST_WORK = 200_000


@kernel
def _bar_taken_echoes(scan: LoadedScan, speed_min: float) -> int:
    """Those of a track, of a likely fix, or of a crowd. Returns how many links have any other."""
    for link in links_of(scan):
        for echo in echoes_of(scan, link):
            is_plot = not math.isnan(echo.values[AZIMUTH])
            is_rain = echo.is_crowded and not abs(echo.values[RATE]) >= speed_min
            is_held = echo.claimed > 0.5 and (echo.reserved > 0.5 or echo.group == MISS)
            echo.is_barred = is_held or is_rain or is_plot
        for group in scan.echoes[link.first_group : link.end]:
            group.is_barred = True
    for fix in scan.fixes[: scan.fix_count]:
        for pick in fix.picks[: scan.link_count]:
            if pick != MISS and fix.log_odds > 0.0:
                scan.echoes[pick].is_barred = True
    count = 0
    for link in links_of(scan):
        has_free = False
        for echo in echoes_of(scan, link):
            has_free |= not echo.is_barred
        count += has_free
    return count


@kernel
def _set_fix(scan: LoadedScan, fix: ScanFix, found: FoundSet) -> None:
    point, count = vector_at(found.point, 0), 0
    put_vector(fix.peak, 0, point)
    put_vector(fix.mean, 0, point)
    for i in range(3):
        put_vector(fix.covariance[i], 0, vector_at(found.covariance[i], 0))
    for k in range(scan.link_count):
        fix.picks[k] = MISS
        for n in range(scan.links[k].first, scan.links[k].first_group):
            if scan.echoes[n].index == found.indices[k]:
                fix.picks[k], count = n, count + 1
    fix.lag = outgoing_flight(scan, scan.links[0], point)
    fix.is_checked, fix.is_ambiguous = count > UNKNOWNS, False


@kernel
def _is_new(scan: LoadedScan, fix: ScanFix) -> bool:
    for other in scan.fixes[: scan.fix_count]:
        is_within = True
        for k in range(scan.link_count):
            is_within &= fix.picks[k] in (MISS, other.picks[k])
        if is_within:
            return False
    return True


@kernel
def add_fixes_of_free_echoes(store: Store) -> None:
    """After the scan's own fixes have been weighed. It leaves no echo barred."""
    scan, memory, sweep = store.scan, store.memory, store.memory.sweep
    sweep.work, sweep.count, sweep.crowded_out = _MOST_WORK, 0, 0
    if _bar_taken_echoes(scan, memory.speed_min) >= UNKNOWNS:
        sweep.speed_max, sweep.climb_max, sweep.fewest = (
            memory.speed_max,
            memory.climb_max,
            UNKNOWNS,
        )
        sweep_scan(sweep, scan)
    memory.cut += sweep.crowded_out + (sweep.work < 0)
    for link in links_of(scan):
        for echo in scan.echoes[link.first : link.end]:
            echo.is_barred = False
    for found in sweep.found[: sweep.count]:
        if scan.fix_count == MOST_FIXES:
            memory.cut += 1
            continue
        fix = scan.fixes[scan.fix_count]
        _set_fix(scan, fix, found)
        if _is_new(scan, fix):
            weigh_fix(store, fix)
            scan.fix_count += fix.log_odds > math.log(LIFE.least_birth)
