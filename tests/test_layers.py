"""Imports point one way, and every library that the package imports is declared."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]

# Each imports only from those before it. docs/architecture.md says what they do.
LAYERS = [
    *("_lazy", "_transformers", "_trl", "errors", "display", "flags", "hub_names", "cache"),
    *("data", "outputs", "ledger", "models", "scoring", "inference", "targets", "templates", "prompts", "methods"),
    *("verdict", "config", "checks", "training", "publishing", "reinforced", "evaluation", "report", "auditing"),
    *("trainer", "discovery", "unlearning", "experiments", "comparison"),
    *("commands", "cli", "__main__"),
]


def imports():
    """Each source file with the full name of each thing that it imports, inside functions too."""
    for path in sorted((ROOT / "flat_trl").rglob("*.py")):
        file = path.relative_to(ROOT)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(file.parent.parts))
                yield from ((file, f"{module}.{alias.name}") for alias in node.names)


def test_imports_point_one_way():
    backwards = []
    for file, name in imports():
        package, _, rest = name.partition(".")
        own, other = file.with_suffix("").parts[1], rest.partition(".")[0]
        if package != "flat_trl" or own == "__init__" or other == "__version__":
            continue
        if LAYERS.index(other) > LAYERS.index(own):
            backwards.append(f"{file} imports {name}")
    assert not backwards


def test_every_import_is_declared():
    def normal(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [own for name, own in project["optional-dependencies"].items() if name not in ("test", "dev")]
    declared = {normal(requirement) for group in (project["dependencies"], *extras) for requirement in group}
    homes = packages_distributions()
    modules = {name.partition(".")[0] for _, name in imports()} - {"flat_trl", *sys.stdlib_module_names}
    assert not {module for module in modules if declared.isdisjoint(map(normal, homes.get(module, [module])))}
