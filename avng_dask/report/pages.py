"""Renders the self-contained HTML pages. Jinja escapes every value, so users' text stays text."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup

from avng_dask.formats.field.observation import SPECTRAL
from avng_dask.layers.registry import all_layers, drawn_planes
from avng_dask.layers.variables import Plane
from avng_dask.raster.line import LineInfo
from avng_dask.raster.maps import classes
from avng_dask.report import figures, terms
from avng_dask.report.campaign import STATES, VERDICTS, Published, Row, UnusedFiles, most_pressing_first, pooled_pairs
from avng_dask.report.colours import key_colours
from avng_dask.report.judgement import DISAGREEMENT, disagreements
from avng_dask.retrieval.quality import Quality
from avng_dask.retrieval.verdict import CAUSES, GOOD_ERROR, POOR_ERROR, WINDOW_NM
from avng_dask.storage.records import jsonable
from avng_dask.validation.matchups import paired_values
from avng_dask.validation.statistics import ENVELOPES, agreement

_MAX_PLOTTED_SPECTRA = 24
_MAX_PLOTTED_STATIONS = 40
_EXAMPLE_COLOURS = {"green": "#2b8a3e", "middling": "#845ef7", "bright": figures.ORANGE, "dark": "#212529"}


def _data_url(image: bytes) -> str:
    return f"data:image/{'png' if image[1:4] == b'PNG' else 'jpeg'};base64,{base64.b64encode(image).decode()}"


def _figure(value: float | None, form: str = ".3g") -> str:
    if value is None:
        return "\u2013"
    return f"{value:,.0f}" if form == ".3g" and abs(value) >= 1000 else format(value, form)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("avng_dask.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"data_url": _data_url, "figure": _figure, "counted": terms.counted}
    environment.globals |= {"causes": CAUSES, "good_error": GOOD_ERROR, "poor_error": POOR_ERROR, "window": WINDOW_NM}
    environment.globals |= {"flag_words": terms.FLAGS, "column_words": terms.COLUMNS, "quantities": terms.QUANTITIES}
    return environment


def _white_level(overview: dict[str, np.ndarray]) -> float:
    """The reflectance shown as white, both before and after correction. Cloud and snow may burn out."""
    ground = overview["quality"] & (Quality.NO_DATA | Quality.CLOUD | Quality.SNOW) == 0
    return (
        max(1.15 * float(np.percentile(overview["after"][ground].astype(np.float32), 99)), 0.1) if ground.any() else 1
    )


def thumbnail(overview: dict[str, np.ndarray]) -> bytes:
    """A true-colour PNG of the surface reflectance."""
    return figures.true_colour(overview["after"], overview["quality"] != Quality.NO_DATA, _white_level(overview), "PNG")


def _scatter_plots(matchups: list[dict[str, Any]], statistics: dict[str, Any]) -> dict[str, bytes]:
    return {name: figures.scatter(*paired_values(matchups, name), name, found) for name, found in statistics.items()}


class Plot(NamedTuple):
    title: str
    about: str
    png: bytes


class FieldPlots(NamedTuple):
    """The PNGs of a line's match-ups."""

    scatters: dict[str, bytes]
    """By quantity."""
    spectra: list[tuple[dict[str, Any], bytes]]
    """Each with its match-up."""

    @classmethod
    def of(cls, report: dict[str, Any]) -> FieldPlots:
        spectra = []
        for matchup in [matchup for matchup in report["matchups"] if "spectra" in matchup][:_MAX_PLOTTED_SPECTRA]:
            pair, unit = matchup["spectra"], figures.UNITS[matchup["quantity"]]
            curves = [(name, np.array(pair[name], float)) for name in ("retrieved", "reference")]
            spectra.append(
                (matchup, figures.spectra(np.array(pair["wavelength"]), np.array(pair["scored"]), curves, unit))
            )
        return cls(_scatter_plots(report["matchups"], report["statistics"]), spectra)

    @property
    def files(self) -> dict[str, bytes]:
        """By file name. A spectrum's is numbered, since a station's name need not be one that a file can have."""
        numbered = {f"spectrum-{number}.png": plot for number, (_, plot) in enumerate(self.spectra, 1)}
        return {f"{quantity}.png": plot for quantity, plot in self.scatters.items()} | numbered


def _heading(plane: Plane) -> dict[str, Any]:
    """A map's title, the words that explain it, and its section."""
    assert plane.picture is not None
    is_air = any(plane in layer.variables for layer in all_layers() if layer.of_atmosphere)
    return {"title": plane.picture.title, "about": plane.attrs.get("long_name", ""), "of_atmosphere": is_air}


def _scaled_map(plane: Plane, values: np.ndarray, distribution: dict[str, Any]) -> dict[str, Any]:
    assert plane.picture is not None
    image, stops = figures.colour_map(values, distribution["range"], plane.picture.colours)
    return distribution | _heading(plane) | {"units": plane.picture.units, "image": image, "stops": stops}


def _keyed_map(plane: Plane, codes: np.ndarray, valid: np.ndarray, shares: dict[str, float]) -> dict[str, Any]:
    names = classes(plane.attrs)
    colours = key_colours(list(names))
    key = [
        {"name": name.replace("_", " "), "colour": colour, "share": shares[name]}
        for name, colour in zip(names.values(), colours, strict=True)
        if name in shares
    ]
    return _heading(plane) | {"image": figures.coded_map(codes, valid, colours), "key": key}


def _band_ranges(wavelength: np.ndarray, bands: list[int]) -> list[str]:
    """Each run of neighbouring `bands`, by its wavelengths in nm."""
    runs = np.split(np.sort(bands), np.flatnonzero(np.diff(np.sort(bands)) > 1) + 1) if bands else []
    return ["-".join(f"{nm:.0f}" for nm in np.unique(wavelength[run[[0, -1]]])) for run in runs]


def _spectral_plots(report: dict[str, Any], info: LineInfo, overview: dict[str, np.ndarray]) -> list[Plot]:
    wavelength, good, labels = info.bands.wavelength, info.good_band, report["scene"]["examples"]
    examples = list(zip(labels, overview["example_surface"], strict=True))
    colours = [_EXAMPLE_COLOURS.get(label.split()[0], figures.BLUE) for label in labels]
    png = figures.spectra(wavelength, good, examples, "reflectance", overview["example_apparent"], colours)
    about = "Thick lines are the surface, after correction. Thin ones are what the sensor saw, through the air."
    plots = [Plot("Sample pixels", about, png)]
    if water := np.count_nonzero(overview["quality"] & Quality.WATER):
        visible, mean = overview["rrs_wavelength"], overview["rrs_sum"].sum(axis=0) / water
        about = "Rrs, remote-sensing reflectance, is the light that leaves the water, without what its surface mirrors."
        png = figures.spectra(visible, visible > 0, [("", mean)], figures.UNITS["rrs"])
        plots.append(Plot("Mean of the water pixels", about, png))
    if report["scene"]["polishing"] == "applied":
        about = "The factor on each band that takes out spikes which all bare ground shares. At 1 a band is unchanged."
        png = figures.spectra(wavelength, good, [("", overview["polishing_gain"])], "gain")
        plots.append(Plot("Polishing gain", about, png))
    return plots


def render_report(
    report: dict[str, Any],
    info: LineInfo,
    overview: dict[str, np.ndarray],
    calibration: tuple[dict, bytes] | None,
    campaign_page: str,
    field_plots: FieldPlots,
) -> str:
    """report.html, from report.json, overview.npz, and the line's calibration with its plot.

    `campaign_page` is the name of that page in OUT.
    """
    valid, white = overview["quality"] != Quality.NO_DATA, _white_level(overview)
    drawn = drawn_planes()
    maps = [_scaled_map(drawn[name], overview[name], layer) for name, layer in report["layers"].items()]
    keyed = [
        _keyed_map(drawn[name], overview[name], valid, shares) for name, shares in report.get("classes", {}).items()
    ]
    rows, columns = valid.shape
    return (
        _templates()
        .get_template("report.html")
        .render(
            report=report,
            turned=rows > 1.5 * columns,
            strip=max(rows, columns) > 2.5 * min(rows, columns),
            images={name: figures.true_colour(overview[name], valid, white) for name in ("before", "after")},
            noisy_ranges=_band_ranges(
                info.bands.wavelength, report["scene"].get("instrument", {}).get("noisy_bands", [])
            ),
            maps=[*maps, *keyed],
            disagreement=DISAGREEMENT,
            disagreeing=list(disagreements(report["statistics"])),
            plots=_spectral_plots(report, info, overview),
            compared=field_plots.spectra,
            scatters=field_plots.scatters,
            calibration=calibration,
            campaign_page=campaign_page,
        )
    )


def _pooled(published: Sequence[Published]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The statistics of all lines' match-ups, and their scatter plots, by quantity."""
    pairs = pooled_pairs(published)
    statistics = jsonable({quantity: agreement(*pair, quantity) for quantity, pair in pairs.items()})
    return statistics, {name: figures.scatter(*pair, name, statistics[name]) for name, pair in pairs.items()}


def _view_box(published: Sequence[Published]) -> str | None:
    """Of the footprints' map in degrees, with y down. It serves a browser that runs no script."""
    boxes = np.array([each.bbox for each in published if each.footprint.path]).reshape(-1, 4)
    if not len(boxes):
        return None
    west, east, south, north = boxes[:, ::2].min(), boxes[:, ::2].max(), boxes[:, 1].min(), boxes[:, 3].max()
    return f"{west:.6f} {-north:.6f} {east - west:.6f} {north - south:.6f}"


@cache
def _campaign_script() -> tuple[Markup, str]:
    """The script, and the hash by which the page's security policy allows it and no other."""
    script = resources.files("avng_dask.report").joinpath("templates", "campaign.js").read_text("utf-8")
    return Markup(script), base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def render_campaign(rows: Sequence[Row], unused: UnusedFiles, validation_page: str | None) -> str:
    """OUT's index.html. `validation_page` is the name of the campaign's validation report, if there is one."""
    published = [row.published for row in rows if row.published]
    statistics, scatters = _pooled(published)
    script, script_hash = _campaign_script()
    page = _templates().get_template("campaign.html")
    return page.render(
        rows=sorted(rows, key=most_pressing_first),
        states={name: sum(row.state == name for row in rows) for name in STATES},
        verdicts={name: sum(each.verdict == name for each in published) for name in VERDICTS},
        view_box=_view_box(published),
        unused=unused,
        statistics=statistics,
        scatters=scatters,
        validation_page=validation_page,
        script=script,
        script_hash=script_hash,
    )


def render_validation(report: dict[str, Any], campaign_page: str, folder: str) -> tuple[str, dict[str, bytes]]:
    """OUT's validation.html, and its figures by their names in `folder`, from validation.json with the spectra."""
    by_quantity = {name: [each for each in report["matchups"] if each["quantity"] == name] for name in ENVELOPES}
    spectra = {
        name: figures.spectra_by_station(by_quantity[name][:_MAX_PLOTTED_STATIONS], name)
        for name in SPECTRAL
        if by_quantity[name]
    }
    plots = _scatter_plots(report["matchups"], report["statistics"])
    files = {f"{name}.png": plot for name, plot in plots.items()}
    files |= {f"{name}-spectra.png": plot for name, plot in spectra.items()}
    page = (
        _templates()
        .get_template("validation.html")
        .render(
            campaign=report,
            by_quantity=by_quantity,
            statistics=report["statistics"],
            plots=plots,
            folder=folder,
            spectra=spectra,
            most_plotted=_MAX_PLOTTED_STATIONS,
            campaign_page=campaign_page,
        )
    )
    return page, files
