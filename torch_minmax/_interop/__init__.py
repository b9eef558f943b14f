"""The code that depends on a framework, on a wrapper, or on torch's internals."""
