import os

import jax
import pytest


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling is most of the suite's time, so each worker keeps its kernels, for its child processes too."""
    settings = {
        "jax_compilation_cache_dir": str(tmp_path_factory.mktemp("kernels")),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
