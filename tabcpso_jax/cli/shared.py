"""What the commands have in common: exit statuses, the search's flags and the compile cache."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import os
from typing import Any

import jax

from ..files import cache_folder
from ..run.options import read_method

SOLVED, NOT_FEASIBLE, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def count(text: str) -> int:
    """A whole number, which may be written 1e5 or 100_000."""
    with contextlib.suppress(ValueError):
        return int(text)
    with contextlib.suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def add_search_flags(parser: argparse.ArgumentParser, budget: str) -> None:
    """The flags that `solve` and `bench` share."""
    parser.add_argument("--method", default="hybrid", help="hybrid (the default) or paper")
    parser.add_argument("--particles", type=count, metavar="N", help="points in a generation (100)")
    parser.add_argument("--runs", type=count, metavar="N", help="independent runs (30)")
    parser.add_argument("--seed", type=count, metavar="N", help="run i uses this seed plus i (0)")
    parser.add_argument("--max-evals", type=count, metavar="N", help=f"evaluations for each run ({budget})")
    parser.add_argument("--dtype", help="float64 (the default, except on a TPU) or float32")
    parser.add_argument("--devices", metavar="KIND", help="cpu, gpu or tpu (JAX's default kind)")
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar (at a terminal)")
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")


def search_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `minimize` that the flags have set."""
    names = ("runs", "seed", "max_evals", "dtype", "progress", "target", "max_time", "checkpoint")
    options = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    options["method"] = read_method(arguments.method)
    if arguments.particles is not None:
        options["method"] = dataclasses.replace(options["method"], particles=arguments.particles)
    if arguments.devices is not None:
        try:
            options["devices"] = jax.devices(arguments.devices)
        except RuntimeError:
            raise ValueError(
                f"--devices is {arguments.devices!r}, but JAX has no such device here. It has {jax.default_backend()}."
            ) from None
    return options


def use_compile_cache() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up, so that a second start is quick."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = cache_folder() / "compiled"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
