"""Equations in formulas, from Python."""

import builtins
import os
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._core.errors import InputError
from .._operators.spde import SPDE
from .boundary import DEFAULT_BOUNDARY
from .equation import EquationBuilder
from .keys import KEYS

Formula = str | float
ByField = Formula | Mapping[str, object]


def _plain(value: object) -> object:
    """Tuples, NumPy values and paths as YAML would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist()) if np.iscomplexobj(value) else value.tolist()
    if isinstance(value, builtins.complex):
        return f"{value.real!r} + {value.imag!r}*i"
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def equation(
    *,
    boundary: str | Sequence[object] | Mapping[str, object] = DEFAULT_BOUNDARY,
    length: Formula | Sequence[Formula] = 1.0,
    boundary_values: Sequence[Formula] | None = None,
    fields: str | Sequence[str] = "u",
    parameters: Mapping[str, object] | None = None,
    linear: ByField = "lap",
    drift: ByField | None = None,
    diffusion: ByField | None = None,
    noise: str | Mapping[str, object] | None = None,
    initial: object = 0,
    t_final: Formula = 1.0,
    calculus: str = "ito",
    regularity: Mapping[str, Formula] | None = None,
    domain: object = None,
    complex: bool | None = None,
    correlation: object = None,
    define: Mapping[str, object] | None = None,
    functions: Mapping[str, Callable[..., object]] | None = None,
    bounds: Sequence[Formula | None] | Mapping[str, object] | None = None,
    jumps: Mapping[str, object] | Sequence[Mapping[str, object]] | None = None,
) -> SPDE:
    """The equation du = (linear + drift) dt + diffusion dW, from the keys of a YAML problem.

    In a system, `linear`, `drift`, `diffusion`, `noise` and `initial` may map each field to its
    own value. A field that a mapping leaves out gets 0.

    Args:
        boundary: "dirichlet", "neumann", "periodic", `{"value": g}`, `{"slope": g}`, `{"flux": g}`
            or `{"robin": [a, b, g]}`, where g is a formula in t and x. Mappings nest these by
            field, by axis, and by "left" and "right". A list has one for each axis.
        length: The domain's length from 0, or a list with one for each axis.
        boundary_values: The values (left, right) at Dirichlet walls, in 1D.
        fields: The name of the unknown, or a list of names for a system.
        parameters: Names for numbers, for formulas in earlier parameters, for tensors and for
            tables. An `nn.Parameter` joins `problem.parameters()`. A tensor shaped (paths, 1) is
            one value for each path. A `Table`, `{"file": ...}` or `{"x": ..., "values": ...}` is
            a coefficient that depends on x. `{"t": ..., "values": ...}` is a series in time, and
            `{"random": spectrum}` a random medium for each path.
        linear: The stiff part, which is integrated exactly: "0.1*lap - 1", "-dx(dx(dx(u)))",
            `{"u": "v", "v": "lap(u)"}`, or in 1D "dx((1 + x)*dx(u)) - x^2*u".
        drift: A formula in t, x, the fields and their derivatives, such as "u - u^3".
            Derivatives nest freely, as in "dx(u*dx(u^3 - lap(u)))".
        diffusion: The factor of the noise, a formula in t, x and the fields. It is 1 by default.
            With a derivative it has the noise written out: "dx(u*dW)" or "dx(u)*dW".
        noise: "white", "scalar", `{"spectrum": name, ...}` or `{"eigenvalues": "j^-2"}`, whose
            formula may use the wavenumber k in place of j. None gives a deterministic equation.
        initial: A formula in x, `{"file": ...}`, `{"x": ..., "values": ...}`,
            `{"coefficients": ...}`, `{"random": spectrum}`, or any initial value of an `SPDE`.
            Each field may have its own: `{"u": {"random": spectrum}, "v": "sin(x)"}`.
        t_final: The time at which the solution ends.
        calculus: "ito" or "stratonovich".
        regularity: The arguments of a `Regularity`, for convergence studies.
        domain: In place of `length`: (start, end), such a pair for each axis, `{"sphere": 1}`,
            `{"mesh": "disc"}`, `{"mesh": "l_shape"}`, `{"file": ...}`, a `Mesh` or an `Eigenbasis`.
        complex: True makes the fields complex, and `i` the imaginary unit.
        correlation: A matrix of that between the fields' noises.
        define: Names for formulas, which may read the fields and each other. In place of one,
            `{"invlap": source, "boundary": ...}` is a potential with walls of its own.
        functions: Names for Python functions or modules, which formulas call on grid values. A
            module's parameters join `problem.parameters()`.
        bounds: The least and the greatest value of the field, such as `[0, None]` or `[-1, 1]`.
            A system may map each field to its own.
        jumps: `{"rate": 3, "size": "-u*uniform/2"}` adds `size` at each event of a Poisson clock.
            It may read `normal`, `uniform` and a uniform point `x0`, `y0`, `z0`, which are drawn
            for that event. A list gives several independent clocks.

    Returns:
        The problem, to be passed to `solve`.

    Raises:
        InputError: If an argument is not valid. For a formula, the message marks the place.
    """
    given = locals()
    content = {key: _plain(given[key]) for key in KEYS}
    if isinstance(initial, np.ndarray) and initial.ndim:
        content["initial"] = initial
    try:
        return EquationBuilder(content).build()
    except InputError as error:
        # In a config these keys sit under `problem`, and here they are the arguments themselves.
        raise InputError(re.sub(rf"\bproblem\.(?={'|'.join(KEYS)})", "", str(error))) from None
