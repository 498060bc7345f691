"""The ``floe`` command. Each option is the keyword of the same name in one library call.

An option that is left out is not passed on, so defaults stand in the library alone. The library
is imported only when a command runs, which keeps ``floe --help`` quick.
"""

import pkgutil
import sys
from typing import Annotated, Any

import typer
from typer import Option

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


def _list(help: str) -> Any:
    return Option(metavar="A,B,...", help=help)


Scenario = Annotated[Text, _file("A TOML file, or a shipped name such as marginal-ice-zone.")]
Floes = Annotated[Count, Option(help="The number of floes (10).")]
Checkpoint = Annotated[Text, _file("Weights from `floe train`. They imply their own backend.")]
Seed = Annotated[Count, Option(help="Fixes every random choice (0).")]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the tables.")]
Device = Annotated[Text, _name("A torch device, or auto (cpu).")]
Workers = Annotated[Count, Option(help="Share the work among this many local processes.")]
Scheduler = Annotated[Text, Option(metavar="ADDRESS", help="Share the work on a Dask cluster.")]
Data = Annotated[Texts, _file("Your tracks: a table, NetCDF or LAMMPS dump. Repeat for more runs.")]
PlotLaw = Annotated[Text, _file("A picture of the contact law that a cn has learned.")]
Columns = Annotated[Text, _list("Reading: columns with other names, as time=Zeit,x=Ort.")]
Sheet = Annotated[Text, _name("Reading: the sheet of a workbook.")]
Encoding = Annotated[Text, _name("Reading: the text's encoding, such as cp1250.")]
Decimal = Annotated[Text, Option(metavar="MARK", help="Reading: the decimal mark, '.' or ','.")]
DateOrder = Annotated[Text, _name("Reading: dmy, mdy or ymd.")]
Duplicates = Annotated[Text, _name("Reading: which conflicting row counts: first, last or mean.")]
Dt = Annotated[Number, Option(help="Reading: the time of one step, where a file counts steps.")]
_BACKENDS = "dem, cn, cn-paper, in, gns, learned or module:factory"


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

    Every command runs with no options. Defaults are in brackets.
    """


@app.command()
def rollout(
    scenario: Scenario = None,
    floes: Floes = None,
    backend: Annotated[Text, _name(f"{_BACKENDS} (dem).")] = None,
    checkpoint: Checkpoint = None,
    steps: Annotated[Count, Option(help="Solver steps in each run (10000).")] = None,
    runs: Annotated[Count, Option(help="How many random starts (1).")] = None,
    every: Annotated[Count, Option(help="Solver steps between frames (10).")] = None,
    policy: Annotated[Text, _file("Push the floes with a policy from `floe control`.")] = None,
    compare: Annotated[bool, Option("--compare", help="Draw the DEM above the CN.")] = False,
    out: Annotated[Text, _file("The tracks, as .nc or .csv.")] = None,
    plot: Annotated[Text, _file("The first run, as .png, .pdf, .svg, .gif or .mp4.")] = None,
    seed: Seed = None,
    json: Json = False,
) -> None:
    """Simulate, save and draw."""
    _run("floe_env:rollout", locals())


@app.command()
def train(
    scenario: Scenario = None,
    floes: Floes = None,
    model: Annotated[
        Text,
        _name(
            "cn, cn-paper, in, gns, cn-paper-one-step, cn-paper-relu, cn-paper-silu, "
            "cn-paper-position or module:Class (cn)."
        ),
    ] = None,
    data: Data = None,
    out: Annotated[Text, _file("The checkpoint (MODEL.safetensors).")] = None,
    steps: Annotated[Count, Option(help="The budget in Adam steps (the model's own).")] = None,
    minutes: Annotated[Number, Option(help="The budget in minutes.")] = None,
    settings: Annotated[
        Texts, Option("--setting", metavar="NAME=VALUE", help="Change the model. Repeatable.")
    ] = None,
    recipe: Annotated[
        Texts, Option(metavar="NAME=VALUE", help="Change the training (repeatable), or 'paper'.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Carry on the run in --out.")] = False,
    device: Device = None,
    plot: Annotated[Text, _file("A picture of the loss history.")] = None,
    plot_law: PlotLaw = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    json: Json = False,
    columns: Columns = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    duplicates: Duplicates = None,
    dt: Dt = None,
) -> None:
    """Train a surrogate on DEM runs or on your own tracks."""
    _run("surrogates:train", locals())


@app.command("eval")
def evaluate(
    scenario: Scenario = None,
    floes: Floes = None,
    backend: Annotated[Text, _name(f"{_BACKENDS} (cn).")] = None,
    checkpoint: Checkpoint = None,
    data: Data = None,
    steps: Annotated[Count, Option(help="Solver steps in each run (10000).")] = None,
    runs: Annotated[Count, Option(help="How many unseen runs (128).")] = None,
    horizons: Annotated[Text, _list("Numbers of steps at which to score the same runs.")] = None,
    every: Annotated[Count, Option(help="Solver steps between scored frames (10).")] = None,
    ensemble: Annotated[Count, Option(help="Score the mean of this many forecasts (1).")] = None,
    perturbation: Annotated[Number, Option(help="Their relative velocity error (1e-6).")] = None,
    plot: Annotated[Text, _file("A picture of the error against the horizon.")] = None,
    plot_law: PlotLaw = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    json: Json = False,
    columns: Columns = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    duplicates: Duplicates = None,
    dt: Dt = None,
) -> None:
    """Score a surrogate against the DEM or your own tracks."""
    _run("surrogates:evaluate", locals())


@app.command()
def assimilate(
    scenario: Scenario = None,
    floes: Floes = None,
    observations: Annotated[Text, _file("Your measurements. Without them, a twin runs.")] = None,
    filter: Annotated[Text, _name("etkf or enkf (etkf).")] = None,
    backend: Annotated[Text, _name(f"The forecast model: {_BACKENDS} (dem).")] = None,
    checkpoint: Checkpoint = None,
    members: Annotated[Count, Option(help="The size of the ensemble (100).")] = None,
    model_noise: Annotated[Number, Option(help="The velocity error in one solver step.")] = None,
    obs_noise: Annotated[Number, Option(help="The error of an observed position.")] = None,
    contact_noise: Annotated[Number, Option(help="The relative error of a collision.")] = None,
    inflation: Annotated[Text, Option(metavar="FACTOR", help="1 is none (adaptive).")] = None,
    localisation: Annotated[
        Text, Option(metavar="WIDTH", help="In floes (1D) or length (2D), or off (auto).")
    ] = None,
    observed: Annotated[Text, _list("The floes that are observed, from 0 (all).")] = None,
    steps: Annotated[Count, Option(help="Twin: solver steps in each run (10000).")] = None,
    every: Annotated[Count, Option(help="Twin: solver steps between observations (100).")] = None,
    runs: Annotated[Count, Option(help="Twin: how many truths (4; 1 in 2D).")] = None,
    start: Annotated[Text, _name("Twin: truth, or unknown for unknown velocities.")] = None,
    missing: Annotated[Number, Option(help="Twin: the share of floes hidden each time.")] = None,
    cloud: Annotated[bool, Option("--cloud", help="Twin: hide them in one patch.")] = False,
    smooth: Annotated[bool, Option("--smooth", help="Use later observations too.")] = False,
    forecast: Annotated[Count, Option(help="Solver steps past the last observation.")] = None,
    estimate: Annotated[Text, _name("restitution: estimate it with the state.")] = None,
    prior: Annotated[Text, Option(metavar="LOW,HIGH", help="The bounds of that estimate.")] = None,
    spin_up: Annotated[Count, Option(help="Solver steps left out of the scores.")] = None,
    record_every: Annotated[Count, Option(help="Solver steps between output frames.")] = None,
    no_baselines: Annotated[
        bool, Option("--no-baselines", help="Skip the free run and the Kalman filter.")
    ] = False,
    out: Annotated[Text, _file("The estimate and its spread, as .nc or .csv.")] = None,
    plot: Annotated[Text, _file("A picture of the estimate and the diagnostics.")] = None,
    grid: Annotated[
        bool, Option("--grid", help="Run the paper's 72 cells with cn. --out is then a folder.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    json: Json = False,
    columns: Columns = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    duplicates: Duplicates = None,
    dt: Dt = None,
) -> None:
    """Track floes with an ensemble Kalman filter."""
    _run("filters:paper_grid" if grid else "filters:assimilate", locals())


@app.command()
def control(
    scenario: Scenario = None,
    floes: Floes = None,
    algorithm: Annotated[Text, _name("ppo or sac (ppo).")] = None,
    backend: Annotated[Text, _name(f"Where to train: {_BACKENDS} (cn).")] = None,
    checkpoint: Checkpoint = None,
    steps: Annotated[Count, Option(help="Environment steps (ppo 300000, sac 100000).")] = None,
    runs: Annotated[Count, Option(help="Episodes to score on (128).")] = None,
    actuated: Annotated[Text, _list("The floes that can be pushed, from 0 (all).")] = None,
    observe: Annotated[Text, _name("state, or position alone (state).")] = None,
    observation_noise: Annotated[Number, Option(help="The error of a position (0).")] = None,
    substeps: Annotated[Count, Option(help="Solver steps in an environment step (100).")] = None,
    max_acceleration: Annotated[Number, Option(help="The strongest push (400).")] = None,
    policy: Annotated[Text, _file("Score this policy in place of training one.")] = None,
    out: Annotated[Text, _file("The trained policy (policy.safetensors).")] = None,
    plot: Annotated[Text, _file("A picture of the rewards and the learning curve.")] = None,
    seed: Seed = None,
    json: Json = False,
) -> None:
    """Train a policy on one backend, and score it on both."""
    if out is None and policy is None:
        out = "policy.safetensors"
    _run("floe_env.control:control", locals())


@app.command()
def reproduce(
    out: Annotated[Text, Option(metavar="FOLDER", help="Reused to resume (reproduction).")] = None,
    full: Annotated[bool, Option("--full", help="The real budget: about two hours.")] = False,
    models: Annotated[
        Texts, Option("--model", metavar="NAME", help="A model to train. Repeatable (all).")
    ] = None,
    minutes: Annotated[Number, Option(help="Another training budget for each model.")] = None,
    runs: Annotated[Count, Option(help="Another number of runs to score on.")] = None,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    json: Json = False,
) -> None:
    """Rerun the paper's model comparison, and write a report."""
    _run("surrogates:reproduce", locals())


def _run(entry_point: str, options: dict[str, Any]) -> None:
    from floe_env.terminal.output import run_and_print

    given = {name: v for name, v in options.items() if v is not None and v is not False}
    as_json = given.pop("json", False)

    def call() -> Any:
        from floe_env.terminal.keywords import keywords_for

        function = pkgutil.resolve_name(entry_point)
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
