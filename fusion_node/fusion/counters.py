"""The node's counters, which account for every report, dwell and detection.

reports_received = reports_accepted + reports_rejected
dwells_opened    = dwells_solved + dwells_empty + dwells_dropped + those still waiting
detections       = estimates_published + detections_dropped
arrivals_received = arrivals_joined + arrivals_dropped + those still waiting

Each total of losses is the sum of its counters by reason.
"""

from fusion_node.solver.options import FAILURES, NO_DETECTION

_SOLVER_REASONS = tuple(name for outcome, (name, _) in FAILURES.items() if outcome != NO_DETECTION)

REASONS = {
    "reports_rejected": (
        *("bad_frames", "too_large", "malformed", "invalid", "bad_version", "unknown_sensor"),
        *("wrong_topic", "too_many_delays", "not_finite", "implausible_delay", "sigma_mismatch"),
        "length_mismatch",
        *("duplicate", "late", "over_quota", "overload"),
    ),
    "dwells_dropped": (
        "no_transmitter",
        "merged",
        "out_of_time",
        "overload",
        "too_costly",
        *_SOLVER_REASONS,
    ),
    "detections_dropped": ("too_costly", *_SOLVER_REASONS),
    "arrivals_dropped": (
        "duplicate",
        "late",
        "unmatched",
        "echo",
        "too_costly",
        "overload",
        "beacon",
        "unsynchronised",
        "too_few_receivers",
    ),
}
_PLAIN = (
    *("reports_received", "reports_accepted", "dwells_opened", "dwells_solved", "dwells_empty"),
    *("dwells_timed_out", "dwells_associated", "dwells_cut_down", "detections"),
    *("estimates_published", "bounds_cache_hits", "bounds_cache_misses"),
    *("connections_refused", "records_written", "log_lines_dropped"),
    *("arrivals_received", "arrivals_joined", "pings_used", "pings_refused", "pings_spared"),
    *("tracks_started", "tracks_confirmed", "tracks_ended", "tracks_refused", "track_messages"),
    "tracks_cut",
    *("looks_out_of_time", "echoes_of_tones", "tracks_unsound", "records_replayed"),
    *("events_entered", "events_left", "events_problem_raised", "events_problem_cleared"),
    *("history_written", "history_dropped"),
)

Counters = dict[str, int]


def new_counters() -> Counters:
    """Every counter at zero. The names are fixed, so no input can add one."""
    by_reason = [f"{total}_{reason}" for total, reasons in REASONS.items() for reason in reasons]
    return dict.fromkeys((*_PLAIN, *REASONS, *by_reason), 0)


def count_loss(counters: Counters, total: str, reason: str, amount: int = 1) -> None:
    counters[total] += amount
    counters[f"{total}_{reason}"] += amount
