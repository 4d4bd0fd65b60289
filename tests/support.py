"""Helpers for the tests."""

import contextlib
import io
import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

from jaxsurvey.cli.main import run

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"


def shared(name):
    """A file such as ``data/apipop.csv`` that may not be redistributed; skips the test where it is absent."""
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not part of the project, and ../shared does not hold it")
    return SHARED / name


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def command(*parts):
    """Runs the command line in this process. Strings are split like a shell's; paths are kept whole."""
    arguments = [word for part in parts for word in (shlex.split(part) if isinstance(part, str) else [str(part)])]
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = run(arguments)
    return Outcome(status, out.getvalue(), err.getvalue())


def records(*parts):
    """The JSON records of a command that must succeed."""
    outcome = command(*parts, "--format json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


def refusal(*parts):
    """The message of a command that must stop with status 2 and no result."""
    outcome = command(*parts)
    assert (outcome.status, outcome.out) == (2, ""), outcome
    assert "Traceback" not in outcome.err
    return outcome.err


def reference_cases(name):
    """Yields each case of one command from cli-cases.json as (arguments, expected records, tolerance)."""
    for case in json.loads(shared("reference/cli-cases.json").read_text()):
        words = case["args"].split()
        if words[0] == name:
            yield [shared(f"data/{w}") if w.endswith(".csv") else w for w in words], case["expect"], case["rtol"]


def assert_lowers_for_cuda(function, *arguments):
    """The function compiles to a CUDA module that never calls back to the host. Returns the module's text."""
    exported = jax.export.export(
        jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(jax.tree.structure(arguments), leaves)))),
        platforms=["cuda"],
    )(*jax.tree.leaves(arguments))
    text = re.sub(r"loc\(.*", "", exported.mlir_module())
    assert "callback" not in text
    return text


def assert_portable(function, *arguments, rtol=1e-4, atol=0.0):
    """The function lowers for CUDA, and without x64 gives its float64 results to this tolerance."""
    assert_lowers_for_cuda(function, *arguments)
    double = jax.tree.leaves(jax.jit(function)(*arguments))
    narrow = jax.tree.map(
        lambda a: a if jax.dtypes.issubdtype(getattr(a, "dtype", float), jax.dtypes.prng_key) else np.asarray(a),
        arguments,
    )
    with jax.enable_x64(False):
        single = jax.tree.leaves(jax.jit(function)(*narrow))
    for got, expected in zip(single, double, strict=True):
        assert got.dtype != np.float64
        np.testing.assert_allclose(got, expected, rtol=rtol, atol=atol)
