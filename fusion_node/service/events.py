"""Turn the tracks' zones, and the status's problems, into events."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters
from fusion_node.wire.messages import (
    ENTERED,
    LEFT,
    PROBLEM_CLEARED,
    PROBLEM_RAISED,
    VERSION,
    Event,
    Track,
)

_RECENT = 200


class Events:
    """The loop writes to this; the web server's threads only read from it."""

    def __init__(self, network: Network, counters: Counters, run: int, log: Any) -> None:
        self._head, self._seq = (VERSION, network.config.node.id, run), count()
        self._counters, self._log = counters, log
        self._inside: dict[int, list[str]] = {}  # by track: the alert zones that it is in
        self._problems: set[tuple[str, str | None]] = set()
        self._crossings = Counter[tuple[str, str]]()  # by zone and kind
        self.alerts = deque[Event](maxlen=_RECENT)  # the latest entries, for the page
        self.use(network, ())

    def use(self, network: Network, tracks: Iterable[Track]) -> None:
        """`tracks` are those of an earlier run, which has told of the zones that they are in."""
        self._alert_ids = [zone.id for zone in network.config.zones if zone.action == "alert"]
        self._is_alert = set(self._alert_ids).__contains__
        for track in tracks:
            if zones := list(filter(self._is_alert, track.zones)):
                self._inside.setdefault(track.track, zones)

    def _event(self, kind: str, time_us: int, **fields: Any) -> Event:
        self._counters[f"events_{kind}"] += 1
        return Event(*self._head, next(self._seq), time_us, kind, **fields)

    def of_tracks(self, tracks: list[Track]) -> list[Event]:
        """A track that ends leaves its zones."""
        inside, events = self._inside, list[Event]()
        if not (inside or self._alert_ids):
            return events
        for track in tracks:
            if track.zones or track.track in inside:
                now = [] if track.ended else list(filter(self._is_alert, track.zones))
                if now != (before := inside.get(track.track, [])):
                    events += self._crossed(track, before, now)
                    inside[track.track] = now
                    if not now:
                        del inside[track.track]
        return events

    def _crossed(self, track: Track, before: list[str], now: list[str]) -> Iterator[Event]:
        names = "track", "numbering", "emitter", "ended", "position_m", "geodetic"
        fields = {name: getattr(track, name) for name in names}
        for kind, zones, others in ((LEFT, before, now), (ENTERED, now, before)):
            for zone in (each for each in zones if each not in others):
                event = self._event(kind, track.time_us, zone=zone, **fields)
                self._crossings[zone, kind] += 1
                if kind == ENTERED:
                    self.alerts.append(event)
                say = self._log.warning if kind == ENTERED else self._log.info
                say(
                    f"zone {kind}",
                    zone=zone,
                    track=track.track,
                    emitter=track.emitter,
                    time_us=track.time_us,
                )
                yield event

    def of_status(self, status: dict[str, Any]) -> list[Event]:
        """The status logs its problems itself."""
        current, time_us = (
            {(own["code"], own["sensor"]): own for own in status["problems"]},
            status["time_us"],
        )
        gone = sorted(self._problems - current.keys(), key=str)
        events = [
            self._event(PROBLEM_CLEARED, time_us, code=code, sensor=sensor) for code, sensor in gone
        ]
        for (code, sensor), own in current.items():
            if (code, sensor) not in self._problems:
                events.append(
                    self._event(
                        PROBLEM_RAISED, time_us, code=code, sensor=sensor, message=own["message"]
                    )
                )
        self._problems = set(current)
        return events

    def status(self) -> dict[str, dict[str, int]]:
        """For each alert zone: the tracks that are in it, and how many have entered and left."""
        inside = Counter(zone for zones in self._inside.values() for zone in zones)
        return {
            zone: {"tracks": inside[zone]}
            | {kind: self._crossings[zone, kind] for kind in (ENTERED, LEFT)}
            for zone in self._alert_ids
        }
