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


def pytest_configure(config):
    """Compiling takes most of the time, and many files need the same programs."""
    if cache := getattr(config, "cache", None):
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir("compiled")))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables would exhaust the memory maps of one process."""
    yield
    jax.clear_caches()
