"""The ratio of glyoxal to formaldehyde or to NO2."""
