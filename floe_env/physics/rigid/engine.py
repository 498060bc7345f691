from functools import cache
from typing import Any

from floe_env.physics.plane.rigid import ImpulseLaw
from floe_env.runtime.compiler.jit import separate


@cache
def _separately(respond: Any) -> Any:
    known = getattr(getattr(respond, "twin", None), "_result", None) is not None
    return respond if known or not hasattr(respond, "py_func") else separate(respond.py_func)


def ContactMap(respond: Any, *rest: Any) -> ImpulseLaw:  # forward to ImpulseLaw
    return ImpulseLaw(_separately(respond), *rest)
