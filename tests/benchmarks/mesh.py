"""Countries split over a mesh, beside geopandas' overlay."""

import geopandas
import numpy as np
import shapely

import xrake
from tests.benchmarks.measure import Row, duration, timed
from tests.cf.grids import triangles


def countries():
    """200 regions that tile the world, with winding borders of 180,000 points."""
    frame = shapely.box(-180, -90, 180, 90)
    towns = shapely.multipoints(
        np.random.default_rng(0).uniform(frame.bounds[:2], frame.bounds[2:], (200, 2))
    )
    shapes = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(towns, extend_to=frame)), frame)

    def winding(points):
        return points + 0.1 * np.sin(3 * points[:, ::-1]) * np.cos(np.pi * points / [360, 180])

    return geopandas.GeoDataFrame(
        geometry=shapely.transform(shapely.segmentize(shapes, 0.08), winding), crs=4326
    )


def mesh():
    regions = countries()
    for nodes in (50_000, 500_000):
        grid = triangles(nodes)
        seconds, shares = timed(lambda grid=grid: xrake.cell_shares(grid, regions), 0.1)
        assert abs(shares.sum("region").as_numpy() - 1).max() < 1e-3
        against = ""
        if nodes == 50_000:
            # The overlay takes sides as straight, and so cannot serve the date line and the poles.
            is_plain = (np.ptp(grid.lon_bnds.values, axis=1) < 180) & (abs(grid.lat.values) < 80)
            cells = shapely.polygons(np.stack([grid.lon_bnds, grid.lat_bnds], -1)[is_plain])
            frame = geopandas.GeoDataFrame(
                {"cell": np.flatnonzero(is_plain), "size": shapely.area(cells)}, geometry=cells, crs=4326
            )
            theirs, parts = timed(lambda frame=frame: frame.overlay(regions.reset_index()), 0.1)
            found = shares.data[parts["index"].to_numpy(), parts["cell"].to_numpy()].todense()
            assert np.abs(found - shapely.area(parts.geometry.values) / parts["size"]).max() < 0.05
            against = f"geopandas' overlay: {duration(theirs)}"
        yield Row(f"200 countries on {grid.sizes['cell']:,} triangles", seconds, None, against)


SUITES = [mesh]
