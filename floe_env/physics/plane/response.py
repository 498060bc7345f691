"""The local map of a contact: from how two floes approach, to what the contact leaves of it.

A map is a ``separate`` kernel ``respond(constants, restitution, friction, approach, response)``
that fills in a row of ``response`` for each row of ``approach``. An approach is four speeds and a
flag:

    gap       the gap between the floes, over the step's length
    closing   how fast it closes at the start of the step; never negative
    load      what the forcing and the other contacts add to that in one step
    slip      how fast the surfaces slide past each other at the start
    boundary  1 against a wall or a coast, and 0 between floes

Everything in a response is a pure number:

    lift       the gap at the end, over the step's length, as a share of ``closing``
    rebound    the parting speed at the end, as a share of ``closing``
    mean_slip  the slip over the step, as a share of ``slip``, if friction is strong enough
    end_slip   the same at the end; negative where the surfaces spring back
    grip       the most tangential impulse for each unit of normal impulse

The sweeps then find the impulses that bring these about at all contacts at once, and that never
pull. A lasting contact has a load and no closing speed, and only its grip counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import Handle, separate

GAP, CLOSING, LOAD, SLIP, BOUNDARY = range(5)
LIFT, REBOUND, MEAN_SLIP, END_SLIP, GRIP = range(5)

Respond = Callable[[Array, float, float, Array, Array], None]


class CompiledLaw(NamedTuple):
    """A ``rigid.ImpulseLaw`` as kernels take it. ``revise`` is called only if it ``revises``."""

    respond: Handle
    revise: Handle
    revises: bool
    constants: Array


@separate
def textbook(
    constants: Array, restitution: float, friction: float, approach: Array, response: Array
) -> None:
    """Newton's restitution and Coulomb's friction. A bounce that the load ends is left out."""
    for k in range(len(approach)):
        gap, closing = approach[k, GAP], approach[k, CLOSING]
        flight = 1 - gap / closing if closing > gap else 0.0
        slowing = max(approach[k, LOAD], 0.0) * flight / closing if flight else 0.0
        response[k, LIFT] = flight * max(restitution - slowing / 2, 0.0)
        response[k, REBOUND] = max(restitution - slowing, 0.0)
        response[k, MEAN_SLIP], response[k, END_SLIP] = 1 - flight, 0.0
        response[k, GRIP] = friction


@separate
def no_revision(
    constants: Array,
    material: tuple[float, float],
    step: Any,
    pack: Any,
    start: Any,
    motion: Any,
    contacts: Any,
    targets: Any,
) -> None:
    """Stands for the ``revise`` of a law that has none, and is never called."""
