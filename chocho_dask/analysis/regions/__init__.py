"""Readers of regions: GeoJSON, GeoPackage and shapefiles."""
