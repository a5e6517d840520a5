"""Result columns to figures, a web map, a report and a QGIS style. Nothing here fits a model."""
