"""One optimizer step: stages, checks, plans, state and checkpoints."""
