"""Sphinx's settings. The reference's pages are written afresh from the public names."""

import importlib
from pathlib import Path

import torchspde

project, release = "torchspde", torchspde.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "torchspde"
html_show_copyright = html_show_sphinx = html_copy_source = False
myst_enable_extensions, myst_heading_anchors = ["html_image"], 3
default_role, smartquotes = "literal", False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_preserve_defaults = napoleon_use_ivar = True
python_maximum_signature_line_length = 80

# What the solver asks of an equation's parts. reference/parts.md describes these.
HOOKS = {
    *("bound_to", "step_width", "default_placement", "listed_parts", "needs_grid", "is_local"),
    *("setup_numbers", "widths", "amplitudes", "grid_for", "harmonics", "period", "phases"),
    *("finite_modes", "own_box", "tabulated", "functions", "wavenumbers"),
    *("start", "ratios", "plain", "rates", "table", "pace", "grid_size", "shown", "settle"),
    *("setup_seconds", "learns", "require_modes", "holds_a_value", "most_modes", "length"),
    *("coordinates", "is_scattered", "extents", "by_field", "of_field", "is_fast", "walls"),
    *("is_fast_along", "grids", "grid_sizes", "has_conditions", "with_conditions", "settled"),
    *("divergence", "interpolated", "is_zero", "ratio_and_factor", "entries", "noise_copies"),
    *("differentiates", "correlate", "is_complex", "noise_channels", "mixing"),
    "robin_coefficients",
}
# The first page that takes a name gets it. A page takes the names from these modules.
_PAGES = {
    "Solving and results": ("_solver", "_results", "_runs", "_loading", "_ensembles"),
    "Schemes": ("_schemes", "_operators.state"),
    "Equations": ("_formulas", "_operators", "_bases", "_noise", "spectra", "problems"),
    "Errors and studies": ("_accuracy", "_studies", "_multilevel", "_checks", "theory"),
    "Machine learning": ("ml",),
    "Exceptions": ("",),
}


def _public():
    for suffix in ("", ".spectra", ".problems", ".theory", ".ml"):
        module = importlib.import_module(f"torchspde{suffix}")
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item


def _rank(pair):
    name, item = pair
    return not name.endswith((".solve", ".equation", ".Solution")), isinstance(item, type)


def _write_reference(app):
    pages = {title: [] for title in _PAGES}
    for name, item in sorted(_public(), key=_rank):
        home = item.__module__.removeprefix("torchspde.")
        page = pages[next(title for title, starts in _PAGES.items() if home.startswith(starts))]
        if isinstance(item, type):
            page.append(f".. autoclass:: {name}\n   :members:\n")
        else:
            page.append(f".. autofunction:: {name}\n")
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    for number, (title, entries) in enumerate(pages.items(), 1):
        text = "\n".join([f"{title}\n{'=' * len(title)}\n", *entries])
        (folder / f"{number}-{title.split()[0].lower()}.rst").write_text(text, "utf-8")


def _skip(app, what, name, item, skip, options):
    text = getattr(item, "__doc__", None) or ""
    # A module's own `forward` would inherit PyTorch's text, and a tuple's fields have Python's.
    is_inherited = (name == "forward" and not text) or text.startswith("Alias for field")
    return skip or is_inherited or name in HOOKS


def setup(app):
    app.connect("builder-inited", _write_reference)
    app.connect("autodoc-skip-member", _skip)
