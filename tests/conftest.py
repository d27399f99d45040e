import importlib.util

import hypothesis
import pytest

from robustcov._backend import tiling
from robustcov_conformance import Unavailable
from robustcov_conformance._backends import load
from tests.helpers import On, regression

hypothesis.settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")

BACKENDS = {
    "numpy": ("numpy", None),
    "torch": ("torch", None),
    "strict": ("strict", "device1"),
    "jax": ("jax", None),
    "cupy": ("cupy", None),
    "cuda": ("torch", "cuda"),
}


@pytest.fixture(params=[pytest.param(name, marks=[pytest.mark.jax] * (name == "jax")) for name in BACKENDS])
def on(request):
    """Run the test once on each backend: on(function, ...) takes and returns NumPy arrays."""
    try:
        (backend,) = load(*BACKENDS[request.param], "float64")
    except Unavailable as error:
        absent = request.param in ("torch", "jax") and importlib.util.find_spec(request.param) is None
        if not (absent or request.param in ("cupy", "cuda")):
            raise  # only a missing GPU or optional library is a reason to skip
        pytest.skip(str(error))
    with backend.active():
        yield On(backend)


@pytest.fixture
def d():
    return regression()


@pytest.fixture
def tile(monkeypatch):
    """tile(elements) shrinks the temporaries that robustcov allows itself, for the rest of the test."""
    return lambda elements: monkeypatch.setattr(tiling, "SIZES", tiling.SIZES._replace(tile_elements=elements))
