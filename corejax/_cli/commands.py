"""The ``corejax`` command."""

import argparse
import contextlib
import importlib.metadata
import importlib.util
import math
import os
import platform
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import lattices
from .._expansion.scheme import CLUSTERS, Expansion, Series
from .._files.csv_table import save_csv
from .._fits.critical import critical_point
from .._paper.comparison import comparisons, disagreements, solve_ising
from .._paper.figures import write_figures
from .._runtime.cache import cache_programs, quieten_xla
from .._runtime.devices import choose_device, current_device
from .._runtime.memory import available_bytes, format_bytes
from .._runtime.precision import real_dtype
from .._runtime.threads import cpu_cores
from .._scans.scan import scan
from .._solve.choose import DEFAULT_BUDGET
from .._solve.solve import solve
from .._step.scheme import Scheme
from .._thermal.thermal import thermal
from .._version import __version__
from .compare import compare
from .console import one_line, patient_streams, with_negative_numbers
from .families import SOLVABLE, Model, find_hamiltonian, find_model, total_spin
from .report import write_curves, write_plot, write_table


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The exit code is 1 if a result is flagged, and 2 for bad input."""
    arguments = with_negative_numbers(sys.argv[1:] if arguments is None else arguments)
    with patient_streams(), warnings.catch_warnings():
        options = _parser().parse_args(arguments)
        quieten_xla()
        # Without a folder that it can write to, the command is only slower.
        with contextlib.suppress(OSError, RuntimeError):
            chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
            cache_programs(Path(chosen, "corejax") if chosen and "://" not in chosen else None)
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: print(message, file=sys.stderr)
        try:
            return options.run(options)
        except (ValueError, TypeError, MemoryError, OSError, RuntimeError) as error:
            print(f"corejax: error: {one_line(error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("corejax: interrupted", file=sys.stderr)
            return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="corejax", description="The contractor renormalization group.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"corejax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, run: Callable[[argparse.Namespace], int], text: str) -> Any:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    sub = command("solve", _solve, "find a model's phase, energy and gap, with error bars")
    _add_model(sub, "for the energy per site (default: 1e-6 of the couplings)")

    sub = command("thermal", _thermal, "find a model's thermodynamics, with error bars")
    _add_model(sub, "as a share of each number (default: 1e-4)")
    text = "in the unit of the couplings (default: 25, from 0.2 to 5)"
    sub.add_argument("--temperatures", type=float, nargs="+", metavar="T", help=text)
    sub.add_argument("--sites", type=int, help="the most in a cluster (default: by the budget)")
    text = "with --sites, which clusters to sum over (default: connected)"
    sub.add_argument("--clusters", choices=CLUSTERS, help=text)
    text = "also give the mean and the susceptibility of this component of the total spin"
    sub.add_argument("--spin", choices=["x", "y", "z"], help=text)
    sub.add_argument("--out", help="also write OUT.csv and OUT.png")
    sub.add_argument("--no-plot", action="store_true", help="with --out, write the table alone")

    sub = command("scan", _scan, "scan a model over its coupling; write a table and a plot")
    sub.add_argument("--start", type=float, help="the first coupling (default: 0)")
    sub.add_argument("--stop", type=float, help="the last coupling (default: 1; xxz: 2)")
    sub.add_argument("--points", type=int, default=201, help="how many (default: 201)")
    sub.add_argument("--out", help="write OUT.csv and OUT.png (default: the model's name)")
    sub.add_argument("--no-plot", action="store_true", help="write the table alone")
    text = "keep finished points in this folder; the same command resumes from it"
    sub.add_argument("--checkpoint", metavar="FOLDER", help=text)
    sub.add_argument("--quiet", action="store_true", help="show no progress")
    _add_shared_options(sub)

    sub = command("critical", _critical, "find a model's critical coupling and exponents")
    text = "a coupling in each phase (ising: 0.4 0.6, xxz: 0.5 2)"
    sub.add_argument("--bracket", type=float, nargs=2, metavar=("LOW", "HIGH"), help=text)
    _add_shared_options(sub)

    sub = command("reproduce", _reproduce, "compute the paper's tables and figures, and compare")
    text = "the folder for the figures (default: %(default)s)"
    sub.add_argument("--out", default="paper", help=text)
    sub.add_argument("--no-plot", action="store_true", help="compare the numbers alone")

    sub = command("compare", _compare, "run each kind of call on a GPU and on the CPU, and compare")
    sub.add_argument("--device", default="gpu", help="gpu, gpu:1, ... (default: %(default)s)")

    command("info", _info, "show versions, devices and precision")
    return parser


def _add_model(sub: argparse.ArgumentParser, tolerance: str) -> None:
    sub.add_argument("model", help=f"FILE.py:FUNCTION, or one of {', '.join(SOLVABLE)}")
    text = "give an argument of that function"
    sub.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=text)
    text = "pass it this lattice (default: none, for a chain)"
    sub.add_argument("--lattice", choices=[n for n in lattices.__all__ if n.islower()], help=text)
    sub.add_argument("--tolerance", type=float, help=f"the bar wanted {tolerance}")
    text = f"about how many seconds it may take (default: {DEFAULT_BUDGET})"
    sub.add_argument("--budget", type=float, help=text)


def _add_shared_options(sub: argparse.ArgumentParser) -> None:
    text = "ising (the default), xxz, or FILE.py:FUNCTION from a coupling to a Hamiltonian"
    sub.add_argument("model", nargs="?", default="ising", help=text)
    text = "fix an argument of that function; the first one left is varied"
    sub.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=text)
    default = Scheme()
    for name, kind, text in (
        ("block", int, "sites in a block"),
        ("keep", int, "states kept in a block"),
        ("range", int, "blocks in the largest cluster"),
        ("min_overlap", float, "the smallest overlap of a remnant state"),
    ):
        flag, text = "--" + name.replace("_", "-"), text + " (default: %(default)s)"
        sub.add_argument(flag, type=kind, default=getattr(default, name), help=text)
    text = "sum over boxes of up to this many sites, with error bars, in place of a flow"
    sub.add_argument("--sites", type=int, help=text)
    text = "with --sites, which clusters to sum over (default: %(default)s)"
    sub.add_argument("--clusters", choices=CLUSTERS, default="boxes", help=text)
    text = "sum a power series to this order, with error bars, in place of a flow"
    sub.add_argument("--order", type=int, help=text)
    sub.add_argument("--no-regroup", action="store_true", help="leave terms as the paper does")
    sub.add_argument("--precision", choices=["float32", "float64"], help="default: float64")
    sub.add_argument("--device", help="cpu, gpu, gpu:1, ... (default: the GPU if there is one)")
    sub.add_argument("--no-fallback", action="store_true", help="fail if the device is missing")


def _problem(options: argparse.Namespace) -> tuple[Model, Scheme | Expansion | Series, str]:
    model = find_model(options.model, options.set)
    sizes = options.block, options.keep, options.range
    scheme = Scheme(*sizes, regroup=not options.no_regroup, min_overlap=options.min_overlap)
    if (options.sites is not None) + (options.order is not None) + (scheme != Scheme()) > 1:
        raise ValueError(
            "--sites takes no --block, --keep or other option of a flow, and neither does --order. "
            "Give one of the three kinds."
        )
    if options.sites is not None:
        kind = "boxes" if options.clusters == "boxes" else "connected clusters"
        text = f"{model.title}: {kind} of up to {options.sites} sites"
        return model, Expansion(options.sites, clusters=options.clusters), text
    if options.clusters != "boxes":
        raise ValueError("--clusters needs --sites.")
    if options.order is not None:
        return model, Series(options.order), f"{model.title}: series to order {options.order}"
    text = "{}: block {}, keep {}, range {}".format(model.title, *sizes)
    return model, scheme, text + (", not regrouped" if options.no_regroup else "")


def _solve(options: argparse.Namespace) -> int:
    h = find_hamiltonian(options.model, options.set, options.lattice)
    with warnings.catch_warnings():
        # The summary ends with the same words.
        warnings.filterwarnings("ignore", "corejax: ", RuntimeWarning)
        result = solve(h, tolerance=options.tolerance, budget=options.budget)
    print(result.summary)
    return 0 if result.ok else 1


def _thermal(options: argparse.Namespace) -> int:
    h = find_hamiltonian(options.model, options.set, options.lattice)
    if options.clusters and options.sites is None:
        raise ValueError("--clusters needs --sites.")
    clusters, paths = options.clusters or "connected", options.out and _output_paths(options.out)
    with warnings.catch_warnings():
        # The summary ends with the same words.
        warnings.filterwarnings("ignore", "corejax: ", RuntimeWarning)
        result = thermal(
            h,
            options.temperatures or np.geomspace(0.2, 5, 25),
            None if options.sites is None else Expansion(options.sites, clusters=clusters),
            tolerance=options.tolerance,
            budget=options.budget,
            observables=options.spin and {f"S{options.spin}": total_spin(h, options.spin)},
        )
    print(result.summary)
    if paths:
        save_csv(paths[0], result)
        print(f"wrote {paths[0]}")
        if _plotting(options):
            write_curves(paths[1], options.model, result)
            print(f"wrote {paths[1]}")
    return 0 if result.ok.all() else 1


def _scan(options: argparse.Namespace) -> int:
    model, scheme, title = _problem(options)
    start = model.interval[0] if options.start is None else options.start
    stop = model.interval[1] if options.stop is None else options.stop
    if options.points < 1 or not math.isfinite(start + stop):
        raise ValueError("The grid needs --points of 1 or more, and a finite --start and --stop.")
    table, plot = _output_paths(options.out or model.name)
    plotting = _plotting(options)

    grid = np.linspace(start, stop, options.points)
    result = scan(
        model.family,
        grid,
        scheme,
        precision=options.precision,
        device=options.device,
        fallback=not options.no_fallback,
        progress=not options.quiet,
        checkpoint=options.checkpoint,
    )
    exact = model.exact(grid)._asdict() if model.exact else {}
    write_table(table, model.coupling, grid, result, exact)
    print(f"{title}, on the {result.device} in {result.precision}\n{result.message}")
    if exact:
        error = np.abs(np.asarray(result.energy) / exact["energy"] - 1).max()
        print(f"largest relative error of the energy: {error:.1e}")
    print(f"wrote {table}")
    if plotting:
        write_plot(plot, title, model.symbol, grid, result, exact)
        print(f"wrote {plot}")
    return 0 if result.ok.all() else 1


def _plotting(options: argparse.Namespace) -> bool:
    if not options.no_plot and importlib.util.find_spec("matplotlib") is None:
        print("corejax: no plot without matplotlib; install the 'plot' extra.", file=sys.stderr)
        return False
    return not options.no_plot


def _output_paths(out: str) -> tuple[Path, Path]:
    """Checked before the scan, so that no result is lost to a mistyped folder."""
    stem = out.removesuffix(".csv").removesuffix(".png")
    table, plot = Path(stem + ".csv").expanduser(), Path(stem + ".png").expanduser()
    if not os.path.basename(stem) or table.is_dir() or plot.is_dir():
        raise ValueError(f"--out {out} names a folder. Give a file name, as in results/ising.")
    for folder in (Path(os.path.realpath(path)).parent for path in (table, plot)):
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"Cannot write to the folder {folder}. Create it, or change --out.")
    return table, plot


def _critical(options: argparse.Namespace) -> int:
    model, scheme, title = _problem(options)
    bracket = options.bracket or model.bracket
    if bracket is None:
        raise ValueError("Give --bracket LOW HIGH: a value of the coupling in each phase.")
    with jax.default_device(choose_device(options.device, not options.no_fallback)):
        found = critical_point(model.family, bracket, scheme, precision=options.precision)
    print(f"{title}, on the {found.device} in {found.precision}")
    print(f"critical {model.coupling} = {found.value:.7f} +- {found.uncertainty:.1e}")
    if isinstance(scheme, Series):
        print(f"z nu = {found.gap_exponent:.3f} +- {found.gap_exponent_uncertainty:.3f}")
    if not isinstance(scheme, Scheme):
        print(f"{found.flows} sums: {found.message}")
        return 0 if found.ok else 1
    print(f"nu = {found.nu:.3f} +- {found.nu_uncertainty:.3f}")
    print(f"z = {found.z:.3f} +- {found.z_uncertainty:.3f}")
    print(f"{found.flows} flows: {found.message}")
    print("The uncertainties hold within this scheme. Change --range to see its own error.")
    return 0 if found.ok else 1


def _reproduce(options: argparse.Namespace) -> int:
    real_dtype("float64")
    folder, plotting = Path(options.out).expanduser(), _plotting(options)
    if plotting:
        if folder.is_file():
            raise ValueError(f"--out {folder} is a file. Name a folder for the figures.")
        folder.mkdir(parents=True, exist_ok=True)
    ising, agreed = solve_ising(), []
    for title, rows in comparisons(ising):
        print(f"\n{title}\n{'':36}{'paper':>12}{'corejax':>14}{'difference':>12}{'allowed':>9}")
        for row in rows:
            numbers = f"{row.published:>12}{row.ours:14.9f}{row.difference:12.1e}{row.allowed:9.0e}"
            print(f"{row.name:36}{numbers}{'' if row.agrees else '  MISS'}", flush=True)
            agreed.append(row.agrees)
    print("\nStatements that we do not find, and that do not count as misses")
    for subject, theirs, ours in disagreements(ising):
        print(f"{subject}: paper {theirs}; corejax {ours}")
    print(f"\n{sum(agreed)} of {len(agreed)} published numbers are reproduced.")
    if plotting:
        print(f"wrote {len(list(write_figures(folder, ising)))} figures to {folder}")
    return 0 if all(agreed) and ising.result.ok.all() else 1


def _compare(options: argparse.Namespace) -> int:
    return 0 if compare(choose_device(options.device, fallback=False)) else 1


def _info(options: argparse.Namespace) -> int:
    print(f"corejax {__version__}\npython {platform.python_version()}")
    for package in ("jax", "jaxlib", "numpy", "scipy", "optimistix", "matplotlib"):
        try:
            print(package, importlib.metadata.version(package))
        except importlib.metadata.PackageNotFoundError:
            print(package, "is not installed")
    device = current_device()
    memory = available_bytes(device)
    print("devices:", ", ".join(f"{d.platform}:{d.id}" for d in jax.local_devices()))
    print(
        f"default device: {device.platform}, {format_bytes(memory) if memory else 'size unknown'}"
    )
    print(f"cpu cores: {cpu_cores()}\ndefault precision: {real_dtype().name}")
    return 0
