"""A fingerprint changes with all that a function reaches, and with nothing else."""

import importlib
import sys
import textwrap

import pytest
import torch
from helpers import equation
from torch import nn

import torchspde as ts
from torchspde._storage.fingerprint import fingerprint


def digest(thing):
    found = fingerprint({"f": thing})
    assert not found.unseen
    return found.digest


SCALE = 1.0


def helper(u):
    return SCALE * u


def test_any_edit_changes_the_fingerprint(monkeypatch):
    tensor, network = torch.ones(2), nn.Sequential(nn.Linear(1, 1), nn.LeakyReLU(0.1))

    class Late:
        start = 0.9

        def __call__(self, t, x, u, power=2):
            return helper(u) ** power * (t > self.start) * tensor[0] + network(u[..., None])[..., 0]

    problem = equation(drift=ts.PointwiseDrift(Late()))
    edits = [
        lambda: monkeypatch.setitem(globals(), "SCALE", 2.0),
        lambda: monkeypatch.setitem(globals(), "helper", lambda u: SCALE / u),
        lambda: tensor.mul_(2),
        lambda: network[0].bias.data.add_(1e-6),
        lambda: setattr(network[1], "negative_slope", 0.2),
        lambda: setattr(Late, "start", 0.8),
        lambda: setattr(Late.__call__, "__defaults__", (3,)),
        lambda: problem.linear.diffusivity.mul_(2),
        lambda: setattr(problem, "t_final", 2.0),
    ]
    seen = [digest(problem)]
    for edit in edits:
        assert digest(problem) == seen[-1]
        edit()
        seen.append(digest(problem))
    assert len(set(seen)) == len(seen)


HEAD = """\
import collections, dataclasses, enum, functools, logging, math, os, pathlib, random, re, threading
import time, types, typing
import numpy as np, scipy.interpolate, scipy.special, torch
import torchspde as ts
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Fingerprint `f` of a fresh module. Each @ in it, and in the package beside it, is `value`."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own").mkdir()

    def forget():
        for name in [name for name in sys.modules if name.split(".")[0] == "own"]:
            del sys.modules[name]

    def fingerprinted(source, value="1", unused="0"):
        forget()
        (tmp_path / "own" / "__init__.py").write_text("")
        (tmp_path / "own" / "constants.py").write_text(f"NU = {value}\nUNUSED = {unused}")
        (tmp_path / "table.txt").write_text(value)
        (tmp_path / "own" / "main.py").write_text(
            HEAD + textwrap.dedent(source).replace("#V", value)
        )
        importlib.invalidate_caches()
        return fingerprint({"f": importlib.import_module("own.main").f})

    yield fingerprinted
    forget()


REACHED = [
    "from own import constants\ndef f(u): return constants.NU * u",
    "import own.constants\ndef f(u): return [own.constants.NU * v for v in u]",
    "def f(u):\n import own.constants\n return own.constants.NU",
    "def f(u):\n import own.constants as c\n return (lambda: c.NU)()",
    "def f(u):\n from .constants import NU\n return NU",
    "from own import constants\ndef f(u): return getattr(constants, 'NU')",
    "from own import constants\ndef f(u, c=constants): return c.NU",
    "@dataclasses.dataclass\nclass P:\n a: int\n b: list = dataclasses.field(default_factory=list)"
    "\np = P(#V)\ndef f(u): return p.a",
    "@dataclasses.dataclass(slots=True, frozen=True)\nclass P:\n a: float\nf = P(#V)",
    "@dataclasses.dataclass(slots=True)\nclass P:\n a: float = #V\ndef f(u): return P().a",
    "class P(enum.Enum):\n A = #V\ndef f(u): return P.A.value",
    "class P(enum.IntEnum):\n A = 1\n B = 2\nf = P(#V)",
    "class P(typing.NamedTuple):\n a: int\n def g(self): return #V\nf = P(0)",
    "class P(dict):\n pass\nf = P(a=#V)",
    "class B:\n @property\n def a(self): return #V\nclass P(B): pass\nf = P()",
    "class P:\n @functools.cached_property\n def a(self): return #V\nf = P()",
    "class P(ts.CDFM):\n def __init__(self):\n  super().__init__()\n  self._a = #V\nf = P()",
    "f = pathlib.Path('a#V')",
    "f = types.SimpleNamespace(a=collections.deque([#V]), b=re.compile('a'), c=logging.root)",
    "f = collections.defaultdict(lambda: #V)",
    "@functools.lru_cache\ndef f(u): return #V",
    "@torch.no_grad()\ndef f(u): return #V",
    "f = np.vectorize(lambda u: #V)",
    "f = functools.partial(torch.pow, exponent=#V)",
    "f = scipy.interpolate.CubicSpline([0, 1, 2], [0, #V, 0])",
    "f = scipy.interpolate.interp1d([0, 1], [0, #V])",
    "def f(u): return scipy.special.jv(#V, u) + np.sum(u) + math.pi",
    "load = #V\ndef f(u, input=0): return load * u",
    "f = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.ELU(#V)).eval()",
    "def f(u): return u in {'a', 'b', #V}",
]


def require_known_libraries():
    if sys.version_info < (3, 11):
        pytest.skip("Python 3.10 does not know which distribution SciPy's modules belong to")


@pytest.mark.parametrize("source", REACHED)
def test_what_is_reached_counts(load, source):
    if "scipy.interpolate" in source:
        require_known_libraries()
    first, same, edited = load(source), load("# A comment.\n\n" + source), load(source, "2")
    assert first.digest == same.digest != edited.digest
    assert not first.unseen


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("lock = threading.Lock()\ndef f(u): return lock, #V", "lock (a lock)"),
        ("def f(u): return os.environ['A'], #V", "os.environ"),
        ("from time import time as now\ndef f(u): return now(), #V", "now"),
        ("def f(u): return open('a').read(), #V", "open"),
        ("def f(u): return torch.randn_like(u), #V", "torch.randn_like"),
        ("def f(u): return np.random.uniform(), #V", "np.random.uniform"),
        ("def f(u): return random.gauss(0, #V)", "random.gauss"),
        ("rng = np.random.default_rng()\ndef f(u): return rng.normal(#V)", "rng"),
        ("def f(u): return u.normal_(#V)", "normal_"),
        ("f = torch.nn.Dropout(#V / 4)", "f"),
        ("def f(u): return np.loadtxt('table.txt')", "np.loadtxt"),
        ("path = pathlib.Path('table.txt')\ndef f(u): return path.read_text()", "read_text"),
    ],
)
def test_what_cannot_be_seen_is_named_and_the_rest_counts(load, source, name):
    first, same, edited = load(source), load(source), load(source, "2")
    assert first.digest == same.digest != edited.digest
    assert name in first.unseen


def test_layout_docstrings_locals_and_unused_constants_do_not_count(load):
    plain = "from own import constants\ndef f(u):\n a = u * constants.NU\n return a if u else 2"
    spread = """
        from own import constants
        def f(u: float) -> float:
            'A docstring.'
            pass
            scaled = (
                u
                * constants.NU
            )
            return scaled if u else 2
    """
    assert load(plain).digest == load(spread, unused="5").digest


def test_the_order_of_named_arguments_counts():
    assert digest(lambda t, x, u: u) != digest(lambda u, x, t: t)


def test_other_libraries_count_by_version(load):
    import scipy

    require_known_libraries()
    parts = load("def f(u): return scipy.interpolate.CubicSpline").parts
    assert parts["scipy.interpolate.CubicSpline"] == f"CubicSpline of scipy {scipy.__version__}"


def test_what_the_library_adds_in_private_does_not_count():
    problem = equation(linear=ts.Laplacian(), noise=[ts.ScalarWiener()])
    before = digest(problem)
    problem._plan, problem.drift._form, problem.diffusion.option = object(), 3, None
    problem.eval()
    problem.linear.register_buffer("_table", torch.ones(2))
    assert digest(problem) == before
