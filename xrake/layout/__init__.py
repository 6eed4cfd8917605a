"""Match the labels of a call, once. A `Layout` keeps them for messages and results, and gives the `Aligned` problem."""
