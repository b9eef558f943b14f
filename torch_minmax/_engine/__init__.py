"""What every method shares: staging, bucketing, directions, geometries and checkpoints."""
