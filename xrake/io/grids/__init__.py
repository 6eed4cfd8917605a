"""netCDF, Zarr, GeoTIFF and polygons, in and out."""
