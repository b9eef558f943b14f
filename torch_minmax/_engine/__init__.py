"""The optimizer base: stages, state, checkpoints, and what companions attach to."""
