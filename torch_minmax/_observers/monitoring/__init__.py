"""The parts of `ConvergenceMonitor`."""
