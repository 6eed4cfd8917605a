"""Find one set of labels in another, and put labels into words. A match is an array of positions, with -1 for none."""
