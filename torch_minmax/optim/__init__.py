"""The methods, one to a file. Import them from `torch_minmax`."""
