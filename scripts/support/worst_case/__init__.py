"""The games of bench_worst_case.py."""
