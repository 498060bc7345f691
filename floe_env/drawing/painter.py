"""A scene as pixels, and the window that shows them. Pygame draws in memory, with no display."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import ClassVar
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from floe_env.drawing.colours import CONTACT, ICE, INK, MUTED, SHORE, WHITE, Look, look_of
from floe_env.drawing.formats import Picture
from floe_env.drawing.scene import FrameShapes, edges_of, land_of, spin_exposure, time_text
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array
from floe_env.tasks.protocol import Mark

# Pygame greets on standard output when imported, which would spoil a command's JSON.
os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

_LINE_SIZE = (960, 200)
_PLANE_SIZE = (900, 560)
_MARGIN = 16
_CAPTION = 32
_WALL = 4
_LEAST_WIDTH = 320
# Video encoders work in blocks of this many pixels.
_BLOCK = 16
# A long line is folded into rows, like text, until its floes have this radius in pixels.
_LEGIBLE_RADIUS = 3.0
_MOST_ROWS = 12
_LEAST_IN_ROW = 30
_ROW_GAP = 6
_DASH = 6
_MOST_TINY_DISCS = 2000
_LEAST_SPOKE_RADIUS = 8.0
_WINDOW_HEIGHT = 960

Marks = Sequence[Sequence[Mark]]


class Painter:
    """Draws one scenario's walls, floes to scale, contacts and time; in 2D, spin and sea too."""

    def __init__(
        self, scenario: BaseScenario, exposure: float | None = None, look: Look | None = None
    ) -> None:
        self._scenario = scenario
        self._exposure = exposure or spin_exposure(scenario)
        self._look = look or look_of(scenario)
        self._on_line = scenario.dimensions == 1
        radius, rows = float(np.median(scenario.radii)), 1
        if self._on_line:
            wanted = _LEGIBLE_RADIUS * scenario.length / radius / _LINE_SIZE[0]
            rows = min(math.ceil(wanted), _MOST_ROWS, math.ceil(scenario.n_floes / _LEAST_IN_ROW))
            box, room = np.array([scenario.length / rows, 2.5 * scenario.radii.max()]), _LINE_SIZE
        else:
            box, room = np.array(scenario.extent), _PLANE_SIZE
        self._scale = float(np.min(room / box))
        self._radius = radius * self._scale
        width, height = np.maximum(np.round(box * self._scale), 1).astype(int).tolist()
        if self._on_line:
            height = max(height, 48 if rows == 1 else 22)
        pitch = height + _ROW_GAP
        size = (
            max(width + 2 * _MARGIN, _LEAST_WIDTH),
            _CAPTION + rows * pitch + _MARGIN - _ROW_GAP,
        )
        self.width, self.height = (-(-each // _BLOCK) * _BLOCK for each in size)
        left = (self.width - width) // 2
        self._rows = [pygame.Rect(left, _CAPTION + n * pitch, width, height) for n in range(rows)]
        self._corner = np.array([*scenario.corner, 0.0][:2])
        self._shores = [(self._pixels(ring).tolist(), _is_land(ring)) for ring in land_of(scenario)]

    def paint(
        self, state: State, time: float, label: str = "", marks: Sequence[Mark] = ()
    ) -> Picture:
        """(height, width, 3) for one run."""
        scene = FrameShapes.of(self._scenario, state, time, self._exposure)
        surface = pygame.Surface((self.width, self.height), depth=32)
        surface.fill(WHITE)
        for row in self._rows:
            surface.fill(self._look.water, row)
        surface.set_clip(self._rows[0].union(self._rows[-1]))
        layers = [self._paint_current, self._paint_floes]
        # A crowd would hide the current.
        for layer in reversed(layers) if self._look is ICE else layers:
            layer(surface, scene)
        self._paint_land(surface)
        self._paint_marks(surface, marks)
        surface.set_clip(None)
        self._paint_walls(surface)
        self._paint_contacts(surface, scene)
        self._paint_caption(surface, label, time)
        pixels = np.frombuffer(pygame.image.tobytes(surface, "RGB"), dtype=np.uint8)
        return pixels.reshape(self.height, self.width, 3).copy()

    def _pixels(self, points: Array) -> Array:
        points = points - self._corner
        # A diverged floe can be further away than pygame's integers reach.
        x, y = np.moveaxis(np.clip(points, -2e4 / self._scale, 2e4 / self._scale), -1, 0)
        x, y, first = x * self._scale, y * self._scale, self._rows[0]
        if not self._on_line:
            return np.stack([first.left + x, first.bottom - y], axis=-1)
        row = np.clip(x // first.width, 0, len(self._rows) - 1)
        y = first.centery + row * (first.height + _ROW_GAP)
        return np.stack([first.left + x - row * first.width, y], axis=-1)

    def _paint_current(self, surface: pygame.Surface, scene: FrameShapes) -> None:
        for arrow in self._pixels(scene.arrows):
            for nudge in ((0.0, 0.0), (0.5, 0.5)):
                pygame.draw.aalines(surface, self._look.current, False, (arrow + nudge).tolist())

    def _paint_floes(self, surface: pygame.Surface, scene: FrameShapes) -> None:
        look, centres, radii = self._look, self._pixels(scene.centres), scene.radii * self._scale
        large = (radii >= 1) | (len(radii) <= _MOST_TINY_DISCS)
        shades = np.array([surface.map_rgb(pygame.Color(colour)) for colour in look.floes])
        _paint_specks(surface, centres[~large], shades[scene.floes[~large] % len(shades)])
        is_round = scene.is_round
        for disc in np.flatnonzero(large & is_round):
            colour = look.floe(scene.floes[disc])
            pygame.draw.aacircle(surface, colour, centres[disc].tolist(), max(radii[disc], 1.0))
        for disc in np.flatnonzero(large & ~is_round):
            ring, colour = self._pixels(scene.rings[disc]), look.floe(scene.floes[disc])
            pygame.draw.polygon(surface, colour, ring.round().tolist())
            # Floes that lie side by side would otherwise merge.
            edge = look.water if radii[disc] >= _LEGIBLE_RADIUS else colour
            pygame.draw.aalines(surface, edge, True, ring.tolist())
        if self._on_line:
            return
        shown = radii >= _LEGIBLE_RADIUS
        # Pygame truncates a polygon's corners, but not a smooth line's.
        wedges = self._pixels(scene.wedges[shown]).round().tolist()
        for wedge, turn, radius in zip(wedges, scene.turns[shown], radii[shown], strict=True):
            if turn:
                pygame.draw.polygon(surface, look.spin[int(turn > 0)], wedge)
            if radius >= _LEAST_SPOKE_RADIUS:
                if turn:
                    pygame.draw.aalines(surface, look.spin[int(turn > 0)], True, wedge)
                pygame.draw.aaline(surface, INK, *wedge[:2])

    def _paint_land(self, surface: pygame.Surface) -> None:
        if not self._shores:
            return
        # A layer of its own, so that a lake does not paint over its floes.
        layer = pygame.Surface(surface.get_size(), pygame.SRCALPHA)
        for ring, is_land in self._shores:
            pygame.draw.polygon(layer, self._look.land if is_land else (0, 0, 0, 0), ring)
        surface.blit(layer, (0, 0))
        for ring, _ in self._shores:
            pygame.draw.aalines(surface, SHORE, True, ring)

    def _paint_marks(self, surface: pygame.Surface, marks: Sequence[Mark]) -> None:
        for points, colour, radius in marks:
            places = np.asarray(points, dtype=np.float64).reshape(-1, 2)
            pixels = self._pixels(places[np.isfinite(places).all(axis=1)]).tolist()
            if radius is not None:
                for pixel in pixels:
                    pygame.draw.aacircle(surface, colour, pixel, max(radius * self._scale, 1.0))
            elif len(pixels) > 1:
                pygame.draw.lines(surface, colour, False, pixels, _WALL)

    def _paint_walls(self, surface: pygame.Surface) -> None:
        first, last = self._rows[0], self._rows[-1]
        if self._on_line:
            surface.fill(INK, (first.left - _WALL, first.top, _WALL, first.height))
            surface.fill(INK, (last.right, last.top, _WALL, last.height))
        elif edges_of(self._scenario) == "open":
            for x in range(first.left, first.right - _DASH, 2 * _DASH):
                for y in (first.top - 2, first.bottom):
                    surface.fill(MUTED, (x, y, _DASH, 2))
            for y in range(first.top, first.bottom - _DASH, 2 * _DASH):
                for x in (first.left - 2, first.right):
                    surface.fill(MUTED, (x, y, 2, _DASH))
        elif edges_of(self._scenario) == "periodic":
            pygame.draw.rect(surface, self._look.current, first.inflate(2, 2), 1)
        else:
            pygame.draw.rect(surface, INK, first.inflate(2 * _WALL, 2 * _WALL), _WALL)

    def _paint_contacts(self, surface: pygame.Surface, scene: FrameShapes) -> None:
        points = self._pixels(scene.contacts)
        if self._on_line:
            height = round(min(max(3.6 * self._radius, 14), self._rows[0].height - 8, 60))
            width = 3 if self._radius > 4 else 1
            for x, y in points.round().tolist():
                surface.fill(CONTACT, (x - width // 2, y - height // 2, width, height))
        elif (size := min(0.25 * self._radius, 5.0)) < 0.5:
            _paint_specks(surface, points, np.full(len(points), surface.map_rgb(CONTACT)))
        else:
            for point in points.tolist():
                if self._look is not ICE:
                    pygame.draw.aacircle(surface, WHITE, point, max(size, 2) + 1)
                pygame.draw.aacircle(surface, CONTACT, point, max(size, 2))

    def _paint_caption(self, surface: pygame.Surface, label: str, time: float) -> None:
        # Another environment's pygame.quit() leaves a font dangling, so none is kept.
        pygame.font.init()
        font = pygame.font.Font(None, 24)
        shown = "".join(" " if unicodedata.category(c)[0] == "C" else c for c in str(label)[:80])
        surface.blit(font.render(shown, True, INK), (_MARGIN, 8))
        clock = f"t = {time_text(self._scenario, time)}"
        # Digits differ in width, and the clock would shake if it were placed by its own.
        width, _ = font.size(re.sub(r"\d", "0", clock))
        surface.blit(font.render(clock, True, INK, WHITE), (self.width - _MARGIN - width, 8))


def _is_land(ring: Array) -> bool:
    """Whether a closed ring runs anticlockwise."""
    x, y = (ring - ring[0]).T
    return bool(x[:-1] @ y[1:] > x[1:] @ y[:-1])


def _paint_specks(surface: pygame.Surface, points: Array, shades: NDArray[np.integer]) -> None:
    """One pixel for each point, all at once, since a pack this fine may have a million."""
    x, y = np.floor(points).astype(int).T
    clip = surface.get_clip()
    inside = (x >= clip.left) & (x < clip.right) & (y >= clip.top) & (y < clip.bottom)
    pygame.surfarray.pixels2d(surface)[x[inside], y[inside]] = shades[inside]


class Screen:
    """Pygame has one window for a process, so it stays open until its last user closes."""

    _showing: ClassVar[WeakSet[Screen]] = WeakSet()

    def __init__(self, scenario: BaseScenario, fps: int, *, marked: bool = False) -> None:
        self._painter = Painter(scenario, look=look_of(scenario, marked=marked))
        self._fps = fps
        self._clock: pygame.time.Clock | None = None

    def pictures(self, batch: State, times: Array, marks: Marks) -> list[Picture]:
        return [
            self._painter.paint(batch.select(run), time, marks=marks[run])
            for run, time in enumerate(times)
        ]

    def show(self, batch: State, times: Array, marks: Marks) -> None:
        """Show as many runs as fit, one above the other, at no more than ``fps`` a second."""
        fitting = max(1, _WINDOW_HEIGHT // self._painter.height)
        picture = np.concatenate(self.pictures(batch, times[:fitting], marks))
        window = _window((picture.shape[1], picture.shape[0]))
        self._showing.add(self)
        window.blit(pygame.surfarray.make_surface(picture.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock = self._clock or pygame.time.Clock()
        self._clock.tick(self._fps)

    def close(self) -> None:
        if self in self._showing:
            self._showing.discard(self)
            if not self._showing:
                pygame.display.quit()


def _window(size: tuple[int, int]) -> pygame.Surface:
    """The window, opened again if something else has closed or resized it."""
    if not pygame.display.get_init():
        # SDL would otherwise turn SIGTERM into an event that nothing reads.
        os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")
        try:
            pygame.display.init()
        except pygame.error:
            os.environ["SDL_VIDEODRIVER"] = "dummy"
            pygame.display.init()
    window = pygame.display.get_surface()
    if window is None or window.get_size() != size:
        window = pygame.display.set_mode(size)
        pygame.display.set_caption("floe-env")
    return window
