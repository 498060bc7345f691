import pytest


@pytest.fixture
def saved(tmp_path):
    def save(data, name="flow.nc", **options):
        data.to_netcdf(tmp_path / name, **{"engine": "scipy"} | options)
        return tmp_path / name

    return save
