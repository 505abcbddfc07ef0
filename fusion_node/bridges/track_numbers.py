"""ASTERIX's 16-bit numbers for a node's tracks, through the node's restarts."""

from collections.abc import Iterator

from msgspec.structs import replace

from fusion_node.wire.messages import Track

_NUMBERS = (1 << 16) - 1
_ORPHAN_S = 60.0  # for which a track may stay unheard after a restart

Name = tuple[int, int]  # its numbering, and its number there


class TrackNumbers:
    """They follow the node's own, so a bridge that restarts gives the same. When the node begins again
    at 1 they go on, so a number is used again only after all the others, and never by two live tracks."""

    def __init__(self) -> None:
        self._live: dict[Name, tuple[int, Track]] = {}
        self._taken, self._numbering = set[int](), -1
        self._offset = self._highest = 0
        self._run, self._due = 0, 0.0

    def number_of(self, track: Track) -> tuple[int, bool]:
        """Its number, and whether that is new."""
        name = track.numbering or track.run, track.track
        if is_new := name not in self._live:
            if name[0] != self._numbering:
                self._numbering, self._offset = name[0], self._highest
            if len(self._live) > _NUMBERS // 2:  # the oldest one's end was lost
                self._taken.remove(self._live.pop(next(iter(self._live)))[0])
            self._highest = max(self._highest, self._offset + track.track)
            number = (self._offset + track.track - 1) % _NUMBERS + 1
            while number in self._taken:
                number = number % _NUMBERS + 1
            self._taken.add(number)
        else:
            number = self._live[name][0]
        self._live[name] = number, track
        if track.ended:
            self._taken.remove(self._live.pop(name)[0])
        return number, is_new

    def orphans(self, run: int, numbering: int | None, now: float) -> Iterator[Track]:
        """The ends that the node will not send. After a cold start they are due at once. After a warm
        one, a track that the last save missed is known only by its silence."""
        if is_new := run != self._run:
            self._run, self._due = run, now + _ORPHAN_S
        if is_due := now >= self._due:
            self._due = float("inf")
        for (own, _), (_, track) in list(self._live.items()) if is_new or is_due else ():
            if track.run != run and (is_due or own != numbering):
                yield replace(track, ended=True)
