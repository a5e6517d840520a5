"""Where the areas are, and which of them are neighbours."""
