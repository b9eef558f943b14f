"""The parts of `Multipliers`: argument checks, means by index, and the automatic rate."""
