"""Weighted sums and means of the raked entries, with their uncertainty."""
