"""The Newton phase, for problems on which the first-order method is slow."""
