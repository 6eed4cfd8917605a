"""Guesses at a layout that was not told. They only propose one, which `layout` checks against the whole body."""
