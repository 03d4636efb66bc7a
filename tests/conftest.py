import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxsv as sv

sv.setup(devices=2)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables would exhaust the memory maps of one process."""
    yield
    jax.clear_caches()
