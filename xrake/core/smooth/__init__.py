"""Smooth adjustments, whose differences are penalised in place of their size."""
