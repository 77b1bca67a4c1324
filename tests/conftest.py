import gc

import pytest

from validation.common import DATA


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector from searching the imported libraries again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real panels, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the real panels are absent; set STQMLE_DATA to their folder")
    return DATA


@pytest.fixture(params=["eigenvalues", "cholmod", "superlu"])
def backend(request, monkeypatch):
    """Each way of computing log-determinants, forced on problems of any size."""
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    if request.param != "eigenvalues":
        monkeypatch.setattr("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", 0)
        monkeypatch.setenv("STQMLE_BACKEND", request.param)
    return request.param
