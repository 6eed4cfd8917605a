"""What coordinates and attributes declare: bounds, periods, edges, areas, reference systems, polygons and units."""
