"""The plot of a checkpoint's loss history."""

from floe_env.drawing.figures import new_figure, save_figure, style
from floe_env.errors import FloeError
from floe_env.files.atomic import PathArg
from surrogates.checkpoint import CheckpointSource, load_checkpoint
from surrogates.models.collisions import MODEL as MEASURED


@style()
def plot_history(checkpoint: CheckpointSource, path: PathArg) -> None:
    """Draw the training and validation losses that a checkpoint recorded."""
    loaded = load_checkpoint(checkpoint)
    if loaded.model == MEASURED:
        raise FloeError("A law of measured collisions has no loss history. Use plot_contact_law.")
    if not loaded.history:
        raise FloeError("The checkpoint has no loss history yet. Resume its training first.")
    figure, axes = new_figure()
    # Against time, because a polishing round costs as much as hundreds of Adam steps.
    _, seconds, training, validation = zip(*loaded.history, strict=True)
    marker = "." if len(seconds) < 50 else ""
    axes.semilogy(seconds, training, marker=marker, label="training")
    axes.semilogy(seconds, validation, marker=marker, label="validation")
    axes.set(xlabel="seconds of training", ylabel="loss")
    axes.set_title(f"Training of {loaded.model}")
    axes.legend()
    save_figure(figure, path)
