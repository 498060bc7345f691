"""The ``floe`` command. Each option is the keyword of the same name in one library call.

An option that is left out is not passed on, so defaults stand in the library alone. The library
is imported only when a command runs, which keeps ``floe --help`` quick.
"""

import dataclasses
import runpy
import sys
from collections.abc import Callable, Iterator
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Count = int | None
Number = float | None
Text = str | None
Texts = list[str] | None


def _file(help: str) -> Any:
    return Option(metavar="FILE", help=help)


def _name(help: str) -> Any:
    return Option(metavar="NAME", help=help)


def _flow(help: str) -> Any:
    return Option(metavar="FILE|U,V", help=help)


def _span(help: str) -> Any:
    return Option(metavar="SPAN", help=help)


def _list(help: str) -> Any:
    return Option(metavar="A,B,...", help=help)


Scenario = Annotated[Text, _file("A TOML file, or a shipped name such as marginal-ice-zone.")]
Floes = Annotated[Count, Option(help="The number of floes (10).")]
Checkpoint = Annotated[Text, _file("Weights from `floe train`. They set the backend.")]
Seed = Annotated[Count, Option(help="The random seed (0).")]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the tables.")]
Device = Annotated[Text, _name("A torch device, or auto (cpu).")]
Workers = Annotated[Count, Option(help="Share the work among this many local processes.")]
Scheduler = Annotated[Text, Option(metavar="ADDRESS", help="Share the work on a Dask cluster.")]
Data = Annotated[
    Texts, _file("Tracks (a table, NetCDF or LAMMPS dump; repeatable), or a data set.")
]
PlotLaw = Annotated[Text, _file("A picture of the contact law that a cn has learned.")]
Wind = Annotated[Texts, _flow("The wind: NetCDF files or a pattern, or east,north in m/s.")]
Current = Annotated[Texts, _flow("The ocean's current, likewise.")]
Estimates = Annotated[Text, _file("The estimate and its spread, as .nc or .csv.")]
Filter = Annotated[Text, _name("etkf (square-root), enkf (stochastic) or module:function (etkf).")]
Localisation = Annotated[
    Text, Option(metavar="WIDTH", help="Its width in floes (1D) or length (2D), or off (auto).")
]
RecordEvery = Annotated[Count, Option(help="Solver steps between output frames.")]
Steps = Annotated[Count, Option(help="Solver steps in each run (10000).")]
Every = Annotated[Count, Option(help="Solver steps between frames (10).")]
Smooth = Annotated[bool, Option("--smooth", help="Smooth: use later observations too.")]
Forecast = Annotated[Text, _span("Forecast past the last observation: 48h, or solver steps.")]
HoldOut = Annotated[
    Number, Option(metavar="SHARE", help="Withhold this share of the data, and score on it.")
]
_BACKENDS = (
    "dem, cn (which also runs cn-long and cn-collisions models), rigid, cn-paper, in, gns, learned "
    "or module:factory"
)


def _reading_options() -> Iterator[Parameter]:
    # Run as a file, since importing its package would slow down --help.
    declared = runpy.run_path(str(Path(__file__).with_name("floe_env") / "files" / "options.py"))
    for field in dataclasses.fields(declared["ReadingOptions"]):
        flag, metavar, help = (field.metadata[key] for key in ("flag", "metavar", "help"))
        option = Option(*filter(None, [flag]), metavar=metavar, help=help)
        kind: Any = Annotated[Text, option] if metavar else Annotated[Number, option]
        yield Parameter(field.name, Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=kind)


_READING = list(_reading_options())


def _command(name: str, examples: list[str], **headings: str) -> Callable[[Any], Any]:
    """A command whose help is in groups. Each keyword names the option that begins one."""
    headings |= {"columns": "Reading tracks", "seed": "Running"}

    class Grouped(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            with formatter.section("Examples"):
                formatter.write("".join(f"  floe {name} {line}\n" for line in examples))
            groups: dict[str, list[Any]] = {}
            heading = "Usual options"
            for option in self.get_params(ctx):
                heading = headings.get(str(option.name), heading)
                groups.setdefault(heading, []).append(option.get_help_record(ctx))
            for heading, rows in groups.items():
                with formatter.section(heading):
                    formatter.write_dl(rows)

    return lambda function: app.command(name, cls=Grouped)(_with_reading_options(function))


def _with_reading_options(function: Any) -> Any:
    """Spell out a command's ``**reading``, before its last group of options."""
    *own, last = signature(function).parameters.values()
    if last.kind is Parameter.VAR_KEYWORD:
        place = next(n for n, option in enumerate(own) if option.name in ("seed", "json"))
        own[place:place] = _READING
        function.__signature__ = signature(function).replace(parameters=own)
        function.__annotations__ = {option.name: option.annotation for option in own}
    return function


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"floe-env {version('floe-env')}")
        raise typer.Exit


@app.callback()
def floe(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Colliding sea-ice floes: simulate them, learn them, track them and control them.

    The DEM is the discrete element model, and the CN a graph network that can replace it. Defaults
    are in brackets.
    """


@_command(
    "rollout",
    [
        "--scenario marginal-ice-zone --out run.nc --plot run.gif",
        "--start fram-strait --wind 8,-3 --duration 2d --runs 20 --plot drift.png",
        "--start floes.csv --start-time 2019-05-01 --wind era5.nc --duration 3d --out drift.csv",
    ],
    start="Real floes and weather",
    every="More output",
    backend="What moves the floes",
)
def rollout(
    scenario: Scenario = None,
    floes: Floes = None,
    steps: Steps = None,
    duration: Annotated[Text, _span("In place of --steps: 36h, 2d.")] = None,
    runs: Annotated[Count, Option(help="How many random starts (1).")] = None,
    out: Annotated[Text, _file("The tracks, as .nc or .csv, or outlines as .geojson.")] = None,
    plot: Annotated[Text, _file("The first run, as .png, .pdf, .svg, .gif or .mp4.")] = None,
    start: Annotated[
        Texts, _file("A saved run to continue, tracks, or a scene: a mask or outlines.")
    ] = None,
    start_time: Annotated[
        Text, Option(metavar="DATE", help="The time or date in that file (its last).")
    ] = None,
    wind: Wind = None,
    current: Current = None,
    every: Every = None,
    fields: Annotated[
        bool, Option("--fields", help="Add concentration, velocity, stress and forces to --out.")
    ] = False,
    backend: Annotated[Text, _name(f"{_BACKENDS} (dem).")] = None,
    checkpoint: Checkpoint = None,
    compare: Annotated[bool, Option("--compare", help="Draw the DEM above the CN.")] = False,
    policy: Annotated[Text, _file("Push the floes with a policy from `floe control`.")] = None,
    seed: Seed = None,
    json: Json = False,
    **reading: Any,
) -> None:
    """Simulate, save and draw."""
    _run("floe_env:rollout", locals())


@_command(
    "train",
    [
        "--scenario tank.toml --out tank.safetensors",
        "--data 'pucks/*.csv' --dt 0.002 --scenario table.toml --out pucks.safetensors",
    ],
    steps="Training",
)
def train(
    scenario: Scenario = None,
    floes: Floes = None,
    data: Data = None,
    model: Annotated[
        Text,
        _name(
            "cn; cn-collisions, for measured impacts; cn-long, for steps longer than a contact; "
            "the baselines cn-paper, in, gns, cn-paper-one-step, cn-paper-relu, cn-paper-silu and "
            "cn-paper-position; or module:Class (cn)."
        ),
    ] = None,
    stride: Annotated[Count, Option(help="Solver steps in one step of the model (1).")] = None,
    out: Annotated[Text, _file("The checkpoint (MODEL.safetensors).")] = None,
    plot: Annotated[Text, _file("A picture of the loss history, or of measured rebounds.")] = None,
    plot_law: PlotLaw = None,
    steps: Annotated[Count, Option(help="The budget in Adam steps (the model's own).")] = None,
    minutes: Annotated[Number, Option(help="The budget in minutes.")] = None,
    settings: Annotated[
        Texts, Option("--setting", metavar="NAME=VALUE", help="A model setting. Repeatable.")
    ] = None,
    recipe: Annotated[
        Texts, Option(metavar="NAME=VALUE", help="A training setting (repeatable), or 'paper'.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Resume the training in --out.")] = False,
    seed: Seed = None,
    json: Json = False,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **reading: Any,
) -> None:
    """Train a surrogate on DEM runs or on your own tracks."""
    _run("surrogates:train", locals())


@_command(
    "eval",
    [
        "--backend cn --floes 30 --plot error.png",
        "--checkpoint tank.safetensors --data seen.csv",
        "--data packs --backend cn --checkpoint gns.safetensors --predictions theirs.h5",
    ],
    steps="Scoring",
)
def evaluate(
    scenario: Scenario = None,
    floes: Floes = None,
    backend: Annotated[Texts, _name(f"{_BACKENDS} (cn). Repeatable.")] = None,
    checkpoint: Annotated[Texts, _file("Weights from `floe train`. Repeatable.")] = None,
    predictions: Annotated[Texts, _file("Another model's forecasts of --data. Repeatable.")] = None,
    data: Data = None,
    plot: Annotated[Text, _file("A picture of the error against the horizon.")] = None,
    plot_law: PlotLaw = None,
    steps: Steps = None,
    runs: Annotated[Count, Option(help="How many unseen runs (128).")] = None,
    horizons: Annotated[Text, _list("Numbers of steps at which to score the same runs.")] = None,
    every: Annotated[Count, Option(help="Solver steps between scored frames (10).")] = None,
    ensemble: Annotated[Count, Option(help="Score the mean of this many forecasts (1).")] = None,
    perturbation: Annotated[Number, Option(help="Their relative velocity noise (1e-6).")] = None,
    seed: Seed = None,
    json: Json = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **reading: Any,
) -> None:
    """Score a surrogate against the DEM or your own tracks."""
    _run("surrogates:evaluate", locals())


@_command("dataset", ["--scenario unequal-pack --out packs --runs 200 --workers 2"])
def dataset(
    scenario: Scenario = None,
    floes: Floes = None,
    out: Annotated[Text, Option(metavar="FOLDER", help="Where it is written (dataset).")] = None,
    runs: Annotated[Count, Option(help="How many training runs (64).")] = None,
    steps: Steps = None,
    every: Every = None,
    seed: Seed = None,
    json: Json = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write DEM runs for training, validation and test, in LagrangeBench's layout."""
    _run("surrogates:dataset", locals())


@_command(
    "track",
    [
        "fram-strait --smooth --out filled.csv --plot map.png",
        "buoys.nc --wind era5.nc --forecast 48h --out ahead.nc",
        "floes.csv --hold-out 0.2 --hindcast 1d,3d",
        "fram-strait --smooth --field drift.nc --cell 10km --field-plot drift.png",
        "buoys.csv --smooth --clock 1h --array a,b,c,d --strain strain.csv",
    ],
    clock="More output",
    scenario="Contacts: an ensemble, which runs only where floes can touch",
)
def track(
    observations: Annotated[list[str], Argument(metavar="FILE...", help="Tracks or a pattern.")],
    smooth: Smooth = False,
    forecast: Forecast = None,
    hold_out: HoldOut = None,
    wind: Wind = None,
    current: Current = None,
    obs_noise: Annotated[Number, Option(help="The error of a position in metres (fitted).")] = None,
    out: Estimates = None,
    plot: Annotated[Text, _file("A map, or a video of one as .gif or .mp4.")] = None,
    clock: Annotated[Text, _span("Resample every track at this interval, such as 1h.")] = None,
    record_every: RecordEvery = None,
    field: Annotated[
        Text, _file("Drift and deformation on a grid, as .nc or .tif (daily).")
    ] = None,
    cell: Annotated[Text, Option(metavar="LENGTH", help="Its cell size (10km).")] = None,
    field_plot: Annotated[Text, _file("Maps of that field, as .png, .pdf or .svg.")] = None,
    array: Annotated[Text, _list("The floes at the corners of a polygon, in order.")] = None,
    strain: Annotated[Text, _file("That polygon's area and strain rates, as .csv.")] = None,
    hindcast: Annotated[Text, _list("Score forecasts at these lead times: 1d,3d,7d.")] = None,
    scenario: Scenario = None,
    backend: Annotated[Text, _name(f"{_BACKENDS} (rigid).")] = None,
    checkpoint: Checkpoint = None,
    filter: Filter = None,
    members: Annotated[Count, Option(help="The ensemble's size (24).")] = None,
    localisation: Localisation = None,
    seed: Annotated[Count, Option(help="The random seed of the ensemble and hold-out (0).")] = None,
    json: Json = False,
    **reading: Any,
) -> None:
    """Fill, smooth and forecast tracks on the globe, by a Gaussian process (kriging)."""
    _run("filters:track", locals())


@_command(
    "link",
    [
        "floes.csv --out linked.csv --plot links.png",
        "masks/*.tif --out linked.csv",
        "fram-strait --columns floe= --plot links.png",
    ],
    json="Running",
)
def link(
    observations: Annotated[
        list[str], Argument(metavar="FILE...", help="Tables of detections, or dated scenes.")
    ],
    out: Annotated[Text, _file("The rows with their tracks, as .csv.")] = None,
    plot: Annotated[Text, _file("A map of the links.")] = None,
    max_gap: Annotated[Text, _span("The longest gap that a link bridges (4.5d).")] = None,
    min_probability: Annotated[Number, Option(help="Leave out less probable links (0.5).")] = None,
    json: Json = False,
    **reading: Any,
) -> None:
    """Link detections into tracks, and join broken ones."""
    _run("filters:link", locals())


@_command(
    "assimilate",
    [
        "--backend cn --floes 30 --plot twin.png",
        "--observations tank --scenario tank --smooth --out filled.csv",
        "--observations tank --scenario tank --estimate restitution",
    ],
    scenario="The model",
    filter="The filter",
    record_every="The report",
    steps="Twin experiments, on a simulated truth",
    grid="The paper's experiments",
)
def assimilate(
    observations: Annotated[
        Texts, _file("Your tracks: files or a pattern. Without them, a twin experiment.")
    ] = None,
    smooth: Smooth = False,
    forecast: Forecast = None,
    hold_out: HoldOut = None,
    wind: Wind = None,
    current: Current = None,
    out: Estimates = None,
    plot: Annotated[
        Text, _file("A picture; of real ice a map, or a video as .gif or .mp4.")
    ] = None,
    scenario: Scenario = None,
    floes: Floes = None,
    backend: Annotated[Text, _name(f"{_BACKENDS} (dem; rigid on real ice).")] = None,
    checkpoint: Checkpoint = None,
    estimate: Annotated[
        Text, _list("Estimate these too: restitution, friction, water_drag, air_drag.")
    ] = None,
    prior: Annotated[
        Texts,
        Option(metavar="[NAME=]LOW,HIGH", help="An estimated parameter's bounds. Repeatable."),
    ] = None,
    contact_noise: Annotated[Number, Option(help="The error in where a contact acts.")] = None,
    filter: Filter = None,
    members: Annotated[Count, Option(help="The ensemble's size (100; 24 on real ice).")] = None,
    obs_noise: Annotated[
        Number, Option(help="The standard deviation of an observed position.")
    ] = None,
    model_noise: Annotated[
        Number, Option(help="That of the velocity noise in one solver step.")
    ] = None,
    inflation: Annotated[
        Text, Option(metavar="FACTOR", help="Covariance inflation; 1 is none (adaptive).")
    ] = None,
    localisation: Localisation = None,
    observed: Annotated[Text, _list("The floes that are observed, from 0 (all).")] = None,
    record_every: RecordEvery = None,
    spin_up: Annotated[Count, Option(help="Solver steps left out of the scores.")] = None,
    no_baselines: Annotated[
        bool, Option("--no-baselines", help="Skip the free run and the Kalman filter.")
    ] = False,
    steps: Steps = None,
    every: Annotated[Count, Option(help="Solver steps between observations (100).")] = None,
    runs: Annotated[Count, Option(help="How many truths (4; 1 in 2D).")] = None,
    start: Annotated[Text, _name("truth, or unknown to start without the velocities.")] = None,
    missing: Annotated[Number, Option(help="The share of floes hidden each time.")] = None,
    cloud: Annotated[
        bool, Option("--cloud", help="Hide them in one patch, as a cloud does.")
    ] = False,
    grid: Annotated[
        bool, Option("--grid", help="Run the paper's 72 settings on cn. --out is then a folder.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    json: Json = False,
    **reading: Any,
) -> None:
    """Run an ensemble Kalman filter, in a twin experiment or on tracks in a box.

    Tracks on the globe are passed on to `floe track`, whose method is a Gaussian process.
    """
    _run("filters:paper_grid" if grid else "filters:assimilate", locals())


@_command(
    "control",
    [
        "--backend cn --out calm.safetensors --plot learning.png",
        "--policy calm.safetensors",
        "--task crossing --out mine.safetensors",
        "--policy crossing --concentration 0.4 --runs 16 --plot crossing.png",
    ],
    actuated="The task",
)
def control(
    task: Annotated[Text, _name("calm, or crossing for a vessel in the pack (calm).")] = None,
    concentration: Annotated[Text, _list("Ice concentrations to cross (0.3,0.5).")] = None,
    scenario: Scenario = None,
    floes: Floes = None,
    backend: Annotated[Text, _name(f"Where to train: {_BACKENDS} (cn).")] = None,
    checkpoint: Checkpoint = None,
    algorithm: Annotated[Text, _name("ppo or sac (ppo).")] = None,
    steps: Annotated[Count, Option(help="Training steps (ppo 300000; crossing 2000000).")] = None,
    runs: Annotated[Count, Option(help="Episodes to score on (128).")] = None,
    policy: Annotated[Text, _file("Only score this policy, or the shipped `crossing`.")] = None,
    out: Annotated[Text, _file("The trained policy (policy.safetensors).")] = None,
    plot: Annotated[Text, _file("A picture of the scores and the learning curve.")] = None,
    actuated: Annotated[Text, _list("The floes that can be pushed, from 0 (all).")] = None,
    observe: Annotated[Text, _name("state, or position alone (state).")] = None,
    observation_noise: Annotated[Number, Option(help="The error of a position (0).")] = None,
    substeps: Annotated[Count, Option(help="Solver steps between pushes (100).")] = None,
    max_acceleration: Annotated[
        Number, Option(help="The strongest push (400; crossing 0.1).")
    ] = None,
    seed: Seed = None,
    json: Json = False,
) -> None:
    """Train a policy on one backend, and score it on both."""
    if out is None and policy is None:
        out = "policy.safetensors"
    _run("floe_env.control:control", locals())


@_command("reproduce", ["--out quick", "--full --workers 2"])
def reproduce(
    out: Annotated[
        Text, Option(metavar="FOLDER", help="For the report; it resumes there (reproduction).")
    ] = None,
    full: Annotated[
        bool, Option("--full", help="The full training budget: about two hours.")
    ] = False,
    models: Annotated[
        Texts, Option("--model", metavar="NAME", help="A model to train. Repeatable (all).")
    ] = None,
    minutes: Annotated[Number, Option(help="Another training budget for each model.")] = None,
    runs: Annotated[Count, Option(help="Another number of runs to score on.")] = None,
    seed: Seed = None,
    json: Json = False,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Rerun the paper's model comparison, and write a report."""
    _run("surrogates:reproduce", locals())


def _run(entry_point: str, options: dict[str, Any]) -> None:
    from floe_env.terminal.output import run_and_print

    options = options | options.get("reading", {}) | {"reading": None}
    given = {name: v for name, v in options.items() if v is not None and v is not False}
    as_json = given.pop("json", False)

    def call() -> Any:
        from floe_env.files.overwriting import inputs_spared
        from floe_env.runtime.imports import resolve
        from floe_env.terminal.keywords import keywords_for

        function = resolve(entry_point)
        with inputs_spared(given):
            return function(**keywords_for(function, given), progress=True)

    raise typer.Exit(run_and_print(call, as_json))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A name that the terminal's encoding lacks must not cost the user the report.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="floe")


if __name__ == "__main__":
    main()
