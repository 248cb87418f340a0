import importlib.metadata
import os

import pytest

# The test processes fill the cores already; BLAS threads on top only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

# The tests spend their time compiling, and these flags cut that to a fifth. `.ci/run` checks an
# energy with XLA's defaults. An unknown flag is fatal, and newer versions lack the second.
flags = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(scope="session", autouse=True)
def compile_each_program_once(tmp_path_factory, worker_id):
    """Compiling is most of the suite's time, so the processes of one run share a cache."""
    import jax

    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")
    jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
