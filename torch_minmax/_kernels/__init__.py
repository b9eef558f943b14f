"""The arithmetic of a step, on unsharded tensors that the engine has already checked."""
