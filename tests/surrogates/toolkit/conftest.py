import pytest

import surrogates
from floe_env import load_scenario

QUICK_RECIPE = {"blocks": 2, "validation_blocks": 1, "validations": 4, "learning_rate": 5e-3}


@pytest.fixture(scope="session")
def pack():
    return load_scenario(n_floes=4, length=24.0)


@pytest.fixture(scope="session")
def quick(pack):
    """Options of ``train`` for a small version of a model."""

    def options(model):
        small = {"width": 16, "rounds": 2} if model == "gns" else {"edge_width": 24}
        return {"scenario": pack, "model": model, "settings": small, "recipe": QUICK_RECIPE}

    return options


@pytest.fixture(scope="session")
def trained(quick, tmp_path_factory):
    """The report of a short training of a model, made once."""
    folder, reports = tmp_path_factory.mktemp("trained"), {}

    def report(model):
        if model not in reports:
            out = folder / f"{model}.safetensors"
            reports[model] = surrogates.train(**quick(model), steps=200, out=out)
        return reports[model]

    return report


@pytest.fixture(autouse=True)
def short_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("surrogates.models.baselines.dense.BLOCK_STEPS", 600)
        yield
