"""Writing a long table in the layout of a CDC WONDER export."""

from itertools import groupby


def write_wonder_export(
    path, table, groups, *, count="deaths", population="population", totals=True, hide_rows=False
):
    """Write ``table`` to ``path``, and return the path.

    ``groups`` lists the grouping columns, the outermost first, such as ``["fips", "year", "age"]``.
    A pair such as ``("County", "County Code")`` is one grouping with two columns. The columns keep
    their names, and "Notes" and "Crude Rate" are added. Counts of 1 to 9 become "Suppressed", the
    rates of other counts under 20 "Unreliable", and a missing population "Not Applicable". With
    ``totals``, each group is followed by its total. With ``hide_rows``, counts under 10 have no
    row, as in an export with WONDER's default settings.
    """
    groups = [[group] if isinstance(group, str) else list(group) for group in groups]
    names = [name for group in groups for name in group]

    def line(note, labels, records):
        events = sum(record[count] for record in records)
        # A missing population is NaN, which is not above 0.
        people = sum(record[population] for record in records if record[population] > 0)
        known = any(record[population] >= 0 for record in records)
        if not people:
            rate = "Not Applicable"
        else:
            rate = "Unreliable" if events < 20 else f"{100_000 * events / people:.1f}"
        size = f"{people:.0f}" if known else "Not Applicable"
        values = ["Suppressed", size, "Suppressed"] if 1 <= events <= 9 else [events, size, rate]
        quoted = [f'"{label}"' for label in labels] + [""] * (len(names) - len(labels))
        hidden = hide_rows and events < 10
        return [] if hidden else ["\t".join([note, *quoted, *map(str, values)])]

    def lines(records, labels, remaining):
        if not remaining:
            return line("", labels, records)
        parts = groupby(records, lambda record: [record[name] for name in remaining[0]])
        body = [text for key, part in parts for text in lines([*part], labels + key, remaining[1:])]
        return body + (line('"Total"', labels, records) if totals else [])

    # Each grouping keeps the order in which its labels first appear.
    ordered = table.sort_values(names, key=lambda column: column.factorize()[0])
    header = "\t".join(
        [*(f'"{name}"' for name in ["Notes", *names]), count, population, "Crude Rate"]
    )
    footer = [
        "---",
        "Dataset: A table for testing",
        "Query Parameters:",
        f"Group By: {'; '.join(group[0] for group in groups)}",
        f"Show Totals: {totals}",
        f"Show Zero Values: {not hide_rows}",
        f"Show Suppressed: {not hide_rows}",
        "Calculate Rates Per: 100,000",
        "---",
        '1. A rate from under 20 events is marked "Unreliable", and small counts are withheld.',
    ]
    body = lines(ordered.to_dict("records"), [], groups)
    text = "\n".join([header, *body, *(f'"{note}"' for note in footer), ""])
    path.write_text(text, encoding="utf-8", newline="\r\n")
    return path
