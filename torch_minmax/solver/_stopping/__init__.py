"""The tests that end a solve: the KKT error of a solution, and the diagnosis of a stall."""
