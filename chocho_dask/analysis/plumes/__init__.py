"""The plume of one source in each overpass: its outline, its mass and its flux."""
