"""The files that can be drawn, and how a GIF or an MP4 is encoded one frame at a time."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, atomic_path, check_writable
from floe_env.runtime.stopping import cleaned_up_by

FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
VIDEO_ENDINGS = (".gif", ".mp4")

Picture = NDArray[np.uint8]

MAX_FRAMES = 100_000
# A GIF counts its delays in hundredths of a second, and browsers slow down any under two.
MAX_FPS = 50


def check_drawing_path(
    path: PathArg, endings: tuple[str, ...] = FIGURE_ENDINGS + VIDEO_ENDINGS
) -> Path:
    """Refuse a path that ``draw`` would, before the work that it shows."""
    if Path(path).suffix.lower() not in endings:
        raise FloeError(f"Cannot draw {path}. End its name in one of {', '.join(endings)}.")
    return check_writable(path)


def check_figure_path(path: PathArg) -> Path:
    """Refuse a path that ``save_figure`` would, before the work that the figure shows."""
    return check_drawing_path(path, FIGURE_ENDINGS)


def check_pace(fps: int, frames: int) -> tuple[int, int]:
    fps = limits.check_count("fps", fps, MAX_FPS)
    return fps, limits.check_count("frames", frames, MAX_FRAMES, least=2)


def palette_of(samples: list[Picture], exact: Sequence[str]) -> Picture:
    """256 colours: the ``exact`` ones, as #rrggbb, and the rest to suit these pictures."""
    from PIL import Image

    fitted = Image.fromarray(np.concatenate(samples)).quantize(256 - len(exact)).getpalette() or []
    levels = [level for colour in exact for level in bytes.fromhex(colour[1:])]
    return np.resize(np.array(levels + fitted, dtype=np.uint8), (256, 3))


def encode(target: Path, pictures: Iterator[Picture], fps: int, colours: Picture) -> None:
    """Pipe the pictures through FFmpeg. A GIF has only the 256 ``colours``."""
    from imageio_ffmpeg import get_ffmpeg_exe

    first = next(pictures)
    raw = ["-f", "rawvideo", "-pix_fmt", "rgb24"]
    command = [get_ffmpeg_exe(), "-v", "error", "-y", *raw, "-r", str(fps)]
    command += ["-s", f"{first.shape[1]}x{first.shape[0]}", "-i", "pipe:0"]
    folder = tempfile.mkdtemp(prefix="floe-")
    with cleaned_up_by(partial(shutil.rmtree, folder, True)), atomic_path(target) as path:
        if path.suffix.lower() == ".gif":
            # A palette that is known in advance saves FFmpeg from holding every frame to find one.
            palette = Path(folder, "palette")
            palette.write_bytes(colours.tobytes())
            command += [*raw, "-s", "16x16", "-i", f"file:{palette}"]
            command += ["-lavfi", "paletteuse=dither=none:diff_mode=rectangle", "-f", "gif"]
        else:
            command += ["-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf", "20", "-threads", "2"]
            command += ["-preset", "fast", "-movflags", "+faststart", "-f", "mp4"]
        log = Path(folder, "log")
        if _feed([*command, f"file:{path}"], chain([first], pictures), log) != 0:
            complaints = log.read_text(errors="replace").strip().splitlines()
            raise OSError(f"FFmpeg failed ({complaints[-1] if complaints else 'it was stopped'})")


def _feed(command: list[str], pictures: Iterable[Picture], log: Path) -> int:
    with log.open("wb") as complaints:
        encoder = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=complaints)

    def stop() -> None:
        encoder.kill()
        encoder.wait()

    with cleaned_up_by(stop):
        # An encoder that stops reading gives its reason in its status and its log.
        with suppress(BrokenPipeError):
            for picture in pictures:
                encoder.stdin.write(picture.tobytes())  # type: ignore[union-attr]
        encoder.communicate()
    return encoder.returncode
