"""What a run has to say once its input is solved: its account, its problems, and why it gave nothing."""

import math

from fusion_node.diagnosis.problems import CALIBRATED, Problem
from fusion_node.errors import printable
from fusion_node.fusion.counters import REASONS
from fusion_node.offline.account import EMPTY, UNREADABLE, lines_of, words_for
from fusion_node.offline.run import Run
from fusion_node.offline.tables.reader import Table
from fusion_node.offline.tables.solving import Score


def problems_of(solving: Run, table: Table | None) -> list[Problem]:
    if table is None:
        return _problems_of_messages(solving)
    found, told = list(table.problems()), set[str]()
    if any(problem.code == "coarse_times" for problem in found):
        told.update(("coarse_times", "wrong_clock", *CALIBRATED, "noisy_sensor", "swapped_sensors"))
    if any(problem.code == "wrapping_counter" for problem in found):
        told.update(("unsynchronised", "lying_beacon"))
    if table.crosses_summer_time:  # A repeated hour puts each emitter in two places at once.
        told.add("shared_name")
    # The truth is a better witness than any sensor, and wrong angles spoil what those show.
    if any(problem.code == "angle_convention" for problem in found):
        told.update(("angle_convention", *CALIBRATED, "noisy_sensor", "no_support"))
    return found + [problem for problem in solving.problems() if problem.code not in told]


def _problems_of_messages(solving: Run) -> list[Problem]:
    count = solving.counters["reports_rejected_unknown_sensor"]
    if not (count and solving.intake):
        return solving.problems()
    name, network = solving.intake.last_refusals["unknown_sensor"].detail, solving.network
    message = (
        f"{count:,} reports came from sensors that are not in {network.path}, last {name!r}; "
        "give --config the config of the node that made the recording."
    )
    # The receivers that seem to be missing may be those that were refused.
    others = [problem for problem in solving.problems() if problem.code != "too_few_receivers"]
    return [Problem("unknown_sensor", message), *others]


def why_unused(solving: Run) -> str:
    network, counters, fates = solving.network, solving.counters, +solving.fates
    if solving.intake and counters["reports_rejected"] > counters["reports_accepted"]:
        reason = max(REASONS["reports_rejected"], key=lambda r: counters[f"reports_rejected_{r}"])
        example = printable(solving.intake.last_refusals[reason].detail)
        return (
            f"{counters[f'reports_rejected_{reason}']:,} reports were refused as {reason} ({example}). "
            f"{network.path} has the sensors {printable(', '.join(network.ids))}; "
            "give --config the config of the node that made the recording"
        )
    if not fates:
        return "it holds no delays of the config's sensors"
    # Empty rows and beacons never give an estimate, so they are the cause only if there is no other.
    fate, count = max(fates.items(), key=lambda item: (item[0] not in (EMPTY, "beacon"), item[1]))
    why = f"{count:,} of {fates.total():,} {words_for(fate)}"
    if network.loose and any(network.beams) and counters["tracks_confirmed"]:
        why += "; a radar that sees a target alone gives only tracks, which --tracks writes"
    elif network.finders and counters["tracks_confirmed"]:
        why += "; one direction finder gives only tracks, which --tracks writes"
    return why


def account_of(solving: Run, score: Score, table: Table | None, has_tracks: bool) -> list[str]:
    counters = solving.counters
    fates = solving.fates
    keeps_rows = table is not None and table.keeps_rows
    summary = f"solved {score.solved} of {score.dwells} rows"
    if not keeps_rows:
        dwells = sum(counters[f"dwells_{end}"] for end in ("solved", "empty", "dropped"))
        summary = f"{score.estimates} estimates from {dwells} dwells"
    if unreadable := fates[UNREADABLE]:
        summary += f"; {unreadable}{'' if keeps_rows else ' rows'} could not be read"
    if rejected := counters["reports_rejected"]:
        summary += f"; {rejected} of {counters['reports_received']} reports were refused"
    if not math.isnan(score.rmse_m):
        summary += f"; RMSE {score.rmse_m:.4g} m over the {score.compared} with truth"
    if strays := counters["looks_out_of_time"]:
        summary += f"; the tracker passed over {strays} dwells whose time was out of order"
        summary += ", so sort the rows by time" * (keeps_rows and has_tracks)
    if has_tracks:
        joins = solving.smoother.joins if solving.smoother else 0
        summary += f"; {counters['tracks_confirmed'] - joins} tracks"
        summary += f", joined from {counters['tracks_confirmed']}" * bool(joins)
    part = "rows" if table and (table.is_long or keeps_rows) else "delays"
    lines = [summary, f"Of {fates.total():,} {part}:", *lines_of(fates)]
    if table and table.zero_cells:
        lines.append(f"{table.zero_cells:,} cells held 0, and were taken as misses.")
    if score.flags:
        flags = ", ".join(f"{count:,} {flag}" for flag, count in score.flags.most_common())
        lines.append(f"Flags of the {score.estimates:,} estimates: {flags}.")
    for total, words in (
        ("dwells_dropped", "Dwells with no estimate"),
        ("reports_rejected", "Reports refused"),
    ):
        counts = {reason: counters[f"{total}_{reason}"] for reason in REASONS[total]}
        if counters[total] and not keeps_rows:
            lines.append(
                f"{words}: {', '.join(f'{n} {reason}' for reason, n in counts.items() if n)}.".replace(
                    "_", " "
                )
            )
    if has_tracks and (tentative := counters["tracks_started"] - counters["tracks_confirmed"]):
        lines.append(f"{tentative} more tracks were begun, and refused for too little support.")
    return lines
