"""The parts of gan.py around its training loop: options, data, models, losses, metric, files."""
