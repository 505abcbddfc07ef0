"""Which of a network's sensors report together, and which keep a schedule of their own."""

from fusion_node.config.network import Network


def station_radars(network: Network) -> list[int]:
    """The radars that turn by themselves, and those that send plots and have no beam to steer."""
    staring = (k for k in network.plot_radars if not network.beams[k])
    return sorted({*network.scan_periods_s, *staring})


def stepping_sensors(network: Network) -> list[int]:
    """The sensors that report once in each step: all but those radars, their receivers, and the
    direction finders."""
    stations = set(station_radars(network))
    return [i for i in range(network.finders.start) if network.transmitter_of[i] not in stations]


def has_stations(network: Network) -> bool:
    return bool(network.finders or station_radars(network))


def is_framed(network: Network) -> bool:
    """Whether each of those reports at a moment of its own, with no beam to follow."""
    stepping = stepping_sensors(network)
    has_beam = any(network.beams[k] for k in stepping if k < len(network.beams))
    return set(stepping) <= set(network.loose) and not has_beam


def dwelling_transmitters(network: Network) -> list[int]:
    """Those that take turns within each step."""
    stepping = [] if is_framed(network) else stepping_sensors(network)
    return [k for k in stepping if k < len(network.beams)]


def parts_of(network: Network) -> list[Network]:
    """A mixed network as networks of one kind each. The direction finders go with the first."""
    others = [i for i in range(network.finders.start) if network.transmitter_of[i] >= 0]
    parts = [(others, "active"), (network.pairs, "passive"), (network.listeners, "tdoa")]
    first, *rest = [part for part in parts if part[0]] or parts[:1]
    return [
        network.part([*first[0], *network.finders], first[1]),
        *(network.part(*own) for own in rest),
    ]


def dwells_a_step(network: Network) -> int:
    if network.kind.name == "mixed" or is_framed(network):
        return 1
    return max(len(dwelling_transmitters(network)), 1) * (1 + has_stations(network))
