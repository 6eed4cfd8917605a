"""Bring a call's arguments, in whatever form they come, to one `Statement`. `statement` runs the others."""
