"""What the record says of a frame that answers a question about a fit."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Answer:
    """The rows of such a frame are areas or regions, in each period unless they show a change."""

    question: str  # "standardize", "aggregate", "change" or "rank"
    keys: tuple[str, ...]  # the columns that identify an area or region; none for the whole map
    time: str | None  # the column of periods, if the rows have one
    standard: str | None = None  # such as "the US 2000 standard population, ages 35 and over"
    # A change, from one period to another:
    start: str | None = None
    end: str | None = None
    how: str | None = None  # "ratio" or "difference"
    top: int | None = None  # of a ranking: how many places ``prob_top`` counts
    n_draws: int = 0
    notes: tuple[str, ...] = ()
