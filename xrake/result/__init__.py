"""From a solution to the labelled result, and what reads one. Private."""
