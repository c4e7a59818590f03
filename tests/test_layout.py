"""The direction of imports, the public names and signatures, and what `import jaxot` does."""

import ast
import dataclasses
import inspect
import json
import operator
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxot

PACKAGE = Path(jaxot.__file__).parent
API = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
LAYERS = ["core", "status", "costs", "spatial", "engine", "balancing", "matching", "transport"]
LAYERS += ["registration", "io", "plot", "cli"]
OPTIONAL = {"matplotlib", "pypcd4", "tqdm"}
PEERS = {"lap", "open3d", "ot", "ott", "pycpd", "trimesh"}

SIGNATURES = dict(
    re.findall(
        r"^([\w.]+)(\(.*?\))$",
        "".join(re.findall(r"^```text\n(.*?)^```", API, re.MULTILINE | re.DOTALL)),
        re.MULTILINE | re.DOTALL,
    )
)
ATTRIBUTES = dict(re.findall(r"^\| `([A-Z]\w+)` \|.*\| (.*) \|$", API, re.MULTILINE))
OTHER_NAMES = {
    "Status",
    "SolveError",
    "SolveWarning",
    "Transform",
    "io.FileError",
    "io.FileWarning",
}


def imports_of(layer):
    """Every name that a layer's files import, at the top or late, with the file."""
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


def test_every_module_is_in_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_up_the_layers(layer):
    allowed = tuple(f"jaxot.{name}." for name in LAYERS[: LAYERS.index(layer) + 1])
    ours = [(file, name) for file, name in imports_of(layer) if name.split(".")[0] == "jaxot"]
    assert [(file, name) for file, name in ours if not f"{name}.".startswith(allowed)] == []


@pytest.mark.parametrize("layer", sorted({*LAYERS[: LAYERS.index("io")]} - {"status"}))
def test_solvers_import_no_other_solver(layer):
    packages = {name.split(".")[0] for _, name in imports_of(layer)}
    assert "jax" in packages
    assert packages - sys.stdlib_module_names <= {"chex", "jax", "jaxot", "numpy", "optax"}


def test_the_public_names_are_those_of_the_manual():
    public = set(jaxot.__all__)
    for module in ("io", "plot"):
        public |= {f"{module}.{name}" for name in getattr(jaxot, module).__all__}
    assert public == {*SIGNATURES, *ATTRIBUTES, *OTHER_NAMES}
    assert all(operator.attrgetter(name)(jaxot) and f"`{name}`" in API for name in OTHER_NAMES)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_is_that_of_the_manual(name):
    def parameters(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    documented = eval(f"lambda {SIGNATURES[name][1:-1]}: None".replace("\n", ""), dict(vars(jaxot)))
    assert parameters(operator.attrgetter(name)(jaxot)) == parameters(documented)


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_type_has_the_attributes_of_the_manual(name):
    kind = getattr(jaxot, name)
    names = {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
    documented = set(re.findall(r"`(\w+)", ATTRIBUTES[name]))
    if not issubclass(kind, jaxot.Transform):
        documented |= {"status", "converged", "steps", "check"}
    assert {name for name in names if not name.startswith("_")} == documented


def test_importing_loads_nothing_optional_and_leaves_jax_alone(user_environment):
    script = """
import json, sys, jax
before = dict(jax.config.values)
import jaxot, jaxot.io, jaxot.plot
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(json.dumps([sorted(sys.modules), changed]))
jax.numpy.zeros(1)
"""
    # No backend has this name, so the script fails at the first line that starts one.
    environment = user_environment | {"JAX_PLATFORMS": "absent"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.stdout, done.stderr
    modules, changed = json.loads(done.stdout)
    assert set(modules) & (OPTIONAL | PEERS) == set()
    assert changed == []
    assert done.returncode != 0 and "absent" in done.stderr
