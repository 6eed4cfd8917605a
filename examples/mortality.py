"""Rake the tutorial's deaths to their state totals, show what moved, and write netCDF.

Usage: python examples/mortality.py [OUT]
"""

import sys

import xrake

out = sys.argv[1] if len(sys.argv) > 1 else "raked.nc"
result = xrake.tutorial.mortality().rake(hard={"county": 0}, draws="draw")
print(result.rake.summary())
result.to_netcdf(out)
print(f"Wrote {out}")
