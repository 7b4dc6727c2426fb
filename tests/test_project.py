"""The import rules, the public names, and the examples in the manual."""

import ast
import re
import sys

import pytest
from support import ROOT, finish, start, succeeds

MAY_IMPORT = {
    "shared": set(),
    "balance": {"shared"},
    "multiply": {"shared"},
    "tools": {"shared", "balance", "multiply"},
}
# From the top down. A part imports from itself and from lower lines only.
LAYERS = {
    "multiply": [
        "__main__",
        "commands embed",
        "bands",
        "solvers",
        "primitives",
        "__init__",
        "plan entry_map",
        "matrix",
        "layout operations",
        "spectral",
        "tiles",
        "products",
        "storage",
        "ranks",
        "runtime",
        "codegen",
    ],
    "balance": [
        "__main__ __init__",
        "api summary",
        "record jobs conquest_grid",
        "nodes",
        "annealer",
        "model",
        "workers",
    ],
    "shared": [
        "system run_file style",
        "bundles",
        "formats",
        "blocks",
        "sizes pairs mixes",
        "space",
        "base",
        "__init__",
    ],
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(where):
    path = ROOT / where
    for file in path.rglob("*.py") if path.is_dir() else [path]:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_packages_import_only_what_they_may(package):
    used = {name.split(".")[0] for name in imports(package)}
    assert used & MAY_IMPORT.keys() <= MAY_IMPORT[package] | {package}
    assert "pickle" not in used and ("mpi4py" not in used or package == "multiply")


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    depth = {part: n for n, line in enumerate(LAYERS[package]) for part in line.split()}
    for path in (ROOT / package).iterdir():
        if (path.suffix == ".py" or (path / "__init__.py").exists()) and path.stem != "__init__":
            used = {name.split(".")[1] for name in imports(path) if name.startswith(f"{package}.")}
            used = {part if part in depth else "__init__" for part in used} - {path.stem}
            assert not [part for part in used if depth[part] <= depth[path.stem]], path


def test_mpi_stays_in_one_folder():
    assert not [
        file.name
        for file in (ROOT / "multiply").rglob("*.py")
        if file.parent.name != "ranks" and re.search(r"^(from|import) mpi4py", file.read_text(), re.M)
    ]


def test_numbas_private_parts_stay_in_one_file():
    public = {"numba", "numba.types", "numba.int64"}
    for package in MAY_IMPORT:
        used = {name for name in imports(package) if name.split(".")[0] == "numba"}
        assert not [name for name in used - public if not name.startswith("numba.extending.")]
    files = [file for package in MAY_IMPORT for file in (ROOT / package).rglob("*.py")]
    assert [file.name for file in files if "numba.core" in file.read_text()] == ["numba_internals.py"]


def test_arithmetic_and_messages_stay_apart():
    for where in (*(f"products/planned/{name}.py" for name in ("schedule", "halo", "staging")), "storage/pattern.py"):
        names = imports(f"multiply/{where}")
        assert not [
            name for name in names if name.startswith(("multiply.ranks.team", "multiply.products.planned.exchange"))
        ]
    for where in ("products/planned/exchange.py", "storage/assembly.py"):
        names = imports(f"multiply/{where}")
        assert not [
            name
            for name in names
            if name.startswith(("multiply.products.planned.schedule", "multiply.products.planned.kernels"))
        ]


def test_solvers_know_nothing_of_storage_or_messages():
    used = {name.split(".")[1] for name in imports("multiply/solvers") if name.startswith("multiply.")}
    assert "tiles" in used and not used & {"products", "storage", "ranks", "runtime", "codegen"}


def test_the_solvers_constants_lie_in_one_file_for_each_folder_with_their_reasons():
    for file in (
        file for folder in ("solvers", "spectral", "bands") for file in (ROOT / "multiply" / folder).rglob("*.py")
    ):
        numbers = re.findall(r"^(.*)\n([A-Z_][A-Z_, ]+) = [-(]?\d", file.read_text(), re.M)
        if file.name == "constants.py":
            assert not [names for before, names in numbers if not before], file
        elif file.parent.name != "kernels":
            assert {names for _, names in numbers} <= {"ABSENT", "_ABSENT", "_FAR", "_GOLDEN_RATIOS", "_HALF"}, file


def test_families_of_solvers_do_not_import_each_other():
    families = {path.name for path in (ROOT / "multiply" / "solvers").iterdir() if (path / "__init__.py").exists()}
    for family in families:
        used = {name.split(".")[2] for name in imports(f"multiply/solvers/{family}") if ".solvers." in name}
        assert used & families <= {family}


def test_private_names_are_read_only_in_the_file_that_owns_them():
    for file in (file for package in MAY_IMPORT for file in (ROOT / package).rglob("*.py")):
        tree = list(ast.walk(ast.parse(file.read_text())))
        nodes = [node for node in tree if isinstance(node, ast.Attribute)]
        owned = {node.attr for node in nodes if isinstance(node.ctx, ast.Store) or ast.unparse(node.value) == "self"}
        owned |= {ast.unparse(node.target) for node in tree if isinstance(node, ast.AnnAssign)}  # fields
        read = {node.attr for node in nodes if re.match(r"_[a-z]", node.attr)}
        of_libraries = {"_replace", "_asdict", "_fields", "_exit", "_ArgumentGroup", "_getvalue", "_conv"}
        assert read <= owned | of_libraries or file.name == "numba_internals.py", file


def test_plain_folders_do_not_shadow_the_packages(folder):
    for name in MAY_IMPORT:
        (folder / name).mkdir()
    assert "maximal" in succeeds("tools", "pairs", 8, 4, 12)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run_and_its_links_lead_somewhere(folder, page):
    """Blocks marked sh or python are run in order. Those marked bash need a cluster or the reader's own files."""
    content = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", content):
        assert (page.parent / target).exists(), target
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", content, re.M | re.S)
    (folder / "example.py").write_text("\n".join(code for kind, code in blocks if kind == "python"))
    commands = [["bash", "-ec", code] for kind, code in blocks if kind == "sh"]
    for command in commands + [["mpirun", "-n", 2, sys.executable, "example.py"]] * any(
        kind == "python" for kind, _ in blocks
    ):
        done = finish(start(command))
        assert done.returncode == 0, done.stderr


def test_every_doi_in_the_code_is_in_the_bibliography():
    listed = (ROOT / "docs" / "sources.md").read_text()
    code = "".join(file.read_text() for package in MAY_IMPORT for file in (ROOT / package).rglob("*.py"))
    cited = {doi.rstrip('.,"') for doi in re.findall(r"doi:(\S+)", code)}
    assert len(cited) > 10 and not [doi for doi in cited if f"doi.org/{doi})" not in listed]


@pytest.mark.parametrize("command", ["balance", "multiply", "density", "bands", "dos", "calibrate"])
def test_help_names_only_commands_that_exist(command):
    from _halomul.__main__ import _COMMANDS

    for columns in ("60", "80", "100"):
        named = re.findall(r"halomul\s+([a-z]+)", succeeds("_halomul", command, "--help", env={"COLUMNS": columns}))
        assert named and set(named) <= set(_COMMANDS)
