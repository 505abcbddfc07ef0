"""Seeded networks and flights under each effect of a real sky, alone and all together."""

import math
from collections.abc import Collection

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from sim.scenario import SensorTruth, Target, load_scenario
from sim.sky_tables import Rain, Reflector, Scatterers, Shadow, Sky
from sim.study.flights import Scene, level_velocity

ORDINARY = (
    *("soft beam", "sidelobes", "Swerling 1", "split plots", "masts", "wind farm"),
    *("rain", "birds", "shadow", "multipath"),
)
EFFECTS = (*ORDINARY, "notch", "folded Doppler", "resolution cells")


def sky_scene(seed: int, effects: Collection[str] = ORDINARY, aircraft: int = 8) -> Scene:
    """The weather example's radar, with its four receivers and all in its sky drawn afresh."""
    (scenario, network), rng = load_scenario("weather"), np.random.default_rng((seed, 3))
    config, first = network.config, rng.uniform(0, math.tau)
    assert config.transmitter and config.transmitter.beam

    def place(
        near_m: float, far_m: float, height_m: float, bearing: float | None = None
    ) -> tuple[float, float, float]:
        around = rng.uniform(0, math.tau) if bearing is None else bearing
        return *level_velocity(rng.uniform(near_m, far_m), around)[:2], height_m

    def own(effect: str, value: float) -> float:
        return value if effect in effects else 0.0

    rates = {
        "rate_notch_mps": own("notch", 20.0),
        "rate_ambiguity_mps": own("folded Doppler", 300.0) or None,
    }
    is_soft = "soft beam" in effects or "sidelobes" in effects
    beam = replace(config.transmitter.beam, pattern="gaussian" if is_soft else "hard")
    bearings = first + math.tau / 4 * (np.arange(4) + rng.uniform(-0.3, 0.3, 4))
    receivers = tuple(
        replace(each, position_m=place(18e3, 32e3, rng.uniform(20, 250), bearing), **rates)
        for each, bearing in zip(config.receivers, bearings, strict=True)
    )
    config = replace(
        config, transmitter=replace(config.transmitter, beam=beam, **rates), receivers=receivers
    )
    targets = tuple(
        Target(
            place(25e3, 60e3, rng.uniform(2e3, 9e3)),
            level_velocity(rng.uniform(120, 250), rng.uniform(0, math.tau)),
            rng.uniform(-1.5, 1.5),
            rcs_m2=20 ** rng.random(),
        )
        for _ in range(aircraft)
    )
    scatterers = {
        "masts": Scatterers(30, (0.0, 0.0, 20.0), 40e3, 130.0, rcs_m2=10.0),
        "wind farm": Scatterers(20, place(15e3, 35e3, 100.0), 1500.0, 40.0, 0.0, 120.0, 10.0),
        "birds": Scatterers(30, (0.0, 0.0, 100.0), 25e3, 900.0, 15.0, rcs_m2=0.02),
    }
    rain = Rain(place(20e3, 45e3, 2000.0), 4000.0, 12.0, level_velocity(16.0, rng.uniform(0, 6.3)))
    sky = Sky(
        threshold_db=13.0 if is_soft or "Swerling 1" in effects else None,
        swerling=1 if "Swerling 1" in effects else 0,
        sidelobes_db=(-40.0, -25.0) if "sidelobes" in effects else None,
        scatterers_in_sidelobes="clutter in sidelobes" in effects,
        split_probability=own("split plots", 0.15),
        resolution=(own("resolution cells", 150.0), own("resolution cells", 15.0)),
        scatterers=tuple(group for name, group in scatterers.items() if name in effects),
        rain=(rain,) if "rain" in effects else (),
    )
    sensors = []
    for name in network.ids:
        shadow = Shadow(start := rng.uniform(0, 360), start + 60, 10.0)
        reflector = Reflector(place(400, 400, 0.0), 0.4)
        shadows = (shadow,) if "shadow" in effects and name != network.ids[0] else ()
        sensors.append(
            SensorTruth(
                name, shadows=shadows, reflector=reflector if "multipath" in effects else None
            )
        )
    return replace(scenario, targets=targets, sky=sky, sensors=tuple(sensors)), Network(config)


def passes_scene(seed: int, each: int = 4, over_s: float = 40.0) -> Scene:
    """So many aircraft fly through the rain, and as many over the wind farm, at about that time."""
    (scenario, network), rng = sky_scene(seed, ("wind farm", "rain")), np.random.default_rng(seed)
    assert scenario.sky
    targets = []
    for place in (scenario.sky.rain[0].position_m, scenario.sky.scatterers[0].position_m) * each:
        velocity = level_velocity(rng.uniform(120, 250), rng.uniform(0, math.tau))
        middle = np.add(
            (*place[:2], rng.uniform(1500, 4000)), rng.uniform(-700, 700, 3) * (1, 1, 0)
        )
        start = middle - (over_s + rng.uniform(-5, 5)) * np.array(velocity)
        targets.append(Target(tuple(start.tolist()), velocity))
    return replace(scenario, targets=tuple(targets)), network
