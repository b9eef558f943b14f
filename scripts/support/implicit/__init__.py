"""The games of bench_implicit.py."""
