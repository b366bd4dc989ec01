"""exponax, and a jitted JAX loop for equations with noise, in each form that may be fastest.

Their set-up is done once, before any call is timed.
"""

import functools
from collections.abc import Callable

import equinox
import exponax
import jax
import numpy as np

from .field_cases import AC, DIFFUSIVITY, GS, KS, NS, Case
from .peers import jax_numpy

jnp = jax_numpy()

Forms = dict[str, Callable[[], jax.Array]]

_STEPPERS = {
    KS: exponax.stepper.KuramotoSivashinsky,
    NS: exponax.stepper.NavierStokesVorticity,
    AC: exponax.stepper.reaction.AllenCahn,
    GS: exponax.stepper.reaction.GrayScott,
}


def exponax_path(case: Case, checkpoint: bool = False) -> Callable[[jax.Array], jax.Array]:
    """The map from one path's first values to its last, with the steps in Fourier space."""
    options = {"dealiasing_fraction": 1.0} if case.quadrature == "collocation" else {}
    make = equinox.filter_jit(_STEPPERS[case.equation])
    stepper = make(case.axes, case.length, case.points, case.step_size, order=4, **options)

    def step(spectrum: jax.Array, _: None) -> tuple[jax.Array, None]:
        return stepper.step_fourier(spectrum), None

    def solve(values: jax.Array) -> jax.Array:
        body = jax.checkpoint(step, prevent_cse=False) if checkpoint else step
        last, _ = jax.lax.scan(body, exponax.fft(values), length=case.steps)
        return exponax.ifft(last, num_spatial_dims=case.axes, num_points=case.points)

    return solve


def exponax_solvers(case: Case, start: np.ndarray) -> Forms:
    """All paths from `start`, shaped (paths, fields, *points)."""
    one_path = exponax_path(case)
    values = jnp.asarray(start)
    forms = {"one by one": _jitted(functools.partial(jax.lax.map, one_path), values)}
    if case.paths > 1:
        forms["side by side"] = _jitted(jax.vmap(one_path), values)
    return forms


def exponax_gradient(case: Case, start: np.ndarray, checkpoint: bool) -> Callable[[], jax.Array]:
    """The gradient of the last mean square by the first values, shaped (fields, *points)."""
    one_path = exponax_path(case, checkpoint)
    return _jitted(jax.grad(lambda values: (one_path(values) ** 2).mean()), jnp.asarray(start))


def harmonics(case: Case) -> list[np.ndarray]:
    """Those that the JAX loop keeps on each axis, in the order of a real FFT."""
    half = case.modes // 2
    return [np.r_[:half, -half:0]] * (case.axes - 1) + [np.arange(half + 1)]


def rates(case: Case) -> np.ndarray:
    """The eigenvalues of the noisy equation's linear part, at the kept harmonics."""
    return -DIFFUSIVITY * sum((2 * np.pi * k) ** 2 for k in np.ix_(*harmonics(case)))


def jax_loops(case: Case) -> Forms:
    """Exponential Euler for the noisy equation. It gives values shaped (paths, *points)."""
    h = case.step_size
    z = np.minimum(h * rates(case), -1e-30)
    shape = (case.paths, *z.shape)
    decay = np.exp(z)
    drift_weight = h * np.expm1(z) / z
    # The real FFT drops half of the variance where the last harmonic is 0.
    noise_size = case.sigma * np.sqrt(h * np.where(harmonics(case)[-1] == 0, 1, 0.5))

    def step(spectrum: jax.Array, normals: jax.Array) -> tuple[jax.Array, None]:
        u = _to_values(spectrum, case)
        noise = noise_size * jax.lax.complex(normals[0], normals[1])
        return decay * (spectrum + noise) + drift_weight * _to_spectrum(u - u**3, case), None

    def step_with_draw(spectrum: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        return step(spectrum, jax.random.normal(key, (2, *shape)))

    def drawing_in_each_step(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, case.steps)
        return _to_values(jax.lax.scan(step_with_draw, jnp.zeros(shape, complex), keys)[0], case)

    def drawing_once(key: jax.Array) -> jax.Array:
        normals = jax.random.normal(key, (case.steps, 2, *shape))
        return _to_values(jax.lax.scan(step, jnp.zeros(shape, complex), normals)[0], case)

    return {f.__name__: _jitted(f, jax.random.key(0)) for f in (drawing_in_each_step, drawing_once)}


def _jitted(function: Callable[..., jax.Array], argument: jax.Array) -> Callable[[], jax.Array]:
    compiled = jax.jit(function)
    return lambda: compiled(argument).block_until_ready()


def _to_values(spectrum: jax.Array, case: Case) -> jax.Array:
    """Each axis is padded only when its turn comes, so no line of zeros is transformed."""
    for axis in range(1, case.axes):
        positive, negative = jnp.split(spectrum, 2, axis)
        gap = list(spectrum.shape)
        gap[axis] = case.points - case.modes
        padded = jnp.concatenate([positive, jnp.zeros(gap, complex), negative], axis)
        spectrum = jnp.fft.ifft(padded, axis=axis, norm="forward")
    return jnp.fft.irfft(spectrum, case.points, norm="forward")


def _to_spectrum(values: jax.Array, case: Case) -> jax.Array:
    half = case.modes // 2
    spectrum = jnp.fft.rfft(values, norm="forward")[..., : half + 1]
    for axis in range(1, case.axes):
        padded = jnp.fft.fft(spectrum, axis=axis, norm="forward")
        positive, _, negative = jnp.split(padded, [half, case.points - half], axis)
        spectrum = jnp.concatenate([positive, negative], axis)
    return spectrum
