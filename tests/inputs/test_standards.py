"""Age labels and standard populations."""

import numpy as np
import pandas as pd
import pytest

from support import shared_file
from svgeo import InputError
from svgeo._inputs.expressions import categories_of
from svgeo._inputs.standards import age_range, read_standard


def standard_for(labels, standard="us2000"):
    return read_standard(standard, {"age": categories_of(pd.Series(labels))})


@pytest.mark.parametrize(
    ("ages", "labels"),
    [
        ((0, 1), ["<1", "< 1 year", "Under 1", "Y_LT1", "0", "less than 1 year old"]),
        ((0, 5), ["Under 5", "0-4", "00\u201304 years", "Y_LT5", "<=4", "4 and under", "[0, 5)"]),
        ((35, 45), ["35-44 years", "35 to 44", "Y35-44", "Aged 35 - 44", "35_44", "(34, 44]"]),
        ((85, np.inf), ["85+", "85+ years", "Y_GE85", "85 years and over", "85 or older", ">84"]),
        ((85, np.inf), ["\u226585", "85 & up", "85-120", "85 plus", "[85.0, inf)"]),
        (None, ["Not Stated", "female", "44-35", "adults"]),
    ],
)
def test_age_groups_are_read_as_they_are_typed(ages, labels):
    assert [age_range(label) for label in labels] == [ages] * len(labels)


def test_the_us_weights_are_those_of_the_standard_million():
    """NCHS's year 2000 standard million, in its eleven age groups."""
    labels = ["<1", "1-4", *(f"{age}-{age + 9}" for age in range(5, 85, 10)), "85+"]
    million = [13818, 55317, 145565, 138646, 135573, 162613, 134834, 87247, 66037, 44842, 15508]
    found = standard_for(labels)
    np.testing.assert_allclose(
        found.weights[found.group] * 1e6, million, atol=2.5
    )  # It rounds each year of age.
    assert found.description.endswith("all ages")


@pytest.mark.parametrize("name", ["us2000", "europe2013", "who"])
def test_each_standard_matches_the_reference(name):
    table = pd.read_csv(shared_file("reference/standard_populations.csv")).query(
        "standard == @name"
    )
    starts = table["age_from"].tolist()
    labels = [f"{a}-{b - 1}" for a, b in zip(starts, starts[1:], strict=False)] + [f"{starts[-1]}+"]
    found = standard_for(labels, name)
    expected = table["population"] / table["population"].sum()
    np.testing.assert_allclose(found.weights[found.group], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("labels", "standard", "words"),
    [
        (["35-44", "40-54"], "us2000", r"\('35-44', '40-54'\) overlap"),
        (["35-44", "55+"], "us2000", r"\('35-44', '55\+'\) leave a gap"),
        (["15-17", "18-24"], "us2000", "'15-17', '18-24' in column 'age' split a group"),
        (["<1", "1-4", "5+"], "who", "'1-4', '<1' in column 'age' split a group"),
        (["0-64", "65+", "Not Stated"], "who", "'Not Stated' in column 'age' cannot be read"),
        (["young", "old"], {"young": 1}, "'old' have none"),
        (["0-64", "65+"], "us1940", "is not known"),
    ],
)
def test_groups_that_do_not_fit_the_standard_are_named(labels, standard, words):
    with pytest.raises(InputError, match=words):
        standard_for(labels, standard)
