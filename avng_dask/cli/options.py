"""The arguments and options that commands share, and the options that stand for settings."""

import functools
import inspect
import logging
from collections import Counter
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from avng_dask.errors import AvngError

log = logging.getLogger(__name__)

Source = Annotated[str, Argument(help="A folder or prefix, a radiance file, an archive, or an L1 store.")]
Out = Annotated[str, Argument(help="The folder or URL that holds the products.")]
Product = Annotated[str, Argument(help="OUT/<flight id>.")]
ProductOrOut = Annotated[str, Argument(help="OUT/<flight id>; or OUT, for all its lines.")]
Bbox = Annotated[str | None, Option(help="west,south,east,north in degrees.")]
Start = Annotated[str | None, Option(help="The first date of flight, as in 2016-02-10.")]
End = Annotated[str | None, Option(help="The last date of flight.")]
Verdict = Annotated[list[str] | None, Option(help="Only lines that are good, check or poor; with commas between.")]
State = Annotated[list[str] | None, Option(help="Only lines that are done, stale, running, waiting or failed.")]
Concurrency = Annotated[
    int | None, Option(min=1, help="Lines in progress at once; by default enough to fill the cluster.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace FILE even if it is no earlier, unedited output.")]

_CONFIG = Annotated[str | None, Option(help="A TOML file of settings.")]
_SET = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any setting listed below; may be repeated.")
]
_TEXT, _NUMBER = Annotated[str | None, Option()], Annotated[float | None, Option()]

# The settings that some command has as an option. Their help is their description: see `Command`.
_SETTING_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(("line", "date", "gain_file", "radiance_units", "products", "gains", "aerosol"), _TEXT),
    **dict.fromkeys(("date_order", "quantity", "mask", "scheduler"), _TEXT),
    "wavelengths": Annotated[str | None, Option(metavar="FILE")],
    **dict.fromkeys(("aod", "water_vapour", "ozone", "elevation", "scale", "sun_zenith"), _NUMBER),
    "atmosphere": Annotated[list[str] | None, Option(metavar="FILE_OR_PRODUCT")],
    "obs_file": Annotated[str | None, Option("--obs-file", "--obs")],
    "loc_file": Annotated[str | None, Option("--loc-file", "--loc")],
    "polish": Annotated[bool | None, Option("--polish/--no-polish")],
    "adjacency": Annotated[bool | None, Option("--adjacency/--no-adjacency")],
    "terrain": Annotated[bool | None, Option("--terrain/--no-terrain")],
    "all_bands": Annotated[bool | None, Option("--all-bands")],
    "overwrite": Annotated[bool | None, Option("--overwrite")],
    "workers": Annotated[int | None, Option()],
}

DELIVERY_SETTINGS = ("line", "date", "obs_file", "loc_file", "gain_file", "radiance_units")
CORRECTION_SETTINGS = ("aod", "water_vapour", "atmosphere", "products")
VALUE_SETTINGS = ("quantity", "scale", "wavelengths")
CUBE_SETTINGS = (*VALUE_SETTINGS, "sun_zenith", "mask", "all_bands")
CLUSTER_SETTINGS = ("scheduler", "workers")

Handler = Callable[..., None]


def with_settings(*names: str, for_analysis: bool = False, has_set: bool = True) -> Callable[[Handler], Handler]:
    """Replaces a command's `settings` parameter by options: one for each of `names`, --config and --set."""
    added = {name: _SETTING_OPTIONS[name] for name in names} | {"config": _CONFIG}
    if has_set:
        added["pairs"] = _SET

    def decorate(command: Handler) -> Handler:
        @functools.wraps(command)
        def with_options(**given: Any) -> None:
            from avng_dask.settings import AnalysisSettings, Settings

            config, pairs = given.pop("config"), given.pop("pairs", None)
            options = only_given({name: given.pop(name) for name in names})
            kind = AnalysisSettings if for_analysis else Settings
            values = _last_of_each([*_parse_pairs(pairs), *options.items()])
            command(**given, settings=kind.load(config, **({"progress": True} | values)))

        own = [each for each in inspect.signature(command).parameters.values() if each.name != "settings"]
        parameters = own + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in added.items()
        ]
        with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_options.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_options

    return decorate


def only_given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _parse_pairs(pairs: list[str] | None) -> list[tuple[str, str]]:
    values = []
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not equals:
            raise AvngError(f"--set {pair}: write it as NAME=VALUE")
        values.append((name.strip().replace("-", "_"), value))
    return values


def _last_of_each(settings: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in settings).items():
        if count > 1:
            log.warning("The setting %s is given %d times: its own option wins, or else the last --set.", name, count)
    return dict(settings)


def parse_bbox(bbox: str | None) -> list[float] | None:
    try:
        return None if bbox is None else [float(edge) for edge in bbox.split(",")]
    except ValueError:
        raise AvngError(f"--bbox {bbox}: give four numbers: west,south,east,north") from None


def _setting_help(name: str) -> str:
    from avng_dask.settings import default_text, description

    default = default_text(name)
    return f"{description(name)}  [default: {default}]" if default else description(name)


class Command(TyperCommand):
    """Takes help from the settings and the layers. Importing those takes a second, so only --help does it."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Warns of a repeated option that holds one value. It is no error, since scripts override defaults that way."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple:
                log.warning("%s is given %d times but holds one value: only the last is used.", option.opts[0], count)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        option: Any
        for option in self.params:
            if option.name in _SETTING_OPTIONS and not option.help:
                option.help = _setting_help(option.name)
        super().format_options(ctx, formatter)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        options = {parameter.name for parameter in self.params}
        if "pairs" in options:
            from avng_dask.settings import Settings

            others = [name for name in Settings.model_fields if name not in options]
            with formatter.section("Further settings, for --set and --config"):
                formatter.write_dl([(name, _setting_help(name)) for name in others])
        for option in {"products", "layers"} & options:
            from avng_dask.layers.registry import derivable_layers, optional_layers

            layers = optional_layers() if option == "products" else derivable_layers()
            with formatter.section(f"Layers for --{option}"):
                formatter.write_dl([(name, layer.summary) for name, layer in layers.items()])
