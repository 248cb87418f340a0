import contextlib
import ctypes
import gc
import importlib.metadata
import os
import threading
from pathlib import Path

import hypothesis
import pytest

# The same examples in every run. `--hypothesis-profile=search` tries many more, and new ones.
# There is no deadline, since an example of a new shape compiles.
quiet = {"deadline": None, "database": None, "suppress_health_check": list(hypothesis.HealthCheck)}
hypothesis.settings.register_profile("search", max_examples=500, derandomize=False, **quiet)
hypothesis.settings.register_profile("quick", max_examples=25, derandomize=True, **quiet)
hypothesis.settings.load_profile("quick")

# The test processes fill the cores already; BLAS threads on top only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# They share any GPU too, of which the first would otherwise take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# The tests spend their time compiling, and these flags cut that to a fifth. `.ci/run` checks an
# energy with XLA's defaults. An unknown flag is fatal, and newer versions lack the second.
flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
# A single operation compiles as fast as it is written to the cache.
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# Tracing and compiling allocate small objects without end. This gives glibc huge pages and longer
# free lists. It is read when a process starts, so it reaches the workers, but not `pytest -n0`.
tunables = "hugetlb=1", "tcache_count=4000", f"top_pad={2**26}"
os.environ.setdefault("GLIBC_TUNABLES", ":".join(f"glibc.malloc.{own}" for own in tunables))

# Traced programs are millions of lasting objects, which the collector would search again and again.
gc.set_threshold(200_000, 50, 1000)


def pytest_addoption(parser):
    parser.addoption("--save-figures", action="store_true", help="renew the gallery's plots")


@pytest.fixture(scope="session", autouse=True)
def compile_each_program_once(tmp_path_factory, worker_id):
    """Compiling is most of the suite's time, so the processes of one run share a cache."""
    import corejax as cj
    from corejax._runtime import programs

    # Otherwise what a test compiles would depend on how many came before it.
    programs._OFTEN = 10**9
    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")
    cj.cache_programs()


@pytest.fixture(scope="session", autouse=True)
def store_each_program_once():
    """JAX would hash and store the library's programs too, under names that never come again.

    The tests that start a process of their own keep both caches.
    """
    from jax._src import compilation_cache

    is_used = compilation_cache.is_cache_used

    def is_used_here(backend):
        ours = threading.current_thread().name.startswith("corejax-compile")
        return not ours and is_used(backend)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compilation_cache, "is_cache_used", is_used_here)
        yield


@pytest.fixture(autouse=True)
def room_for_more_programs():
    """The library looks before it compiles, but the tests' own calls of jit do not."""
    from corejax._runtime import compiling

    compiling.make_room(40_000)


@pytest.fixture
def on_the_cpu():
    """For what only a CPU does, on a machine that has a GPU."""
    import jax

    with jax.default_device(jax.devices("cpu")[0]):
        yield


def resident_bytes():
    """On Linux; elsewhere 0."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return 0


@pytest.fixture(scope="session")
def most_bytes():
    """Half of a worker's share. The rest is for the largest test, and for a child process."""
    from corejax._runtime.memory import usable_bytes

    return [usable_bytes(on_host=True) // 2 // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))]


@pytest.fixture(autouse=True)
def room_in_memory(most_bytes):
    """Left alone, the programs of all tests grow to 12 GB in each of two workers."""
    import jax

    if resident_bytes() > most_bytes[0]:
        jax.clear_caches()
        gc.collect()
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
        # Not all of it goes back to the system, and the next tests must not each compile anew.
        most_bytes[0] = max(most_bytes[0], resident_bytes() + 2**30)
