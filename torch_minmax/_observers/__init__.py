"""What averages, monitors and Lookahead share: following an optimizer and reading its state."""
