import ast
import subprocess
import sys
from pathlib import Path

import eegwidgets

PACKAGE = Path(eegwidgets.__file__).parent
LAYERS = [
    "core",
    "recordings",
    "heads",
    "methods",
    "simulations",
    "studies",
    "plots",
    "explorers",
    "reports",
    "cli",
]


def imports(file):
    """Each imported module, and whether it is imported as the file loads."""
    tree = ast.parse(file.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from ((f"{node.module}.{name.name}", node in tree.body) for name in node.names)
        elif isinstance(node, ast.Import):
            yield from ((name.name, node in tree.body) for name in node.names)


def test_each_part_imports_only_from_those_before_it():
    breaches = set()
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module, at_once in imports(file):
            top, other, *_ = [*module.split("."), ""]
            if top == "eegwidgets" and other in LAYERS and LAYERS.index(other) > LAYERS.index(part):
                breaches.add((file.relative_to(PACKAGE).as_posix(), other, at_once))
    assert breaches == {("explorers/base.py", "reports", False)}  # The report button.


def loaded_by(code):
    script = f"import sys, eegwidgets as ew\n{code}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_importing_the_package_loads_no_library():
    assert not loaded_by("") & {"numpy", "mne", "xarray", "numba", "panel"}


def test_methods_load_neither_panel_nor_bokeh():
    numerics = [name for name in eegwidgets.__all__ if not name.endswith("Explorer")]
    code = f"[getattr(ew, name) for name in {sorted(set(numerics) - {'plot', 'report'})}]\n"
    code += "ew.ica(ew.simulate('ica', seconds=5).data, 3)"
    assert not loaded_by(code) & {"panel", "bokeh", "holoviews"}
