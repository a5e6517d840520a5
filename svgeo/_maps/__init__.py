"""Result columns to figures, web maps and reports. Nothing here fits a model."""
