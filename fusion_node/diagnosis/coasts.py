"""Whether `coast_s` leaves a tentative track time for its next looks. Importing this does not load numba."""

from fusion_node.config.network import Network

# A tentative track lasts half of `coast_s`, and must last until the next look.
_FEWEST_LOOKS = 2


def too_short(coast_s: float, period_s: float, what: str) -> str | None:
    """The warning for looks that are this far apart, if one is due."""
    if coast_s > _FEWEST_LOOKS * period_s:
        return None
    return (
        f"tracking.coast_s is {coast_s:g} s and {what} {period_s:.3g} s, so a new track ends before "
        f"its second look and none is confirmed; make it over {_FEWEST_LOOKS * period_s:.3g} s."
    )


def short_coast_warnings(network: Network) -> list[str]:
    """Only radars that turn say in the config how often they look."""
    tracking, periods_s = network.config.tracking, network.scan_periods_s
    if not (tracking and periods_s and len(periods_s) == len(network.ids)):
        return []
    warning = too_short(tracking.coast_s, min(periods_s.values()), "the quickest radar turns in")
    return [warning] if warning else []
