"""The parts of the locator that differ by the kind of network: each finds which echoes are one target's."""
