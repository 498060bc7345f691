"""What an agent sees, does and earns. Names are imported on first use."""

from typing import TYPE_CHECKING

from floe_env.runtime.imports import lazy_getattr

if TYPE_CHECKING:
    from floe_env.tasks.calm.task import Calm
    from floe_env.tasks.crossing.task import Crossing
    from floe_env.tasks.protocol import Mark, Task

__all__ = ["Calm", "Crossing", "Mark", "Task"]

_HOMES = {
    "Calm": ".calm.task",
    "Crossing": ".crossing.task",
    "Mark": ".protocol",
    "Task": ".protocol",
}
if not TYPE_CHECKING:
    __getattr__ = lazy_getattr(__name__, _HOMES)
