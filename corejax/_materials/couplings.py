"""From a coupling on one bond or site to all its images. Its numbers may be traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._runtime.programs import is_staged
from .._runtime.status import is_traced
from .._runtime.values import on_values
from .arrangement import Pattern
from .bonds import EPSILON, Orbit, allowed_by, cleaned, form_of
from .units import require_plain, whole

_FORBIDDEN = 1e-3
"""The share of a tensor's anisotropic part that is dropped as rounding, as of 1.732 for √3."""
_ENTRIES = np.eye(9).reshape(9, 3, 3)
FORMS: dict[str, dict[Any, np.ndarray]] = {
    "exchange": {(): np.eye(3)[None], (3,): _ENTRIES[::4], (3, 3): _ENTRIES},
    "dm": {(3,): EPSILON},
    "anisotropy": {(): _ENTRIES[8:], (3,): _ENTRIES[::4], (3, 3): _ENTRIES},
}
"""For each shape in which a coupling may be given, the tensor that each of its numbers scales."""
FORMS["g"] = FORMS["exchange"]


class Coupling(NamedTuple):
    """The sum of some fixed tensors on each link of an orbit, each times a number."""

    orbit: Orbit
    parts: list[tuple[Any, np.ndarray]]
    """Each number, with the (links, 3, 3) that it scales."""
    is_scalar: bool
    """Whether it was written as a multiple of the unit tensor."""
    spoiler: Any
    """Inside ``jit``, NaN if it is forbidden; else 0."""

    @property
    def pattern(self) -> Pattern:
        pairs = zip(self.orbit.links, self.orbit.maps, strict=True)
        return {link: np.eye(3) if self.is_scalar else own for link, own in pairs}


def coupling_of(kind: str, name: str, value: Any, orbit: Orbit) -> Coupling:
    """Traced entries of a list stay themselves, so that the solvers see which are equal or zero."""
    title, forms = f"{kind} of {name}", FORMS[kind]
    require_plain(value, f"The {title}")
    numbers, shape = _entries(value) if is_traced(value) else _entries(whole(value, f"The {title}"))
    if shape not in forms or any(map(jnp.iscomplexobj, numbers)):
        words = ("a number", "three Cartesian components", "a 3 × 3 tensor")
        raise ValueError(f"The {title} must be real: {' or '.join(words[len(x)] for x in forms)}.")
    units = forms[shape]
    spoiler: Any = 0
    is_scalar = units is FORMS["exchange"][()]

    def is_forbidden(numbers: Any) -> Any:
        xp = jnp if is_traced(numbers) else np
        tensor = xp.tensordot(xp.asarray(numbers), units, 1)
        rest = xp.abs(tensor - xp.tensordot(orbit.projector, tensor)).max()
        size = xp.abs(tensor - xp.trace(tensor) / 3 * np.eye(3)).max()
        return rest > _FORBIDDEN * size + 100 * xp.finfo(rest.dtype).eps * xp.abs(tensor).max()

    def require_allowed(numbers: Any) -> None:
        if is_forbidden(numbers):
            raise ValueError(f"Symmetry forbids that {title}. {_advice(kind, orbit)}")

    if is_traced(numbers) and is_staged() and not is_scalar:
        spoiler = jnp.where(is_forbidden(numbers), np.nan, 0)
    elif not is_scalar:
        on_values(require_allowed, [x if is_traced(x) else np.float64(x) for x in numbers])

    # The known numbers make one tensor, and so do those that are one traced number.
    size = max((abs(x) for x in numbers if not is_traced(x)), default=0) or 1.0
    parts: dict[int, Any] = {}
    for x, unit in zip(numbers, units, strict=True):
        key, number, own = (id(x), x, unit) if is_traced(x) else (0, size, x / size * unit)
        parts[key] = number, own + parts.get(key, (0, 0))[1]
    pairs = [(x, cleaned(np.tensordot(orbit.maps, own))) for x, own in parts.values()]
    return Coupling(orbit, [pair for pair in pairs if pair[1].any()], is_scalar, spoiler)


def _entries(value: Any) -> tuple[list[Any], tuple[int, ...] | None]:
    """And their shape; None if the rows differ."""
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return [value if is_traced(value) else float(value)], ()
    rows = [_entries(row) for row in value]
    shapes = {shape for _, shape in rows}
    inner = shapes.pop() if len(shapes) == 1 else None
    return [x for row, _ in rows for x in row], None if inner is None else (len(rows), *inner)


def _advice(kind: str, orbit: Orbit) -> str:
    tensor, vector = form_of(allowed_by(orbit.projector))
    if kind in ("g", "anisotropy"):
        return f"On the site as it is listed, it allows {tensor}."
    if kind == "dm" and vector == "(0, 0, 0)":
        return "That bond allows no Dzyaloshinskii-Moriya vector."
    return f"That bond allows the exchange {tensor} and the dm {vector}, in Cartesian axes."
