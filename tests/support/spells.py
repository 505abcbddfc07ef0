"""Seeded spells of faults: in the traffic, and in the life of the node."""

from dataclasses import dataclass, field

from msgspec.structs import replace

from fusion_node.config.schema import Tracking

# The most that a report may hold, and values far from any that make sense.
_EXTREMES = 1e-300, 1e-30, 1e-15, 1e7, 1e10
_BEAMS = (
    {"half_azimuth_deg": 1e-300, "half_elevation_deg": 1e-300},
    {"half_azimuth_deg": 1e-9},
    {"half_azimuth_deg": 89.9999999, "half_elevation_deg": 89.9999999},
    {"half_elevation_deg": 1e-12, "pattern": "gaussian"},
    {"range_min_m": 0.0, "range_max_m": 1e-9},
    {"range_min_m": 1e10, "range_max_m": 1e10},
    {"azimuth_deg": 1e9, "elevation_deg": 90.0},
)


@dataclass
class Spell:
    start_s: float
    end_s: float
    names: list = field(default_factory=list)
    spoilers: list = field(default_factory=list)  # each makes another report of one, or None
    events: list = field(default_factory=list)  # each is a time, and what to do to the node then

    def spoilt(self, reports, now_s):
        if self.start_s <= now_s < self.end_s:
            for spoil in self.spoilers:
                reports = [new for old in reports if (new := spoil(old, now_s - self.start_s))]
        return reports


def draw_spell(network, start_s, rng):
    spell = Spell(start_s, start_s + rng.uniform(5, 25))
    for k in rng.choice(len(_FAULTS), rng.integers(1, 4), replace=False, p=_CHANCES):
        _FAULTS[k](spell, network, rng)
    spell.events.sort(key=lambda event: event[0])
    return spell


def _some_sensors(network, rng):
    """One, several, all, or those of one radar."""
    ids = network.ids
    choices = [rng.choice(ids, n, replace=False) for n in (1, 1, rng.integers(2, len(ids)))]
    choices += [ids, *(radar.network.ids for radar in network.radars[1:])]
    return sorted(map(str, choices[rng.integers(len(choices))]))


def _add(spell, network, rng, name, change):
    sensors = _some_sensors(network, rng)
    spell.names.append(f"{name} at {'all' if len(sensors) == len(network.ids) else sensors}")
    spell.spoilers.append(lambda r, since_s: change(r, since_s) if r.sensor in sensors else r)


def _later(report, by_s):
    return replace(report, time_us=report.time_us + round(1e6 * by_s))


def _clocks_step(spell, network, rng):
    size_s = rng.choice([-1, 1]) * 10 ** rng.choice([rng.uniform(-6, 0), rng.uniform(-1, 4)])
    _add(spell, network, rng, f"a step of {size_s:.3g} s", lambda r, _: _later(r, size_s))


def _clocks_drift(spell, network, rng):
    rate = rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -1)
    _add(
        spell, network, rng, f"a drift of {rate:.3g}", lambda r, since_s: _later(r, rate * since_s)
    )


def _delays_step(spell, network, rng):
    """So does the clock that times the echoes, by some of their deviations or by very many."""
    size_s = rng.choice([-1, 1]) * min(network.sigmas_s) * 10 ** rng.uniform(0.5, 3)

    def change(report, _):
        return replace(report, delays_s=[float(delay + size_s) for delay in report.delays_s])

    _add(spell, network, rng, f"delays off by {size_s:.3g} s", change)


def _sensors_die(spell, network, rng):
    period_s = rng.choice([1e9, rng.uniform(2, 10)])
    name = "silence" if period_s == 1e9 else f"silence for most of each {period_s:.1f} s"
    _add(spell, network, rng, name, lambda r, s: r if s % period_s > 0.7 * period_s else None)


def _values_are_extreme(spell, network, rng):
    size, beam = float(rng.choice(_EXTREMES)), _BEAMS[rng.integers(len(_BEAMS))]
    changes = {
        "sigma_s": lambda r: {"sigma_s": [size] * len(r.delays_s)},
        "rate_sigma_mps": lambda r: {
            "rates_mps": [0.0] * len(r.delays_s),
            "rate_sigma_mps": [size] * len(r.delays_s),
        },
        "rates_mps": lambda r: {"rates_mps": [-size] * len(r.delays_s)},
        "position_m": lambda _: {"position_m": (size, -size, size)},
        "velocity_mps": lambda _: {"velocity_mps": (size, -size, size)},
    }
    if network.is_tdoa:
        changes["stated_heights_m"] = lambda r: {"stated_heights_m": [size] * len(r.delays_s)}
    if any(network.beams):
        changes[f"beam {beam}"] = lambda r: {"beam": r.beam and replace(r.beam, **beam)}
    name = str(rng.choice(list(changes)))
    _add(spell, network, rng, f"{name} of {size:g}", lambda r, _: replace(r, **changes[name](r)))


def _config_is_reread(spell, network, rng):
    config, at_s = network.config, rng.uniform(spell.start_s, spell.end_s)
    coast_s = float(config.tracking.coast_s * rng.choice([0.25, 1, 4]))
    spell.names.append(f"a reload at {at_s:.1f} s with a coast of {coast_s:g} s")
    spell.events += [
        (at_s, lambda node: node.reload(replace(config, tracking=Tracking(coast_s)))),
        (spell.end_s, lambda node: node.reload(config)),
    ]


def _node_restarts(spell, _, rng):
    at_s, is_crash = rng.uniform(spell.start_s, spell.end_s), rng.random() < 0.5

    def restart(node):
        node.crash() if is_crash else node.stop()
        node.start()

    spell.names.append(f"{'a crash' if is_crash else 'a stop'} at {at_s:.1f} s")
    spell.events.append((at_s, restart))


def _writes_fail(spell, *_):
    """A folder stands where the state's draft must go."""
    spell.names.append("failed writes")
    spell.events += [
        (spell.start_s, lambda node: (node.path.parent / "state" / "state.new").mkdir()),
        (spell.end_s, lambda node: (node.path.parent / "state" / "state.new").rmdir()),
    ]


_FAULTS, _CHANCES = zip(
    (_clocks_step, 0.18),
    (_clocks_drift, 0.09),
    (_delays_step, 0.09),
    (_sensors_die, 0.14),
    (_values_are_extreme, 0.24),
    (_config_is_reread, 0.08),
    (_node_restarts, 0.11),
    (_writes_fail, 0.07),
    strict=True,
)
