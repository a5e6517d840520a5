"""Draw result columns as figures, a web map and a QGIS style. Nothing here fits a model."""
