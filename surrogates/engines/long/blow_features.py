"""What the network of blows sees and says, written once for tensors and for compiled code.

Every input is a pure number. Speeds come in units of their cluster's fastest closing speed.
"""

from typing import Any

from floe_env.runtime.compiler.jit import inlined

ROW_INPUTS, LINK_INPUTS, OUTPUTS = 14, 9, 2
# The inputs that change sign in a mirror come first.
ODD_ROW_INPUTS, ODD_LINK_INPUTS = 4, 2
# Sweeps within a cluster stop at this share of its speed, or after this many.
TOLERANCE, SWEEPS = 1e-3, 32
# A contact whose scale is less than this is not shown to the network, and follows the textbook.
FAINT = 0.06
# A friction so low that it hardly changes a slip.
_SMOOTH = 0.05
# The unit of speed of a cluster in which nothing closes.
LEAST_UNIT = 1e-100
_TINY = 1e-30


@inlined
def squared_scale(closing: Any, settled: Any, push: Any) -> Any:
    """The square of how much a blow stirs a contact, from a first solution with no rebound.

    That leaves ``settled`` of its ``closing`` speed, by an impulse of ``push`` times its mass.
    """
    return (closing - settled) ** 2 + (push / (1 + push)) ** 2 + 1e-8


@inlined
def link_strength(nt: Any, tn: Any, nn: Any, tt: Any) -> Any:
    """The square of how strongly two contacts are coupled, from 0 to about 1.

    The arguments are their block of the Delassus matrix J·M⁻¹·Jᵀ, scaled to a unit diagonal.
    """
    return (nt * nt + tn * tn + nn * nn + tt * tt) / 2 + _TINY


@inlined
def coupled(total: Any) -> Any:
    """From 0 for a lone contact to 1, by Σ strength·(mass_ratio + 1/mass_ratio) over its links."""
    return total / (total + 0.1)


@inlined
def link_inputs(
    coupling: tuple[Any, Any, Any, Any], squared: Any, mass_ratio: Any, scale_ratio: Any
) -> tuple[Any, Any, Any, Any, Any, Any, Any, Any, Any]:
    """After the ``link_strength`` come the sender's mass and scale over the receiver's."""
    (nt, tn, nn, tt), strength, slower = coupling, squared**0.5, mass_ratio**0.5
    return (
        nt / strength,
        tn / strength,
        nn / strength,
        tt / strength,
        3 * strength * slower - 1,
        3 * strength / slower - 1,
        2 * (slower - 1) / (slower + 1),
        2 * (scale_ratio - 1) / (scale_ratio + 1),
        3 * strength * slower * scale_ratio - 1,
    )


@inlined
def row_inputs(
    before: tuple[Any, Any],
    settled: tuple[Any, Any],
    push: tuple[Any, Any],
    scale: Any,
    linked: Any,
    restitution: Any,
    friction: Any,
) -> tuple[Any, Any, Any, Any, Any, Any, Any, Any, Any, Any, Any, Any, Any, Any]:
    """The first three are each along the normal and across it, as in ``squared_scale``."""

    def squashed(value: Any, unit: Any) -> Any:
        return value / (value * value + unit * unit) ** 0.5

    sliding = scale * (friction + _SMOOTH)
    return (
        2 * squashed(before[1], 1.5 * sliding),
        3 * squashed(before[1], 6 * sliding),
        2 * squashed(settled[1], 2 * sliding),
        2 * squashed(push[1], 0.5 * sliding),
        2 * squashed(before[0], scale),
        2 * squashed(settled[0], scale),
        3 * squashed(push[0], scale) - 1,
        4 * push[0] / (push[0] + 4 * scale) - 1,
        3 * scale / (scale + 0.5) - 1.5,
        2 * linked - 1,
        3 * restitution - 1.5,
        4 * restitution / (restitution + 0.15) - 3,
        4 * friction / (friction + 1) - 1,
        3 * friction / (friction + 0.15) - 2,
    )


@inlined
def learned(said: tuple[Any, Any], scale: Any, linked: Any, friction: Any) -> tuple[Any, Any]:
    """What the blow adds to Newton's rebound, which is nothing at a lone contact, and the slip."""
    return scale * linked * said[0], scale * (friction + _SMOOTH) * said[1]


@inlined
def least_rebound(restitution: Any, friction: Any) -> Any:
    """A bound on a whole blow's rebound. It binds only for floes that can lose next to nothing."""
    return 1 - 8 * (1 - restitution + friction)
