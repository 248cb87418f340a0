"""What the benchmarks share. They use the tests' independent NumPy code as their baseline."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

MISSED: list[str] = []


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return time.perf_counter() - start, result


def report(name: str, value: float, least: float | None = None, most: float | None = None) -> None:
    """Print a figure, with its target if it has one."""
    met = (least is None or value >= least) and (most is None or value <= most)
    limit = "" if most is None else f" (at most {most:g})"
    target = f" (at least {least:g})" if least else limit
    print(f"  {name}: {value:.3g}{target}{'' if met else ' MISSED'}", flush=True)
    if not met:
        MISSED.append(name)


def fresh(code: str, prelude: bool = True, **environment: str) -> tuple[float, float, Any]:
    """Seconds, peak GB and the variable ``result`` of code that runs in a new process.

    The ``prelude`` imports corejax.
    """
    head = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
    head += f"import common, numpy as np{prelude * ', corejax as cj'}\nresult = None\n"
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-c", f"{head}{code}\ncommon.send(result)"],
        env=os.environ | environment,
        check=True,
        stdout=subprocess.PIPE,
    )
    return time.perf_counter() - start, *json.loads(output.stdout.splitlines()[-1])


def send(result: Any) -> None:
    # On Linux, getrusage would count what the parent process had used.
    status = Path("/proc/self/status")
    if status.exists():
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([peak / 1e9, result], default=lambda array: array.tolist()))
