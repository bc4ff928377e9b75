"""Imports run one way, and the source stays plain."""

import ast

import pytest

from tests.conftest import ROOT

# Each part of the library may import only those before it.
ORDER = """errors support numerics ears limits acoustics spec talker scene places filters chip loop streaming scoring
measuring reading synthetic designs device export refinement configuration data problem fitting results studies plot
reports jobs _public _moved __init__""".split()  # noqa: SIM905


def nodes(package):
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            yield file.relative_to(ROOT).with_suffix("").parts, node


def imported(parts, node):
    if isinstance(node, ast.Import):
        return [alias.name.split(".") for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    base = [*(parts[: -node.level] if node.level else []), *filter(None, (node.module or "").split("."))]
    return [[*base, alias.name] for alias in node.names]


def test_the_library_imports_only_downwards():
    for parts, node in nodes("torch_ssanc"):
        for package, *names in imported(parts, node):
            assert package != "training", parts
            if package == "torch_ssanc":
                assert ORDER.index(names[0]) <= ORDER.index(parts[1]), (parts, names)


def test_no_two_modules_import_each_other():
    pairs = {(parts, tuple(name[:-1])) for parts, node in nodes("torch_ssanc") for name in imported(parts, node)}
    assert [pair for pair in pairs if pair[::-1] in pairs] == []


@pytest.mark.parametrize("package", ["torch_ssanc", "training"])
def test_one_assignment_a_line_and_few_positional_arguments(package):
    for parts, node in nodes(package):
        if isinstance(node, ast.Assign):
            assert not all(isinstance(side, ast.Tuple) for side in (node.targets[0], node.value)), (parts, node.lineno)
        if isinstance(node, ast.Call):
            assert len(node.args) <= 7, (parts, node.lineno)
