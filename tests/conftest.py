import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real panels, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("STQMLE_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real panels are absent; set STQMLE_DATA to their folder")
    return folder


@pytest.fixture(params=["eigenvalues", "cholmod", "superlu"])
def backend(request, monkeypatch):
    """Each way of computing log-determinants, forced on problems of any size."""
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    if request.param != "eigenvalues":
        monkeypatch.setattr("stqmle.core.space.EIGENVALUE_SIZE", 0)
        monkeypatch.setenv("STQMLE_BACKEND", request.param)
    return request.param
