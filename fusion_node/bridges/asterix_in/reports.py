"""The records of the config's radars as reports, and an account of the rest."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from fusion_node.bridges.asterix_in.feed import Timed
from fusion_node.bridges.asterix_in.records import Mark, Plot, Source
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.wire.messages import VERSION, Report

_MOST_NAMED = 64
_WORDS = {
    "plots": "plots passed on",
    "marks": "north and sector marks passed on",
    "untimed": "of those plots had no time, and got their radar's latest or that of their arrival",
    "garbled_altitudes": "garbled altitudes left out",
    "damaged": "damaged blocks or runs of them",
    "repeats": "repeated blocks",
    "other_categories": "blocks of other categories",
    "test_plots": "plots of test targets or fixed transponders",
    "extrapolated": "extrapolated plots",
    "no_position": "plots with no range",
    "other_messages": "other service messages",
    "unknown_radars": "records of radars that the config lacks",
    "other_packets": "packets that are no UDP",
    "cut_capture": "capture that ends within a packet",
    "over_rate": "datagrams over the limit on the rate",
    "node_not_ready": "reports for which no node was ready",
}


def account_of(counts: Counter[str]) -> str:
    blocks = [
        f"{counts[name]:,} blocks of {name}" for name in sorted(+counts) if name.startswith("CAT")
    ]
    rest = [f"{counts[name]:,} {words}" for name, words in _WORDS.items() if counts[name]]
    return "; ".join(blocks + rest) or "nothing has come"


class Radars:
    def __init__(
        self, network: Network, counts: Counter[str], warn: Callable[[str], object]
    ) -> None:
        self._network, self._counts, self._warn = network, counts, warn
        self._radars = {
            (own.sac, own.sic): own.id
            for own in network.config.all_transmitters
            if own.sac is not None
        }
        self._named, self._sent = set[Source](), Counter[str]()
        if not self._radars:
            raise InputError(
                f"{network.path}: no transmitter has sac and sic, so none can take ASTERIX; "
                "fusion-node asterix-in --list FILE writes the start of a config"
            )

    def reports(self, records: Iterable[Timed]) -> Iterator[Report]:
        counts = self._counts
        for time_s, record in records:
            if (name := self._radars.get(record.source)) is None:
                self._note_unknown(record.source)
            elif isinstance(record, Mark) and None in (record.azimuth_deg, record.time_s):
                counts["other_messages"] += 1
            else:
                report = Report(VERSION, name, round(1e6 * time_s), [], self._sent[name])
                self._sent[name] += 1
                if isinstance(record, Plot):
                    self._add_plot(report, record)
                else:
                    report.antenna_azimuth_deg = record.azimuth_deg
                    counts["marks"] += 1
                yield report

    def _add_plot(self, report: Report, plot: Plot) -> None:
        network = self._network
        report.delays_s, report.azimuths_deg = (
            [2 * plot.range_m / network.speed_mps],
            [plot.azimuth_deg],
        )
        if plot.address:
            report.emitters = [plot.address]
        if plot.height_m is not None:
            report.stated_heights_m = [plot.height_m + network.config.node.geoid_height_m]
        if plot.speed_mps is not None:
            report.rates_mps = [2 * plot.speed_mps]
        self._counts.update(
            plots=1, untimed=plot.time_s is None, garbled_altitudes=plot.has_garbled_altitude
        )

    def _note_unknown(self, source: Source) -> None:
        self._counts["unknown_radars"] += 1
        if source not in self._named and len(self._named) < _MOST_NAMED:
            self._named.add(source)
            self._warn(
                "{} has no transmitter with sac = {} and sic = {}; its records are passed over".format(
                    self._network.path, *source
                )
            )
