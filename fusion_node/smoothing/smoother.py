"""Sort the tracker's journal by track, join the pieces of one target, and smooth each once it is whole."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusion_node.config.network import Network
from fusion_node.smoothing.paths import PathSmoother
from fusion_node.smoothing.pieces import PUBLISHED, Piece, joined
from fusion_node.tracking.records import PLAIN_LOG_ODDS
from fusion_node.tracking.tracker import JournalPage, Tracker
from fusion_node.wire.messages import Track

# In units of `coast_s`: the longest gap between two pieces of one track, and how long after that the
# later one is waited for.
_GAP_COASTS, _PATIENCE_COASTS = 2.0, 1.0
_UPDATES_AT_ONCE = 2048  # Sorting fewer at a time would cost more than to smooth them.


def _by_serial(serials: NDArray[np.int64], rows: NDArray[Any]) -> dict[int, NDArray[Any]]:
    order = np.argsort(serials, kind="stable")
    found, firsts = np.unique(serials[order], return_index=True)
    parts = np.split(order, firsts[1:])
    return {serial: rows[own] for serial, own in zip(found.tolist(), parts, strict=False)}


class Smoother:
    """It holds the tracks that are alive or have lately ended, and nothing else."""

    def __init__(self, network: Network, tracker: Tracker) -> None:
        tracker.keep_journal()
        self.joins = 0
        self._tracker, self._paths = tracker, PathSmoother(network)
        self._pieces = defaultdict[int, Piece](Piece)  # by serial
        self._zero_us: int | None = None
        self._now_s, self._pages, self._waiting = 0.0, list[JournalPage](), 0

    def take(self, is_last: bool = False) -> Iterator[list[Track]]:
        """The messages of the tracks that have become whole, a track at a time and each in its order."""
        pages = self._tracker.take_journal()
        self._pages += (page for page in pages if len(page.updates) or page.messages)
        self._waiting += sum(len(page.updates) for page in pages)
        if not is_last and self._waiting < _UPDATES_AT_ONCE:
            return
        if self._pages:
            self._sort(self._pages)
        self._pages, self._waiting = [], 0
        self._paths.set_height_bias(self._tracker.height_bias_sigma_m)
        yield from self._release(math.inf if is_last else self._now_s)

    def _sort(self, pages: list[JournalPage]) -> None:
        self._zero_us = pages[0].zero_us if self._zero_us is None else self._zero_us
        for page in pages:
            if page.zero_us != self._zero_us:
                page.updates["time"] += 1e-6 * (page.zero_us - self._zero_us)
        updates = joined([page.updates for page in pages])
        self._note_messages(pages, self._zero_us)
        self._note_updates(updates, joined([page.echoes for page in pages]))
        self._now_s = updates["time"][-1] if len(updates) else self._now_s

    def _note_messages(self, pages: list[JournalPage], zero_us: int) -> None:
        messages = list(chain.from_iterable(page.messages for page in pages))
        serials = np.concatenate([page.serials for page in pages])
        for serial, message in zip(serials.tolist(), messages, strict=True):
            piece = self._pieces[serial]
            piece.latest, piece.has_ended = message, message.ended
            piece.number = piece.number or message.track
        if not messages:
            return
        rows = np.empty(len(messages), PUBLISHED)
        rows["time"] = [1e-6 * (each.time_us - zero_us) for each in messages]
        rows["probability"] = [each.probability for each in messages]
        rows["mean"] = [each.position_m + each.velocity_mps for each in messages]
        rows["covariance"] = [each.state_covariance for each in messages]
        passing = np.concatenate([page.passing_covariances for page in pages])
        rows["lasting"] = rows["covariance"][:, :3, :3] - passing
        is_update = np.array([not each.ended for each in messages])
        for serial, own in _by_serial(serials[is_update], rows[is_update]).items():
            self._pieces[serial].published.append(own)

    def _note_updates(self, updates: NDArray[np.void], echoes: NDArray[np.void]) -> None:
        """Most tentative tracks are gone by now, so only those that are wanted get their updates. A branch
        also gets those that its parent had before it, even if the parent is gone."""
        pieces, serials, none = self._pieces, updates["serial"].copy(), np.empty(0, np.int64)
        wanted = self._tracker.live_serials | {n for n, own in pieces.items() if own.latest}
        # For each branch, its place among the updates, and its parent.
        branches = {
            int(serials[k]): (k, int(updates["parent"][k]))
            for k in np.flatnonzero(updates["parent"])
        }
        needed = set(wanted)
        for serial, (_, parent) in reversed(branches.items()):
            if serial in needed:
                needed.add(parent)
        is_needed = np.isin(serials, list(needed)) & (updates["count"] > 0)
        places = _by_serial(serials[is_needed], np.flatnonzero(is_needed))
        for serial, (k, parent) in branches.items():
            if serial in needed:
                pieces[serial].follow_on(Piece(pieces[parent].updates, pieces[parent].echoes))
                before = places.get(parent, none)
                places[serial] = np.append(before[before < k], places.get(serial, none))
        counts = updates["count"].copy()
        ends = np.cumsum(counts)
        for serial in wanted & places.keys():
            if len(own := places[serial]):
                pieces[serial].updates.append(updates[own])
                # The echoes of each update are a run that ends where its count says.
                shifts = np.repeat(ends[own] - np.cumsum(counts[own]), counts[own])
                pieces[serial].echoes.append(echoes[shifts + np.arange(len(shifts))])
        for serial in pieces.keys() - wanted:
            del pieces[serial]

    def _release(self, now_s: float) -> Iterator[list[Track]]:
        """The time may also have jumped back, and then nothing follows on either."""
        wait_s = (_GAP_COASTS + _PATIENCE_COASTS) * self._paths.coast_s
        confirmed = {n: own for n, own in self._pieces.items() if own.published and own.updates}
        due = [
            n for n, own in confirmed.items() if own.has_ended and abs(now_s - own.last_s) > wait_s
        ]
        for serial in sorted(due, key=lambda n: confirmed[n].last_s):
            piece = confirmed.pop(serial)
            del self._pieces[serial]
            if successor := self._successor_of(piece, list(confirmed.values())):
                successor.follow_on(piece)
                self.joins += 1
            else:
                yield from self._paths.messages(piece, self._zero_us or 0)

    def _successor_of(self, piece: Piece, others: list[Piece]) -> Piece | None:
        """One that plainly goes on from it, rather than being new, or any other's, and has no rival."""
        odds = {other: self._log_odds(piece, other) for other in others}
        best = max(odds, key=odds.__getitem__, default=None)
        if best is None or (log_odds := odds.pop(best)) < PLAIN_LOG_ODDS:
            return None
        rivals = [0.0, *odds.values(), *(self._log_odds(other, best) for other in odds)]
        return best if log_odds - np.logaddexp.reduce(rivals) > PLAIN_LOG_ODDS else None

    def _log_odds(self, earlier: Piece, later: Piece) -> float:
        if not 0 < later.first_s - earlier.last_s <= _GAP_COASTS * self._paths.coast_s:
            return -math.inf
        assert earlier.latest
        assert later.latest
        if earlier.latest.emitter != later.latest.emitter:
            return -math.inf
        return self._paths.log_odds_of_one_target(earlier, later)
