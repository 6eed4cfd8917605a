"""Reductions: each states a simpler `System`, and says how to take its solution back."""
