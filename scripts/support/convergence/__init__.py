"""The parts of bench_convergence.py: its problems and its tuned baselines."""
