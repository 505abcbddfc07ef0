"""The plots of a file of ASTERIX, with the truth that its own ADS-B reports give them."""

from collections import Counter
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from fusion_node.bridges.asterix_in.files import blocks_of, first_time_s, timed_records
from fusion_node.bridges.asterix_in.reports import Radars, account_of
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.model.dwell import Look
from fusion_node.offline.tables.emissions import Case


def plots_with_truth(
    path: Path, network: Network, edition: str | None, warn: Callable[[str], object]
) -> list[Case]:
    counts, adsb = Counter[str](), Counter[str]()
    reports = Radars(network, counts, warn).reports(timed_records([path], counts))
    if not any(block.category == 21 for block in blocks_of([path], Counter())):
        raise InputError(
            f"{path}: has no ADS-B in CAT021, which is the truth for a file of ASTERIX"
        )
    if edition is None:
        raise InputError(
            f"{path}: its ADS-B does not state its edition; give that, as in --cat021 2.4"
        )
    if network.frame is None:
        raise InputError(
            f"{network.path}: ADS-B gives latitudes and longitudes; give each radar its site"
        )
    if not find_spec("asterix"):
        raise InputError(
            "this needs libasterix; install the `asterix` extra, or: pip install libasterix"
        )
    from fusion_node.bridges.asterix_in.adsb import Positions

    positions = Positions(
        blocks_of([path], Counter()), edition, network.frame, first_time_s([path]), adsb
    )
    if 10 * adsb["unread"] > adsb["positions"]:
        raise InputError(
            f"{path}: {adsb['unread']:,} blocks of CAT021 do not fit edition {edition}; try another"
        )
    cases = []
    for report in reports:
        if report.emitters and (truth_m := positions.at(report.emitters[0], report.time_us / 1e6)):
            i = network.ids.index(report.sensor)
            cases.append(Case(Look(report.time_us, {i: report}), report.time_us, {(i, 0): truth_m}))
    warn(
        f"{path}: {account_of(counts)}; "
        f"{adsb['positions']:,} ADS-B positions give truth to {len(cases):,} plots"
    )
    return cases
