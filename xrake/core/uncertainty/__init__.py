"""The derivative at a solution, and the delta method."""
