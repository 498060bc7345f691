"""What the long-step network sees and says, written once for tensors and for compiled code."""

from typing import Any

from floe_env.runtime.compiler.jit import inlined

INPUTS = OUTPUTS = 5
_TINY = 1e-300


@inlined
def features(
    gap: Any, closing: Any, load: Any, slip: Any, restitution: Any, friction: Any
) -> tuple[Any, Any, Any, Any, Any]:
    """Five numbers of about −1 to 1 that no change of units or mirror alters.

    They say how late in the step the floes meet, how far the load outweighs the impact, and how
    far the slip outweighs both.
    """
    pressing = (load + abs(load)) / 2
    lateness = gap / (closing + pressing / 2 + _TINY)
    # The smaller of this and 1.
    lateness = (lateness + 1 - abs(lateness - 1)) / 2
    sliding = abs(slip) / (abs(slip) + 4 * friction * (closing + pressing) + _TINY)
    loading = load / (closing + abs(load) + _TINY)
    return 2 * lateness - 1, 2 * loading, 4 * sliding - 2, 2 * restitution - 1, 2 * friction - 1


@inlined
def freedom(closing: Any, load: Any) -> Any:
    """A factor on the rebound that is 1 with no load and 0 at rest, so that rest stays rest."""
    return closing / (closing + (load + abs(load)) / 2 + _TINY)


@inlined
def activation(value: Any) -> Any:
    """A smooth ramp that needs no exponential, so that it compiles to vector instructions."""
    return (value + (value * value + 1) ** 0.5) / 2
