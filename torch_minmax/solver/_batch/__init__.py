"""`solve_batch`: many small saddle problems at once, with gradients through the solutions."""
