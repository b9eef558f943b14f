"""The tasks and the contenders of bench_constraints.py."""
