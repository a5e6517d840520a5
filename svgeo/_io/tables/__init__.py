"""Joining a table to the areas: CSV or Excel file -> grid of cells -> matched, typed columns."""
