"""Whole solves: the general path, its shortcuts, batches and Monte Carlo."""
