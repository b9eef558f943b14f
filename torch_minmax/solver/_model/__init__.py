"""The problem as the methods see it: a field, a prox and a metric on one flat vector."""
