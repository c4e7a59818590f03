"""The direction of imports, the public names and signatures, and what `import jaxot` does."""

import ast
import dataclasses
import inspect
import io
import itertools
import json
import operator
import re
import subprocess
import sys
import tokenize
import types
import typing
from pathlib import Path

import pytest

import jaxot

PACKAGE = Path(jaxot.__file__).parent
API = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
LAYERS = ["core", "status", "costs", "spatial", "engine", "balancing", "matching", "transport"]
LAYERS += ["registration", "io", "plot", "cli"]
SOLVERS = [layer for layer in LAYERS[: LAYERS.index("io")] if layer != "status"]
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
    "Doubts",
    "Status",
    "SolveError",
    "SolveWarning",
    "Transform",
    "io.FileError",
    "io.FileWarning",
}
# Pytrees of any shape, and keywords that are passed on.
ANY_PYTREE = {"fit_map(params)", "Points(constants)", "divergence(options)"}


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


def test_the_package_imports_only_what_it_depends_on():
    """Newer JAX does not bring SciPy."""
    imported = {name.partition(".")[0] for layer in LAYERS for _, name in imports_of(layer)}
    required = {"chex", "jax", "jaxlib", "jaxot", "numpy", "optax"}
    assert imported - sys.stdlib_module_names - OPTIONAL == required


def test_every_module_is_in_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_up_the_layers(layer):
    allowed = tuple(f"jaxot.{name}." for name in LAYERS[: LAYERS.index(layer) + 1])
    ours = [(file, name) for file, name in imports_of(layer) if name.split(".")[0] == "jaxot"]
    assert [(file, name) for file, name in ours if not f"{name}.".startswith(allowed)] == []


@pytest.mark.parametrize("layer", SOLVERS)
def test_solvers_import_no_other_solver(layer):
    packages = {name.split(".")[0] for _, name in imports_of(layer)}
    assert "jax" in packages
    assert packages - sys.stdlib_module_names <= {"chex", "jax", "jaxot", "numpy", "optax"}


def sources_of(layer):
    return {path.name: path.read_text("utf-8") for path in PACKAGE.glob(f"{layer}/**/*.py")}


def holds_a_number(node):
    """Whether an expression is a number, or has one in its arithmetic, tables or arguments."""
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    is_code_or_index = isinstance(node, ast.Lambda | ast.Subscript)
    return not is_code_or_index and any(map(holds_a_number, ast.iter_child_nodes(node)))


def unexplained_constants(source):
    """The module's numeric constants that have no comment on or above them, and no docstring."""
    lines, body = ["", *source.splitlines()], ast.parse(source).body
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    comments = {token.start[0] for token in tokens if token.type == tokenize.COMMENT}
    for node, after in itertools.zip_longest(body, body[1:]):
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value and holds_a_number(node):
            is_beside = comments.intersection(range(node.lineno, node.end_lineno + 1))
            is_below = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
            if not (is_beside or is_below or lines[node.lineno - 1].startswith("#")):
                yield lines[node.lineno]


def test_the_search_for_unexplained_constants():
    source = 'A = 1  # Why.\nB = -2.0\n# Why.\nC = 3\nD = {"#": 2**4}\nE = 5\n"""Why."""\nF = "6"'
    assert list(unexplained_constants(source)) == ["B = -2.0", 'D = {"#": 2**4}']


@pytest.mark.parametrize("layer", SOLVERS)
def test_every_constant_says_what_it_is_for(layer):
    sources = sources_of(layer).items()
    assert [f"{name}: {line}" for name, s in sources for line in unexplained_constants(s)] == []


@pytest.mark.parametrize("layer", SOLVERS)
def test_options_travel_without_introspection(layer):
    pattern = re.compile(r"\blocals\(\)|inspect\.signature|from inspect import .*signature")
    assert [name for name, source in sources_of(layer).items() if pattern.search(source)] == []


def test_no_public_argument_is_of_any_type():
    functions = {name: operator.attrgetter(name)(jaxot) for name in SIGNATURES}
    for name in {*SIGNATURES, *ATTRIBUTES}:
        if inspect.isclass(kind := operator.attrgetter(name)(jaxot)):
            methods = inspect.getmembers(kind, inspect.isfunction)
            functions |= {f"{name}.{k}": v for k, v in methods if k[0] != "_" or k == "__call__"}
    untyped = {
        f"{name}({parameter.name})"
        for name, function in functions.items()
        for parameter in inspect.signature(function).parameters.values()
        if {parameter.annotation, *alternatives(parameter.annotation)} & {typing.Any, "Any"}
    }
    assert untyped - ANY_PYTREE == set()


def alternatives(annotation):
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else ()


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
