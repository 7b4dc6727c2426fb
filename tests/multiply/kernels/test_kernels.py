"""The generated code, for shapes and processors that the product tests do not reach."""

import re

import numpy as np
import paths
import pytest
import reference
from ase.build import bulk
from llvmlite import binding, ir

from multiply import Layout, product
from multiply.codegen import lists, raw, target
from multiply.codegen.block import Shape
from multiply.products.planned.kernels import panel, panel_form, runs
from multiply.tiles.kernels import outer, vector_lists

SHAPES = [
    (1, 1, 1),
    (4, 4, 2),
    (5, 5, 5),
    (6, 2, 7),
    (9, 9, 9),
    (13, 5, 13),
    (3, 17, 18),
    (26, 26, 26),
    (2, 3, 70),
]
LARGE, TILE = Shape(13, 13, 13, 8, False), Shape(12, 12, 8, 8, False)
KERNELS = {
    "runs": lambda builder, chosen, given: runs.emit_kernel(builder, runs.Variant(LARGE, True, False, chosen), given),
    "lists": lambda builder, chosen, given: lists.emit_kernel(builder, LARGE, chosen, True, given),
    "vectors": lambda builder, chosen, given: vector_lists.emit_kernel(builder, TILE, chosen, given),
    "panels": lambda builder, chosen, given: panel.emit_kernel(
        builder, panel_form.Form(4, 2, False, 8, 1, chosen), 4, (4,), given
    ),
}


def assembly(kernel, chosen, triple, processor):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    module, word = ir.Module(), ir.IntType(64)
    function = ir.Function(module, ir.FunctionType(word, [word] * len(runs.Arguments._fields)), "kernel")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(kernel(builder, chosen, function.args))
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=processor)
    return machine.emit_assembly(binding.parse_assembly(str(module)))


def check(shape, dtype, ways=({"kernel": "maximal"}, {"kernel": "minimal"})):
    atoms, random = bulk("Si"), np.random.default_rng(0)
    n1, n3, n2 = ([n, n] for n in shape)
    layout = Layout(atoms, block_size=1)
    a, b = (
        reference.random_matrix(random, reference.pairs_within(atoms, 4), *sizes, dtype)
        for sizes in ((n1, n3), (n3, n2))
    )
    left, right = (
        reference.distribute(layout, a, row_size=n1, column_size=n3),
        reference.distribute(layout, b, row_size=n3, column_size=n2),
    )
    for way in ways:
        found = reference.collect(product(left, right, 5, **way))
        reference.assert_same(
            found, reference.multiply(a, b), reference.pairs_within(atoms, 5), 1e3 * np.finfo(dtype).eps
        )


@pytest.fixture(params=["rows", "panels", "panels of columns"])
def any_path(request, monkeypatch):
    paths.force(monkeypatch, request.param)


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(shape, monkeypatch):
    paths.force(monkeypatch, "rows")
    check(shape, "float64")


@pytest.mark.parametrize("path", ["panels", "panels of columns"])
@pytest.mark.parametrize(
    ("shape", "members"), [((1, 1, 1), 16), ((2, 2, 2), 8), ((5, 5, 5), 3), ((7, 3, 6), 1), ((3, 8, 8), 2)]
)
def test_panel_shapes(shape, members, path, monkeypatch):
    paths.force(monkeypatch, path, members)
    check(shape, "float64")


@pytest.mark.parametrize(
    ("shape", "dtype", "path", "members"),
    [((4, 4, 4), "float64", "panels", 3), ((2, 3, 4), "complex64", "panels of columns", 1)],
)
def test_blocks_that_are_written_past_the_cache(shape, dtype, path, members, monkeypatch):
    monkeypatch.setattr(raw, "IN_LAST_CACHE", 0)
    paths.force(monkeypatch, path, members)
    check(shape, dtype)


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
@pytest.mark.parametrize("shape", [(6, 8, 8), (9, 9, 10)])
def test_dtypes(shape, dtype, monkeypatch):
    paths.force(monkeypatch, "rows")
    check(shape, dtype)


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
def test_dtypes_in_small_blocks(dtype, any_path):
    check((5, 4, 3), dtype)


@pytest.mark.parametrize("other", [target.AVX512, target.AVX2, target.NEON, target.SSE2])
@pytest.mark.parametrize(("shape", "dtype"), [((4, 4, 4), "float64"), ((3, 2, 3), "complex64")])
def test_other_vector_widths_in_small_blocks(other, shape, dtype, any_path, monkeypatch):
    monkeypatch.setattr(target, "host", lambda: other)
    check(shape, dtype)


@pytest.mark.parametrize("other", [target.AVX512, target.AVX2, target.NEON, target.SSE2])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((9, 9, 9), "float64"), ((7, 6, 19), "float32"), ((5, 5, 5), "complex128")],
)
def test_other_vector_widths_give_the_right_answer(other, shape, dtype, monkeypatch):
    monkeypatch.setattr(target, "host", lambda: other)  # LLVM splits or joins the vectors to suit this machine
    paths.force(monkeypatch, "rows")
    check(shape, dtype)


@pytest.mark.parametrize(("other", "shape"), [(target.AVX512, (22, 1, 12)), (target.AVX2, (10, 1, 6))])
def test_outer_products_that_take_two_rows_at_a_time(other, shape, monkeypatch):
    monkeypatch.setattr(target, "host", lambda: other)
    check(shape, "float64", [{"threshold": 0}])


@pytest.mark.parametrize(
    ("chosen", "triple", "processor", "instruction"),
    [
        (target.AVX2, "x86_64-linux-gnu", "haswell", r"vfmadd\d+pd.*ymm"),
        (target.AVX512, "x86_64-linux-gnu", "skylake-avx512", r"vfmadd\d+pd.*zmm"),
        (target.NEON, "aarch64-linux-gnu", "neoverse-n1", r"fmla\s+v\d+\.2d"),
    ],
)
@pytest.mark.parametrize("kind", KERNELS)
def test_each_processor_gets_its_vector_instructions(chosen, triple, processor, instruction, kind):
    assert re.search(instruction, assembly(KERNELS[kind], chosen, triple, processor))


def test_a_row_of_a_whole_and_a_half_vector_broadcasts_each_factor_once():
    def kernel(builder, chosen, given):
        return lists.emit_kernel(builder, Shape(12, 12, 12, 8, False), chosen, True, given)

    code = assembly(kernel, target.AVX512, "x86_64-linux-gnu", "znver4")
    assert len(re.findall("vbroadcastsd", code)) == len(re.findall(r"vfmadd\d+pd.*zmm", code)) > 0


@pytest.mark.parametrize(
    ("module", "shape", "in_a_step"),
    [(outer, Shape(24, 1, 24, 4, False), 18), (vector_lists, Shape(24, 24, 8, 4, False), 24)],
)
def test_the_solvers_kernels_fill_whole_vectors_in_a_short_loop(module, shape, in_a_step):
    def kernel(builder, chosen, given):
        return module.emit_kernel(builder, shape, chosen, given)

    code = assembly(kernel, target.AVX512, "x86_64-linux-gnu", "znver4")
    assert re.findall(r"vfmadd\d+ps.*%(.)mm\d+$", code, re.MULTILINE) == ["z"] * in_a_step


def test_apple_silicon_gets_neon_though_llvm_lists_no_features(monkeypatch):
    monkeypatch.setattr(target.platform, "machine", lambda: "arm64")
    monkeypatch.setattr(target, "host_features", lambda: "")
    assert target.host.__wrapped__() == target.NEON
