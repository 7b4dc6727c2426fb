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


def test_arithmetic_and_messages_stay_apart():
    for where in (
        "multiply/kernels",
        "multiply/engine/schedule.py",
        "multiply/engine/halo.py",
        "multiply/storage/pattern.py",
    ):
        assert not [
            name
            for name in imports(where)
            if name.startswith(("mpi4py", "multiply.ranks.team", "multiply.engine.exchange"))
        ]
    for where in ("multiply/engine/exchange.py", "multiply/ranks/team.py", "multiply/storage/routing.py"):
        assert not [
            name for name in imports(where) if name.startswith(("multiply.engine.schedule", "multiply.kernels.r"))
        ]


def test_solvers_use_the_public_interface_only():
    assert all(
        name.count(".") == 1 or name.startswith(("multiply.solvers", "shared.base.errors", "collections"))
        for name in imports("multiply/solvers")
        if "." in name
    )
    for file in (ROOT / "multiply/solvers").glob("*.py"):
        assert not re.search(r"(?<!self)\._[a-z]", file.read_text())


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
