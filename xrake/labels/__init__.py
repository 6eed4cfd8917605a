"""From xarray to the integer operators of the core, and back. Private."""
