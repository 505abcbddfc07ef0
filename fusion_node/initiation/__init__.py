"""From echoes that nothing explains to the sets that one new target would give."""
