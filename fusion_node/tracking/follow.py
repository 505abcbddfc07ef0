"""The tracker's cycle: predict, associate, update, start new tracks, and publish."""

import math

from fusion_node.association.hypotheses import (
    candidates_of,
    has_room,
    list_claims,
)
from fusion_node.association.marginals import find_marginals
from fusion_node.filtering.fixes import choose_upper_image
from fusion_node.initiation.plots import is_plot
from fusion_node.model import clutter
from fusion_node.model.fixes import Fix
from fusion_node.model.groups import add_groups
from fusion_node.model.records import (
    MANY,
    MISS,
    MOST_FIXES,
    MOST_LINKS,
    LoadedScan,
    ScanFix,
    SensorModel,
    echoes_of,
    links_of,
)
from fusion_node.model.scan import Cursor, load_scan
from fusion_node.model.sweeps import sector_of
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import unset
from fusion_node.tracking.alternatives import propose_alternatives
from fusion_node.tracking.birth import (
    enter_fixes,
    start_from_plot,
    start_track,
    weigh_fix,
)
from fusion_node.tracking.claims import (
    leave_claims,
    note_claims,
    take_up_claims,
    write_assignments,
    write_first_assignments,
)
from fusion_node.tracking.journal import is_half_full
from fusion_node.tracking.life import conclude_scan
from fusion_node.tracking.lone_echoes import note_look
from fusion_node.tracking.moving_finders import follow_moving_finder
from fusion_node.tracking.prediction import enter_track, may_be_in_scan, propose
from fusion_node.tracking.records import (
    AssignmentRecord,
    Claim,
    Memory,
    Message,
    Store,
    TrackState,
    live_tracks,
)
from fusion_node.tracking.review import review
from fusion_node.tracking.scatter import narrow_plots
from fusion_node.tracking.tentative import follow_tentative_tracks, holder_of
from fusion_node.tracking.unexplained import learn_clutter, number_echo
from fusion_node.tracking.update import update_track
from fusion_node.wire.messages import MAX_DELAYS

# One scan gives no more assignments than it has echoes, and picks in its fixes.
MOST_ASSIGNMENTS = MOST_LINKS * (MAX_DELAYS + MOST_FIXES)


@kernel
def prepare_scan(store: Store) -> None:
    """Give each echo its clutter density, form the groups, and weigh each fix as a new target."""
    scan, clutter_map = store.scan, store.memory.clutter
    if scan.emitter == MANY and store.memory.learns:
        clutter.begin_scan(clutter_map, store.sensors, scan)
    narrow_plots(store)
    for link in links_of(scan):
        sensor = store.sensors[link.sensor]
        for echo in echoes_of(scan, link):
            clutter.set_log_density(clutter_map, sensor, scan, link, echo)
            if not echo.serial:
                echo.serial = number_echo(store, link.sensor)
        add_groups(scan, link, sensor.split_probability)
        for echo in echoes_of(scan, link):
            if echo.group != MISS:
                scan.echoes[echo.group].reserved = max(
                    scan.echoes[echo.group].reserved, echo.reserved
                )
    for fix in scan.fixes[: scan.fix_count]:
        if (
            fix.is_ambiguous and scan.scene.height_min == -math.inf
        ):  # no floor rules the lower one out
            choose_upper_image(fix)
        weigh_fix(store, fix)


@kernel
def _propose_groups(store: Store) -> None:
    """Each track looks once more, now that it may take groups of echoes too."""
    has_groups = False
    for link in links_of(store.scan):
        for group in store.scan.echoes[link.first_group : link.end]:
            group.is_barred, has_groups = False, True
    if has_groups:
        for candidate in candidates_of(store.memory.association):
            propose(store, candidate)


@kernel
def associate(store: Store) -> None:
    """Make candidates of the established tracks in view and of the fixes, and find their marginals."""
    scan, association = store.scan, store.memory.association
    association.candidate_count, sector = 0, sector_of(scan)
    for track in live_tracks(store):
        if scan.time - track.updated_at > track.coast:
            track.is_over = True
    for slot in range(store.memory.count):
        track = store.tracks[slot]
        if track.is_established and may_be_in_scan(store, track, sector) and has_room(association):
            enter_track(store, slot)
    propose_alternatives(store)
    _propose_groups(store)
    if scan.fix_count and association.candidate_count:
        enter_fixes(store)
    list_claims(association, scan)
    find_marginals(association)


@kernel
def update_tracks(store: Store) -> None:
    """Update each established track by its hypotheses."""
    for candidate in candidates_of(store.memory.association):
        if candidate.track != MISS:
            update_track(store, candidate)
            note_claims(store, candidate)


@kernel
def start_tracks(store: Store, assignments: Records[AssignmentRecord]) -> None:
    """From the fixes that no track has taken. Any other is evidence of its track's health."""
    for fix in store.scan.fixes[: store.scan.fix_count]:
        owner = holder_of(store, fix)
        if owner != MISS:
            review(store, owner, fix)
            continue
        slot = start_track(store, fix)
        if slot != MISS and store.memory.gives_assignments:
            write_first_assignments(store, assignments, fix, slot)


@kernel
def _is_in_fix(scan: LoadedScan, link: int, echo: int) -> bool:
    is_picked = False
    for fix in scan.fixes[: scan.fix_count]:
        is_picked |= fix.picks[link] == echo
    return is_picked


@kernel
def start_tracks_of_plots(store: Store, assignments: Records[AssignmentRecord]) -> None:
    """From the plots that are in no fix, and that no track has taken."""
    scan, fix = store.scan, unset(ScanFix)
    if scan.link_count > 1 and scan.beam.tan_azimuth > 0.0:
        note_look(store.memory.lone_echoes, scan)
    for k in range(scan.link_count):
        link = scan.links[k]
        for n in range(link.first, link.first_group):
            if not is_plot(scan, link, scan.echoes[n]) or _is_in_fix(scan, k, n):
                continue
            slot = start_from_plot(store, fix, k, n)
            if slot != MISS and store.memory.gives_assignments:
                write_first_assignments(store, assignments, fix, slot)


@kernel
def follow_scan(
    store: Store,
    claims: Records[Claim],
    messages: Records[Message],
    assignments: Records[AssignmentRecord],
) -> None:
    """One cycle. A part of a frame only leaves its claims; the review learns clutter and publishes."""
    memory, scan = store.memory, store.scan
    if scan.is_review:
        take_up_claims(store, claims)
    prepare_scan(store)
    associate(store)
    update_tracks(store)
    follow_tentative_tracks(store)
    start_tracks(store, assignments)
    start_tracks_of_plots(store, assignments)
    follow_moving_finder(store)
    if scan.is_part or memory.gives_assignments:
        write_assignments(store, assignments)
    if scan.is_part:
        leave_claims(store, claims)
        return
    if scan.emitter == MANY and memory.learns:
        learn_clutter(store)
    conclude_scan(store, messages)


@entry
def follow_scans(
    values: Floats,
    fixes: Records[Fix],
    start: tuple[int, int, int],
    memories: Records[Memory],
    scans: Records[LoadedScan],
    tracks: Records[TrackState],
    sensors: Records[SensorModel],
    claims: Records[Claim],
    messages: Records[Message],
    assignments: Records[AssignmentRecord],
) -> tuple[int, int, int]:
    """Take the scans that `pack` has written, while the messages and the assignments have room.

    `start` is the place among them of the first to take, and its cursor. Returns those of the next.
    """
    memory, store = memories[0], Store(memories[0], scans[0], tracks, sensors)
    place, cursor = start[0], Cursor(start[1], start[2])
    memory.messages = memory.assignments = 0
    memory.journal.update_count = memory.journal.echo_count = 0
    while (
        cursor.value < len(values)
        and memory.messages + len(tracks) <= len(messages)
        and memory.assignments + MOST_ASSIGNMENTS <= len(assignments)
        and not is_half_full(memory.journal)
    ):
        first_message, first_assignment = memory.messages, memory.assignments
        cursor = load_scan(store.scan, sensors, values, fixes, cursor)
        follow_scan(store, claims, messages, assignments)
        for message in messages[first_message : memory.messages]:
            message.scan = place
        for assignment in assignments[first_assignment : memory.assignments]:
            assignment.scan = place
        place += 1
    return place, cursor.value, cursor.fix
