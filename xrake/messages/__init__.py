"""Put what the core finds into words, with its labels, its causes and the ways out."""
