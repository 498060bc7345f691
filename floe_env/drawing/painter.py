"""A scene as pixels. Pygame draws them in memory, so no display is needed."""

from __future__ import annotations

import os
import unicodedata

import numpy as np
from numpy.typing import NDArray

from floe_env.drawing.colours import CONTACT, CURRENT, INK, WATER, floe_colour
from floe_env.drawing.scene import Scene
from floe_env.scenario import BaseScenario
from floe_env.state import Array, State

# Pygame greets on standard output when imported, which would spoil a command's JSON.
os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

Picture = NDArray[np.uint8]

_LINE_SIZE = (960, 200)
_PLANE_SIZE = (900, 560)
_MARGIN = 16
_CAPTION = 32
_WALL = 4
_LEAST_WIDTH = 320
# Video encoders work in blocks of this many pixels.
_BLOCK = 16
_LEAST_SPOKE_RADIUS = 3.0


class Painter:
    """Draws one scenario's walls, floes to scale, contacts and time; in 2D, spin and current."""

    def __init__(self, scenario: BaseScenario) -> None:
        self._scenario = scenario
        on_line = scenario.dimensions == 1
        box = np.array([scenario.length, 4 * scenario.radii.max()] if on_line else scenario.extent)
        self._scale = float(np.min(np.array(_LINE_SIZE if on_line else _PLANE_SIZE) / box))
        width, height = np.round(box * self._scale).astype(int).tolist()
        height = max(height, 48 if on_line else 1)
        wanted = (max(width + 2 * _MARGIN, _LEAST_WIDTH), height + _CAPTION + _MARGIN)
        self.width, self.height = (-(-size // _BLOCK) * _BLOCK for size in wanted)
        self._water = pygame.Rect((self.width - width) // 2, _CAPTION, width, height)
        self._origin = np.array(self._water.midleft if on_line else self._water.bottomleft)

    def paint(self, state: State, time: float, label: str = "") -> Picture:
        """(height, width, 3) for one run."""
        scene = Scene.of(self._scenario, state, time)
        surface = pygame.Surface((self.width, self.height), depth=32)
        surface.fill("white")
        surface.fill(WATER, self._water)
        surface.set_clip(self._water)
        for arrow in self._pixels(scene.arrows):
            pygame.draw.aalines(surface, CURRENT, False, arrow)
        self._paint_floes(surface, scene)
        surface.set_clip(None)
        self._paint_walls(surface)
        self._paint_contacts(surface, scene)
        self._paint_caption(surface, label, time)
        pixels = np.frombuffer(pygame.image.tobytes(surface, "RGB"), dtype=np.uint8)
        return pixels.reshape(self.height, self.width, 3).copy()

    def _pixels(self, points: Array) -> list:
        # A diverged floe can be further away than pygame's integers reach.
        near = np.clip(points, -1e4 / self._scale, 1e4 / self._scale)
        return (self._origin + near * (self._scale, -self._scale)).tolist()

    def _paint_floes(self, surface: pygame.Surface, scene: Scene) -> None:
        radii = np.maximum(scene.radii * self._scale, 1.0)
        for floe, centre, radius in zip(
            scene.floes, self._pixels(scene.centres), radii, strict=True
        ):
            pygame.draw.aacircle(surface, floe_colour(floe), centre, radius)
        if len(scene.spokes):
            for spoke in self._pixels(scene.spokes[radii >= _LEAST_SPOKE_RADIUS]):
                pygame.draw.aalines(surface, "white", False, spoke)

    def _paint_walls(self, surface: pygame.Surface) -> None:
        water = self._water
        if self._scenario.dimensions == 1:
            for left in (water.left - _WALL, water.right):
                surface.fill(INK, (left, water.top, _WALL, water.height))
        elif not getattr(self._scenario, "periodic", False):
            pygame.draw.rect(surface, INK, water.inflate(2 * _WALL, 2 * _WALL), _WALL)

    def _paint_contacts(self, surface: pygame.Surface, scene: Scene) -> None:
        size = float(np.clip(0.3 * self._scale * np.median(self._scenario.radii), 2.0, 5.0))
        for x, y in self._pixels(scene.contacts):
            if self._scenario.dimensions == 1:
                surface.fill(CONTACT, (x - 1, self._water.top + 6, 3, self._water.height - 12))
            else:
                pygame.draw.aacircle(surface, "white", (x, y), size + 1)
                pygame.draw.aacircle(surface, CONTACT, (x, y), size)

    def _paint_caption(self, surface: pygame.Surface, label: str, time: float) -> None:
        # Another environment's pygame.quit() leaves a font dangling, so none is kept.
        pygame.font.init()
        font = pygame.font.Font(None, 24)
        shown = "".join(" " if unicodedata.category(c)[0] == "C" else c for c in label[:80])
        surface.blit(font.render(shown, True, INK), (_MARGIN, 8))
        decimals = int(np.clip(np.ceil(-np.log10(self._scenario.dt)), 0, 9))
        clock = font.render(f"t = {time:,.{decimals}f}", True, INK, "white")
        surface.blit(clock, (self.width - _MARGIN - max(clock.get_width(), 110), 8))
