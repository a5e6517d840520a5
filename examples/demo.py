"""Fit Scottish lip cancer, print the summary, and write maps, a report and a GeoPackage."""

from pathlib import Path

import matplotlib

import svgeo


def main(output: Path = Path("output")) -> None:
    matplotlib.use("Agg")
    output.mkdir(exist_ok=True)
    areas = svgeo.datasets.scotland_lip_cancer()
    fit = areas.svnef.fit("cases ~ aff", family="poisson", exposure="expected")
    print(fit.svnef.summary())
    fit.svnef.plot().figure.savefig(output / "estimate.png", dpi=150)
    fit.svnef.plot_comparison().savefig(output / "comparison.png", dpi=110)
    fit.svnef.plot_parameters().savefig(output / "parameters.png", dpi=150)
    fit.svnef.report(output / "report.html")
    fit.svnef.to_file(output / "lip_cancer.gpkg")
    print(f"\nThe maps, the report and the GeoPackage are in {output}/")


if __name__ == "__main__":
    main()
