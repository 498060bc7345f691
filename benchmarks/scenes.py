"""Scenes and made-up packs: what reading keeps, how natural floes compare, what packing costs.

python benchmarks/scenes.py MASK...
python benchmarks/scenes.py --sample floe_env/samples/ice-edge.geojson
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import shapely

from floe_env import FloeError, Scenario2D, outlines
from floe_env.files.scenes import read_scene
from floe_env.physics.plane.outlines import simplified

SVALBARD = {"centre": (15, 78), "length": 2e5, "radius_range": (1e3, 8e3), "coast": "world"}
PACKS = (("disk", 0.59), ("disk", 0.78), ("natural", 0.7), ("voronoi", 0.9))


def describe(name, floes):
    corners = shapely.get_coordinates(shapely.oriented_envelope(floes)).reshape(-1, 5, 2)
    sides = np.linalg.norm(np.diff(corners[:, :3], axis=1), axis=2)
    area = shapely.area(floes)
    measures = {
        "aspect": sides.max(axis=1) / sides.min(axis=1),
        "solidity": area / shapely.area(shapely.convex_hull(floes)),
        "circularity": 4 * np.pi * area / shapely.length(floes) ** 2,
        "vertices": shapely.get_num_coordinates(floes) - 1,
    }
    for measure, values in measures.items():
        print(f"{name}, {measure}: quartiles {np.percentile(values, [25, 50, 75]).round(2)}")


def compare_shapes(paths):
    real = []
    for path in paths:
        began = time.process_time()
        scene = read_scene(path)
        real += [floes := simplified(scene.polygons, scene.pixel)]
        cost, area = time.process_time() - began, shapely.area(floes).sum()
        overlap = max(1 - shapely.union_all(floes).area / area, 0)
        print(
            f"{path}: {len(floes)} floes, {area / 1e6:,.0f} km², {overlap:.2%} shared, {cost:.1f} s"
        )
    if real:
        describe("real", np.concatenate(real))
    natural = Scenario2D(n_floes=800, shape="natural").polygons
    describe("natural", np.array([shapely.Polygon(ring) for ring in natural]))


def time_packs():
    """Inside the fjords of Svalbard, after a small pack has compiled the kernels."""
    for shape, cover in PACKS:
        for settings in (SVALBARD | {"radius_range": (5e3, 9e3), "concentration": 0.4}, SVALBARD):
            began = time.process_time()
            try:
                scenario = Scenario2D(**{"concentration": cover} | settings, shape=shape)
                scenario.random_start(np.random.default_rng(0))
                outcome = f"{scenario.n_floes} floes"
            except FloeError:
                outcome = "refused"
        print(f"{shape} at {cover:.0%}: {outcome} in {time.process_time() - began:.1f} s")


def write_sample(path):
    """Natural floes in Fram Strait, of which those east of a wavy ice edge are left out."""
    box = {"centre": (-2, 79), "length": 6e4, "width": 5e4, "radius_range": (1200, 7000)}
    scenario = Scenario2D(**box, shape="natural", concentration=0.5)
    start = scenario.random_start(np.random.default_rng(0))
    x, y = start.position.T
    lines = []
    for floe in np.array(outlines(scenario, start))[x < 1.2e4 + 8e3 * np.sin(y / 9e3)]:
        ring = np.column_stack(scenario.projection.to_degrees(floe.exterior.coords)).round(4)
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        feature = {"type": "Feature", "properties": {"floe": len(lines)}, "geometry": geometry}
        lines.append(json.dumps(feature, separators=(",", ":")))
    head = '{"type":"FeatureCollection","name":"Made-up floes","date":"2024-03-15T12:00:00Z",'
    Path(path).write_text(head + '"features":[\n' + ",\n".join(lines) + "\n]}\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--sample"]:
        write_sample(sys.argv[2])
    else:
        compare_shapes(sys.argv[1:])
        time_packs()
