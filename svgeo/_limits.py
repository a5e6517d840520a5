"""Sizes beyond which svgeo refuses at once. docs/inputs.md lists them."""

MAX_AREAS = 20_000_000
MAX_TERMS = 100
MAX_BOOT = 100_000
MAX_FORMULA_LENGTH = 5_000
MAX_CAR_AREAS = 250_000
MAX_CELLS = 12_000_000  # areas times periods times strata, for "car"
MAX_LEVELS = 2_500  # periods times strata
MAX_TABLE_BYTES = 2_000_000_000
