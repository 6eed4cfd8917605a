"""The iteration on the multipliers."""
