"""The GeoPackage's default style, as XML and as QGIS itself reads it."""

import json
import os
import subprocess
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from map_support import colours_of, key_of, with_results, yearly_fit
from svgeo import SvgeoWarning
from svgeo._plot.qgis import default_style

SYSTEM_PYTHON = "/usr/bin/python3"
# Prints what QGIS shows for each file: the legend, the fields' descriptions, and the colours in a
# patch at the middle of each feature.
IN_QGIS = """
import json, os, sys
from qgis.core import *
from qgis.PyQt.QtCore import QSize

application = QgsApplication([], False, sys.argv[1])
application.initQgis()
shown = []
for path in sys.argv[2:]:
    layer = QgsVectorLayer(path, "areas", "ogr")
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setExtent(layer.extent().buffered(5000))
    settings.setOutputSize(QSize(800, 300))
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    image, patches = job.renderedImage(), []
    for feature in layer.getFeatures():
        at = settings.mapToPixel().transform(feature.geometry().centroid().asPoint())
        reach = range(-4, 5) if layer.geometryType() else range(-1, 1)
        colours = (image.pixelColor(int(at.x()) + i, int(at.y()) + j) for i in reach for j in reach)
        patches.append([colour.getRgb()[:3] for colour in colours])
    shown.append({
        "legend": [item.label() for item in layer.renderer().legendSymbolItems()],
        "descriptions": {field.name(): field.alias() for field in layer.fields()},
        "patches": patches,
    })
print(json.dumps(shown), flush=True)
os._exit(0)
"""


@pytest.fixture
def frame():
    yield with_results(
        [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, np.nan],
        sampled=[True, False, *[True] * 5, False],
        cv=[0.1] * 6 + [np.inf, np.nan],
    )
    plt.close("all")


def test_the_style_has_the_classes_and_colours_of_the_map(frame):
    style = ElementTree.fromstring(default_style(frame))
    fills = [symbol.find("layer/Option/Option[@name='color']") for symbol in style.iter("symbol")]
    colours = [tuple(map(int, fill.get("value").split(",")[:3])) for fill in fills]
    labels = [item.get("label") for item in style.iter("range")]
    key = key_of(frame.svnef.plot())
    assert labels == list(key)
    assert colours[:6] == list(key.values())[:6]


def test_the_style_uses_stored_field_names(frame):
    style = ElementTree.fromstring(default_style(frame[:7], {"sv_estimate": "a<b"}))
    assert style.find("renderer-v2").get("attr") == "a<b"


def test_there_is_no_style_without_an_estimate(scotland):
    assert default_style(scotland) is None
    assert default_style(with_results([np.nan])) is None


def test_qgis_opens_the_geopackage_styled_and_described(frame, tmp_path):
    finds_qgis = [SYSTEM_PYTHON, "-c", "import qgis"]
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    if not os.path.exists(SYSTEM_PYTHON) or subprocess.run(finds_qgis, env=environment).returncode:
        pytest.skip("QGIS is not installed (Debian: python3-qgis)")
    paths = [tmp_path / "polygons.gpkg", tmp_path / "points.gpkg", tmp_path / "stacked.gpkg"]
    frame.svnef.to_file(paths[0])
    frame.set_geometry(frame.centroid).svnef.to_file(paths[1])
    stacked = frame.iloc[[0, 1, 2, 3, 4, 5]].set_geometry(frame.geometry.array[[0, 2, 3, 4, 5, 0]])
    with pytest.warns(SvgeoWarning, match="hides 1 row"):
        stacked.svnef.to_file(paths[2])
    change = with_results([0.5, 1.1], prob_increase=[0.001, 0.7])
    years = yearly_fit().query("year < 2016").sample(frac=1, random_state=0)
    dates = years.assign(year=pd.to_datetime(years["year"].astype(str)))
    for name, table in (("change", change), ("years", years), ("dates", dates)):
        paths.append(tmp_path / f"{name}.gpkg")
        table.svnef.to_file(paths[-1])
    command = [SYSTEM_PYTHON, "-c", IN_QGIS, tmp_path / "profile", *paths]
    printed = subprocess.check_output(command, env=environment, text=True, timeout=120)

    key = key_of(frame.svnef.plot())
    expected = colours_of(frame.assign(sv_sampled=True).svnef.plot(cv_threshold=None), frame)
    polygons, points, stack, dotted, *tables = json.loads(printed.splitlines()[-1])
    assert [len(set(map(tuple, patch))) > 1 for patch in dotted["patches"]] == [False, True]
    latest = colours_of(years.svnef.plot(cv_threshold=None), years)
    for table in tables:
        assert table["legend"][0].startswith("Shown: period 2014")
        assert all(list(c) in patch for c, patch in zip(latest, table["patches"], strict=True))
    assert stack["legend"][-1].startswith("Hidden: 1 row.")
    with pytest.warns(SvgeoWarning, match="hides 1 row"):
        last = colours_of(stacked.svnef.plot(), stacked)[-1]
    assert set(map(tuple, stack["patches"][0])) == {last}
    for shown in (polygons, points):
        assert shown["legend"] == list(key)
        assert shown["descriptions"]["sv_cv"].startswith("Coefficient of variation")
        patches = [set(map(tuple, patch)) for patch in shown["patches"]]
        assert [i for i, patch in enumerate(patches) if patch != {expected[i]}] == [1, 6]
    assert all(list(expected[i]) in polygons["patches"][i] for i in (1, 6))
