"""GeoDataFrames to arrays and back: formulas, checks, locations, the record, files."""
