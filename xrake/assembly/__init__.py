"""From an `Aligned` problem to the core's `System`: `entries` numbers the cells and totals, and `assemble` reads them."""
