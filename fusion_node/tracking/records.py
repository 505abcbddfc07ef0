"""The records and rows of the tracker's kernel."""

from typing import NamedTuple

import numpy as np

from fusion_node.model.rows import BEAM_COLUMNS, FIX_COLUMNS
from fusion_node.numerics.arrays import Floats, Integers, Record, Records, record_type

TRACK = np.dtype(
    [
        *((name, "f8", 3) for name in ("position", "velocity", "bend", "chances", "chances_ahead")),
        *record_type(
            "time",  # of its state
            "born",  # when it started; in a passive radar, later for each echo that a rival had first
            "located",  # when it last used two channels
            *("spread", "speed_spread"),  # the roots of its covariances' traces
            "score",  # the log of the odds that it is a target
            "wish",  # its best set's score in this look
            "merit",  # the running mean of that
            "doubt",  # how far the fixes of its own echoes have lately disagreed with it
            "log_lit",  # of the chance that this look lit it
            *("emitter", "patience"),  # how long it lasts with no update
            whole=("slot", "serial", "number", "misfits", "hits", "is_due", "is_over"),
        ).descr,
    ],
    align=True,
)

SETTINGS = record_type(
    *("speed_max", "climb_max", "acceleration", "coast"),
    *("hit", "rate", "miss"),  # as in `Odds`
    # The tracker's own counts: live tracks, tracks started and confirmed, starts that found no
    # room, and messages written. Then whether a track must be heard by several pairs in turn.
    whole=("count", "started", "confirmed", "refused", "written", "pairs"),
)

# A look: its beam, and then these. SILENCE is 1 if to hear nothing speaks against a lit track.
TIME, SILENCE, EMITTER, CHANNELS, SEEDS, LOOK_COLUMNS = range(BEAM_COLUMNS, BEAM_COLUMNS + 6)
# As EMITTER: the look is of any number of targets, or of one with no name.
MANY, NAMELESS = -1.0, 0.0
# A seed: a fix; which of the look's echoes must be free for it to start a track, or −1; and, if
# it is to check a track instead, the owner of its echoes.
ANCHOR, OWNER, SEED_COLUMNS = range(FIX_COLUMNS, FIX_COLUMNS + 3)
# A message: these, beside its state and its covariance.
NUMBER, ENDED, LOOK, AT, HEAD_COLUMNS = range(5)


class Store(NamedTuple):
    """A track's `slot` indexes the arrays after `tracks`."""

    settings: Record
    scene: Record
    tracks: Records
    beliefs: Records  # for each mode; then the same, predicted; then the blend of those
    picks: Integers
    support: Floats  # how well each pair has heard it of late


class Space(NamedTuple):
    """Scratch space."""

    beliefs: Records
    picks: Integers
    work: Floats


class Look(NamedTuple):
    row: Floats
    channels: Records
    echoes: Floats
    owners: Integers  # of each echo: a track's number, minus a tentative one's serial, or zero


class Messages(NamedTuple):
    heads: Floats
    states: Floats
    covariances: Floats
