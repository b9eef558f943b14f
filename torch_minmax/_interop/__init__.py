"""All that knows of a framework, of a wrapper, or of torch's internals."""
