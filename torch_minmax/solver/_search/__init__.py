"""The first-order method: its steps, restarts, Anderson acceleration and preconditioner."""
