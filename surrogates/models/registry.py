"""Models by name. Only building one imports torch."""

from __future__ import annotations

import pkgutil
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.scenario import BaseScenario
from surrogates.models.collisions import MODEL as MEASURED

if TYPE_CHECKING:
    from surrogates.models.base import Model

_PAPER_CN = {1: "surrogates.models.baselines.paper:PaperCN"}
# For each name: its class for each number of dimensions, and the settings that make the variant.
_MODELS: dict[str, tuple[dict[int, str], dict[str, Any]]] = {
    "cn": (
        {
            1: "surrogates.models.cn.line:ContactNetwork",
            2: "surrogates.models.cn.plane:PlaneContactNetwork",
        },
        {},
    ),
    "cn-long": ({2: "surrogates.models.long.network:LongStepNetwork"}, {}),
    "cn-paper": (_PAPER_CN, {}),
    "in": (_PAPER_CN, {"positions": 1, "displacement": False, "activation": "relu"}),
    "gns": ({1: "surrogates.models.baselines.gns:GraphNetworkSimulator"}, {}),
    "cn-paper-one-step": (_PAPER_CN, {"positions": 1}),
    "cn-paper-relu": (_PAPER_CN, {"activation": "relu"}),
    "cn-paper-silu": (_PAPER_CN, {"activation": "silu"}),
    "cn-paper-position": (_PAPER_CN, {"predicts": "position"}),
}
MODEL_NAMES = tuple(_MODELS)


def model_class(name: str, dimensions: int) -> type[Model]:
    """The class behind a name or a ``"module:Class"``."""
    if name in _MODELS:
        entry = _MODELS[name][0].get(dimensions)
        found = pkgutil.resolve_name(entry) if entry else None
    elif name == MEASURED:
        raise FloeError(
            f"A {name} checkpoint runs only as compiled long steps, which give no gradients. "
            "Use it with backend='cn'."
        )
    elif isinstance(name, str) and ":" in name:
        found = _import_model(name)
    else:
        raise unknown_name("model", name, _MODELS)
    if found is None or found.dimensions != dimensions:
        raise FloeError(
            f"The model {name!r} does not work in {dimensions}D. Use 'cn', or another scenario."
        )
    return found


def build_model(
    name: str, scenario: BaseScenario, settings: Mapping[str, Any] | None = None
) -> Model:
    """An untrained model for ``scenario``."""
    cls = model_class(name, scenario.dimensions)
    variant = _MODELS[name][1] if name in _MODELS else {}
    return cls(scenario, cls.settings_type(**{**variant, **(settings or {})}))


def _import_model(name: str) -> type[Model]:
    from surrogates.models.base import Model

    # The name may come from someone else's checkpoint, and importing a program would run it.
    module = name.partition(":")[0]
    if "<locals>" in name:
        raise FloeError(f"The model {name!r} is local to a function. Define it at the top level.")
    is_program = module.split(".")[0] in sys.stdlib_module_names or module.endswith(".__main__")
    try:
        found = None if is_program else pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        remedy = "Put its module on the Python path, with PYTHONPATH=FOLDER."
        if module == "__main__":
            remedy = (
                "It was defined in the script that trained it. Define it here too, or move it to "
                "a module and train it as 'module:Class'."
            )
        raise FloeError(f"Cannot load the model {name!r}: {error}. {remedy}") from None
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise FloeError(f"{name!r} is not a model. Name a subclass of surrogates.Model.")
    return found
