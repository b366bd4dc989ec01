import pytest
import torch
from helpers import PAPER_PROBLEMS, SCHEMES, equation

import torchspde as ts

RICH = {
    "basis": ts.Box(ts.Periodic(), ts.Neumann()),
    "fields": 2,
    "drift": [ts.PointwiseDrift(lambda u: -(u**2) / 9, outer="dx"), ts.AffineDrift(1.0, -1.0)],
    "diffusion": ts.PointwiseDiffusion(torch.cos),
    "noise": ts.QWiener(ts.spectra.Matern(0.3)),
    "initial": ts.GaussianField(ts.spectra.Gaussian(0.2)),
    "calculus": "stratonovich",
}
PROBLEMS = {name: getattr(ts.problems, name) for name in PAPER_PROBLEMS}
PROBLEMS["system"] = lambda: equation(**RICH)
PROBLEMS["general"] = lambda: equation(
    diffusion=ts.GeneralDiffusion(lambda y, i, j: y[..., None] / (i + j))
)
CASES = [
    (name, scheme)
    for name, make in PROBLEMS.items()
    for scheme in [*SCHEMES, ts.Milstein(derivative="tensor")]
    if make().diffusion.pointwise or not scheme.needs_pointwise
]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize(("name", "scheme"), CASES, ids=str)
def test_meta(name, scheme):
    """A tensor made on the CPU, or a look at a value inside the loop, fails here."""
    solution = ts.solve(
        PROBLEMS[name](), scheme, modes=4, steps=2, paths=2, device="meta", dtype="float32"
    )
    for tensor in (solution.times, solution.coefficients, solution.values()):
        assert (tensor.device.type, tensor.dtype) == ("meta", torch.float32)


@pytest.mark.parametrize("name", PROBLEMS)
def test_to_moves_a_whole_problem(name):
    problem = PROBLEMS[name]().to("meta")
    assert ts.solve(problem, ts.CDFM(), modes=4, steps=2).coefficients.is_meta
    with pytest.raises(ts.InputError, match="on meta"):
        ts.solve(problem, ts.CDFM(), modes=4, steps=2, device="cpu")


def test_meta_noise_and_fft():
    assert ts.BrownianPath(0).increments(paths=2, noise_modes=3, steps=48, device="meta").is_meta
    assert ts.solve(equation(), ts.DFMM(), modes=800, steps=1, device="meta").coefficients.is_meta


@pytest.mark.few_steps
def test_solve_follows_the_problem_and_leaves_it_alone():
    network = torch.nn.Linear(4, 4)
    problem = equation(drift=ts.GeneralDrift(network))
    assert ts.solve(problem, ts.RKS(), modes=4, steps=2).coefficients.dtype == torch.float64
    assert network.weight.dtype == torch.float32
    assert (
        ts.solve(problem.to(torch.float32), ts.RKS(), modes=4, steps=2).coefficients.dtype
        == torch.float32
    )


@needs_gpu
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(("name", "scheme"), CASES, ids=str)
def test_cuda_equals_cpu(name, scheme, compile):
    options = {"modes": 6, "steps": 16, "paths": 5}
    on_cpu = ts.solve(PROBLEMS[name]().cpu(), scheme, compile=False, **options).coefficients
    on_gpu = ts.solve(PROBLEMS[name]().cuda(), scheme, compile=compile, **options).coefficients
    assert on_gpu.is_cuda
    torch.testing.assert_close(on_gpu.cpu(), on_cpu, rtol=0, atol=1e-11)


@needs_gpu
@pytest.mark.parametrize("compile", [False, True])
def test_cuda_noise_equals_cpu(compile):
    sizes, path = {"paths": 40, "noise_modes": 9, "steps": 96}, ts.BrownianPath(3)
    on_gpu = path.increments(device="cuda", compile=compile, **sizes)
    torch.testing.assert_close(on_gpu.cpu(), path.increments(**sizes), rtol=0, atol=1e-14)


def test_apples_gpu_is_refused_with_the_reason():
    with pytest.raises(ts.InputError, match="device=mps cannot be used.*float64.*device=cpu"):
        ts.solve(ts.equation(), ts.DFMM(), modes=2, steps=1, dtype="float32", device="mps")
