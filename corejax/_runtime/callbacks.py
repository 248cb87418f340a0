"""Python functions of the numbers themselves, under any trace."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from .programs import is_staged
from .values import on_values


def on_host(function: Callable[[Any], Any], like: Any, argument: Any) -> Any:
    """It has no derivative. Its result must have the shapes and the types of ``like``."""
    if is_staged():
        return jax.pure_callback(
            function, like, lax.stop_gradient(argument), vmap_method="sequential"
        )
    return on_values(function, argument)
