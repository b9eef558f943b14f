"""The arithmetic, on tensors that are checked, local and in agreement."""
