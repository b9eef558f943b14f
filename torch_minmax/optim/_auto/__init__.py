"""AutoExtraGradient: the optimizer, the search on one flat vector, and its secant model."""
