"""A 2D scenario in LAMMPS, for floes of one thickness under Hooke contact."""

from typing import Any

import numpy as np

from floe_env.physics.normal_force import damping_ratio
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import State


def granular_law(scenario: Scenario2D) -> str:
    """The words for ``pair_style granular``. The dashpot is that of the first two floes."""
    stiffness = scenario.youngs_modulus * scenario.thicknesses[0]
    reduced_mass = 1 / (1 / scenario.masses[:2]).sum()
    dashpot = 2 * float(damping_ratio(scenario.restitution)) * np.sqrt(stiffness * reduced_mass)
    shear = scenario.shear_ratio * stiffness
    return (
        f"hooke {stiffness} {dashpot} tangential linear_history {shear} 0 {scenario.friction} "
        "damping velocity limit_damping"
    )


def place_in_plane(instance: Any, scenario: Scenario2D, start: State, skin: float) -> None:
    """Put one run's floes in the box as disks. The caller sets the contact law."""
    edges = "p p" if scenario.periodic else "f f"
    instance.commands_string(f"""
        units lj
        dimension 2
        atom_style sphere
        atom_modify map array
        boundary {edges} p
        newton off
        comm_modify vel yes
        region box block 0 {scenario.length} 0 {scenario.width} -0.5 0.5
        create_box 1 box
    """)
    ids = np.arange(1, scenario.n_floes + 1)
    position, velocity = (np.pad(x, ((0, 0), (0, 1))) for x in (start.position, start.velocity))
    flat = position.ravel().tolist(), velocity.ravel().tolist()
    instance.create_atoms(len(ids), ids.tolist(), [1] * len(ids), *flat)
    view = instance.numpy.extract_atom
    order = view("id")[: len(ids)] - 1
    view("radius")[: len(ids)] = scenario.radii[order]
    view("rmass")[: len(ids)] = scenario.masses[order]
    view("omega")[: len(ids), 2] = start.spin[order]
    instance.commands_string(f"""
        neighbor {skin} bin
        neigh_modify every 1 delay 0 check yes
        fix move all nve/sphere disc
        fix flat all enforce2d
        timestep {scenario.dt}
    """)


def motion(instance: Any) -> tuple[np.ndarray, np.ndarray]:
    """(floes, 2) velocities and (floes,) spins, in the order of the ids."""
    velocity, spin = (np.reshape(instance.gather_atoms(n, 1, 3), (-1, 3)) for n in ("v", "omega"))
    return velocity[:, :2], spin[:, 2]
