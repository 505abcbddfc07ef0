"""Combine the three checks for wrong clocks: of the dwells' order, between radars, and between a
frame's links."""

from typing import NamedTuple

from fusion_node.calibration.timing.links import LinkLeads
from fusion_node.calibration.timing.order import OrderWatch
from fusion_node.calibration.timing.radars import RadarLeads
from fusion_node.calibration.timing.references import ReferenceClocks
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.model.links import Links

_REVIEW_S = 1.0
# Fewer dwells out of step are only counted: after a common leap, one source is always the first.
_LASTING_DWELLS = 5
_FEWEST_LINKS = 4  # three fit any times


class WrongClock(NamedTuple):
    sensor: int  # a radar's transmitter, a link, or NO_TRANSMITTER for all links of the frames
    lead_s: float
    rival: int | None = None  # a radar that may as well be the one that is off
    may_be_slow: bool = False  # whether reports that take so long to come would look the same


class TimingWatch:
    """It keeps a source whose clock is off from the tracks, goes on judging it, and lets it back in
    once it agrees again."""

    def __init__(self, links: Links) -> None:
        network, self.witnesses = links.network, ReferenceClocks()
        radars = len(network.radars)
        # Bearings, and the other links of a mixed network, may come late with no wrong clock.
        self._sources = {radar.sensors[0] for radar in network.radars}
        self._sources |= set() if network.has_own_delays else set(network.groups)
        self._order = OrderWatch(self.witnesses) if len(self._sources) > 1 else None
        self._radars = RadarLeads(network, self.witnesses) if radars > 1 else None
        framed = [i for i in network.loose if i not in network.finders]
        self._links = LinkLeads(links, framed) if len(framed) >= _FEWEST_LINKS else None
        self.has_work = bool(self._order or self._links)
        # By a dwell's transmitter: what judges its fixes.
        self._judges: dict[int, RadarLeads | LinkLeads | None] = {network.frames_key: self._links}
        self._judges |= {radar.sensors[0]: self._radars for radar in network.radars}
        self._reviewed_us: dict[int, int] = {}  # by source, since their times may be far apart

    @property
    def wrong_clocks(self) -> list[WrongClock]:
        found = {k: WrongClock(k, lead_s) for k, lead_s in self.links_off.items()}
        if radars := self._radars:
            found |= {k: WrongClock(k, s, radars.rivals.get(k)) for k, s in radars.leads_s.items()}
        if self._order:
            leads_s = self._order.leads_s(_LASTING_DWELLS)
            found |= {k: WrongClock(k, s, may_be_slow=s < 0) for k, s in leads_s.items()}
        return list(found.values())

    @property
    def links_off(self) -> dict[int, float]:
        """The lead in seconds of each link of the frames whose clock is off."""
        return self._links.leads_s if self._links else {}

    @property
    def doubts_a_link(self) -> bool:
        return bool(self._links and self._links.is_in_doubt)

    def screen(self, dwell: Dwell) -> None:
        """Mark a dwell that the tracker must not see, and take a link that is off out of a frame."""
        if self._order and dwell.transmitter in self._sources and not self._order.is_in_step(dwell):
            dwell.is_out_of_time = True
        if self._radars and dwell.transmitter in self._radars.leads_s:
            dwell.is_out_of_time = True
        if dwell.is_staggered:
            for link in self.links_off.keys() & dwell.reports.keys():
                if len(dwell.reports) > 1:
                    dwell.set_aside(link)
                else:
                    dwell.is_out_of_time = True

    def offer(self, source: int, solved: Solved) -> None:
        """Keep a source's fixes for its next review."""
        if judge := self._judges.get(source):
            judge.offer(solved)

    def review(self, dwell: Dwell, are_paths_off: bool) -> None:
        """Weigh what was offered, if a second has passed by this dwell's clock."""
        since_us = dwell.time_us - self._reviewed_us.setdefault(dwell.transmitter, dwell.time_us)
        if abs(since_us) < 1e6 * _REVIEW_S:
            return
        self._reviewed_us[dwell.transmitter] = dwell.time_us
        judge = self._judges.get(dwell.transmitter)
        if isinstance(judge, LinkLeads):
            judge.review(are_paths_off)
        elif judge:
            since_s = _REVIEW_S / len(self._reviewed_us)  # each source brings one
            judge.review(since_s, not (self._order and self._order.leads_s(1)))
