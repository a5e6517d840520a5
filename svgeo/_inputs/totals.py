"""Recognising the labels that publishers give to a sum over strata or periods."""

import re
from collections.abc import Iterable
from typing import Any

# "All other races" and "Both parents" are strata, so the words that may follow are listed.
_TOTAL = re.compile(
    r"(?:.*\W)?(?:sub)?totals?(?:\W.*)?|_t|all|both|overall|combined|persons|insgesamt|totaal"
    r"|(?:all|both)[ _-](?:ages?|sexes|genders|races?|ethnicities|origins|persons|people|groups"
    r"|causes|years|periods)(?:\W.*)?"
)


def find_totals(labels: Iterable[Any]) -> list[str]:
    """Those of a column's distinct labels that stand for a sum over the others.

    A column that says only "Both sexes" counts nobody twice, so it has none.
    """
    labels = list(labels)
    texts = {label: label.strip().casefold() for label in labels if isinstance(label, str)}
    # Eurostat's sexes are F, M and T. Anywhere else, "T" could mean anything.
    has_sexes = {"f", "m"} <= set(texts.values())
    totals = [
        label
        for label, text in texts.items()
        if _TOTAL.fullmatch(text) or (has_sexes and text == "t")
    ]
    return totals if len(totals) < len(labels) else []
