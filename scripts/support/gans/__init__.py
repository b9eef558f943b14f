"""The parts of bench_gan.py: its tasks, and the pool that runs and remembers them."""
