"""Checks that a valid call is the one that was meant. `registry` and `answer` list them."""
