"""Floes in a GeoTIFF mask: each is a 4-connected region of pixels of one value."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import Polygon, shape

from floe_env.errors import FloeError, warn
from floe_env.files.text import TIFF, read_start
from floe_env.files.vectors import VectorFeatures

MAX_PIXELS = 250_000_000
# Tracing takes a time in proportion to the edges between unlike pixels.
MAX_EDGES = 10_000_000
_WANTED = "Give a GeoTIFF of one band, with 0 for water and 1, or a label, for each floe."
_PLACE = "Save it as a GeoTIFF with a projection and a pixel size, as gdal_translate can."
_STRIP_PIXELS = 2**22


def read_mask(path: Path) -> tuple[VectorFeatures, float]:
    """The outline of every region, and the size of a pixel, both in the units of the file's map.

    In a labelled mask each has its value as the property ``floe``.
    """
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning, RasterioError
    from rasterio.features import shapes

    if not read_start(path).startswith(TIFF):
        raise FloeError(f"{path} is no GeoTIFF, so it has no place on Earth. {_PLACE}")
    try:
        with (
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            rasterio.open(path.absolute(), driver="GTiff") as file,
        ):
            if file.width * file.height > MAX_PIXELS:
                raise FloeError(
                    f"{path} has {file.width:,} by {file.height:,} pixels, past the limit of "
                    f"{MAX_PIXELS:,} in all. Crop it, or make its pixels larger."
                )
            if file.transform.is_identity or not file.transform.determinant:
                raise FloeError(f"{path} has no place on Earth. {_PLACE}")
            labels, transform, tags = _labels(path, file), file.transform, file.tags()
            code = file.crs and file.crs.to_epsg(confidence_threshold=100)
            crs = f"EPSG:{code}" if code else file.crs.to_wkt() if file.crs else None
    except RasterioError:
        raise FloeError(f"{path} cannot be read as a GeoTIFF. Give a whole file.") from None
    _check_is_mask(path, labels)
    found = list(shapes(labels, labels > 0, connectivity=4))
    polygons, values = [shape(ring) for ring, _ in found], [int(value) for _, value in found]
    _check_has_water(path, polygons, labels.shape)

    kinds = sorted(set(values))
    is_labelled = len(kinds) > 1 and 2 * len(kinds) > len(values)
    if len(kinds) > 1 and not is_labelled and len(kinds) < 10:
        warn(
            f"{path} has many regions of each of the values {kinds}, which all count as floes. If "
            "one stands for land, cloud or water, set it to 0."
        )
    matrix = np.reshape(transform[:6], (2, 3))
    placed = shapely.transform(polygons, lambda pixel: pixel @ matrix[:, :2].T + matrix[:, 2])
    properties = [{"floe": value} if is_labelled else {} for value in values]
    common = {key.lower(): value for key, value in tags.items()}
    return VectorFeatures(list(placed), properties, crs, common), abs(transform.determinant) ** 0.5


def _labels(path: Path, file: Any) -> np.ndarray:
    """The one band as whole numbers, with 0 for water, for no data and for anything negative."""
    bands = [k for k, kind in enumerate(file.colorinterp, 1) if kind.name != "alpha"]
    values = file.read(bands[0])
    if any(not np.array_equal(values, file.read(band), equal_nan=True) for band in bands[1:]):
        raise FloeError(f"{path} is a picture of {len(bands)} bands, and no mask. {_WANTED}")
    if values.dtype.kind not in "iuf":
        raise FloeError(f"{path} holds complex numbers, and is no mask. {_WANTED}")
    values[~(values > 0) | (file.read_masks(bands[0]) == 0)] = 0
    if values.dtype in (np.uint8, np.int16, np.uint16, np.int32):
        return values
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int32)
    if not np.array_equal(whole, values):
        raise FloeError(
            f"{path} holds values such as {values[whole != values][0]:g}, and is no mask. {_WANTED}"
        )
    return whole


def _check_is_mask(path: Path, labels: np.ndarray) -> None:
    """A photograph changes from pixel to pixel, and a smooth field by one grey level at a time."""
    shores = joints = steps = 0
    rows = max(1, _STRIP_PIXELS // labels.shape[1])
    for first in range(0, len(labels), rows):
        strip = labels[first : first + rows + 1]
        for one, other in ((strip[1:], strip[:-1]), (strip[:, 1:], strip[:, :-1])):
            unlike = one != other
            one, other = one[unlike].astype(np.int64), other[unlike]
            inner = (one > 0) & (other > 0)
            shores, joints = shores + np.sum(~inner), joints + np.sum(inner)
            steps += np.sum(inner & (np.abs(one - other) == 1))
    if not (ice := np.count_nonzero(labels)):
        raise FloeError(f"{path} holds no floe: every pixel is 0 or has no data. {_WANTED}")
    is_smooth = steps > 0.8 * (joints + shores) and np.ptp(labels[labels > 0]) > 16
    if joints > ice / 2 or is_smooth:
        raise FloeError(f"{path} is a picture in shades of grey, and no mask. {_WANTED}")
    if shores + joints > MAX_EDGES:
        raise FloeError(
            f"{path} has {shores + joints:,} edges between unlike pixels, past the limit of "
            f"{MAX_EDGES:,}. Crop it, or remove its specks."
        )


def _check_has_water(path: Path, polygons: list[Polygon], size: tuple[int, ...]) -> None:
    """Water that has a value surrounds the floes, and would swallow them once holes are filled."""
    largest = max(polygons, key=lambda polygon: polygon.area)
    spans_all = largest.bounds == (0, 0, size[1], size[0])
    if spans_all and Polygon(largest.exterior).area > 0.8 * size[0] * size[1]:
        raise FloeError(f"{path} has one region that fills it, as water would. {_WANTED}")
