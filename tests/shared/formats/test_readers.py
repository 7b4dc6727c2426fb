"""Files as people really have them, and files that are broken."""

import gzip
import io
import json
import re
import shutil
import warnings

import ase.io
import h5py
import numpy as np
import pytest
from ase import Atoms
from support import FIXTURES, data

from balance import Bundles, Machine
from multiply import InputError, InputWarning, Layout, Matrix
from shared.formats.base import Conventions
from shared.formats.conquest import BOHR
from shared.formats.structures import read_structure

pytestmark = pytest.mark.quick

ATOMS = Atoms("SiSiO", [[0.5, 0.25, 1], [2, 2.5, 1.5], [3.5, 1, 4]], cell=[5, 6, 7], pbc=True)
CONQUEST_INPUT = """IO.FractionalAtomicCoords F # Cartesian
general.distanceunits Angstrom
%block ChemicalSpeciesLabel
1 28.1 Si_DZP
2 16.0 ox
%endblock
"""
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% a comment\n2 2 2\n1 1 1.50\n2 1 -2.50\n"


def written(kind, atoms=ATOMS):
    stream = io.BytesIO() if kind == "cif" else io.StringIO()
    ase.io.write(stream, atoms, format=kind)
    return stream.getvalue().decode() if kind == "cif" else stream.getvalue()


SAMPLES = {
    "a.xyz": written("xyz"),
    "a.extxyz": written("extxyz"),
    "a.pdb": written("proteindatabank"),
    "a.cif": written("cif"),
    "POSCAR": written("vasp"),
    "coords.dat": "5.0 0.0 0.0\n0.0 6.0 0.0\n0.0 0.0 7.0\n3\n"
    "0.50 0.25 1.0 1 T T T\n2.0 2.50 1.50 1 T T T\n3.50 1.0 4.0 2 T T F\n",
    "a.data": "a comment\n\n3 atoms\n2 atom types\n0.0 5.0 xlo xhi\n0.0 6.0 ylo yhi\n0.0 7.0 zlo zhi\n\nMasses\n\n"
    "1 28.085 # Si\n2 15.999\n\nAtoms # atomic\n\n2 1 2.0 2.50 1.50\n1 1 0.50 0.25 1.0\n3 2 3.50 1.0 4.0\n",
    "a.lammpstrj": "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS pp pp pp\n0.0 5.0\n0.0 6.0\n0.0 7.0\n"
    "ITEM: ATOMS id element x y z\n1 Si 0.50 0.25 1.0\n2 Si 2.0 2.50 1.50\n3 O 3.50 1.0 4.0\n",
    "a.STRUCT_OUT": "5.0 0.0 0.0\n0.0 6.0 0.0\n0.0 0.0 7.0\n3\n"
    + "".join(f"1 {atom.number} {atom.a:.9f} {atom.b:.9f} {atom.c:.9f}\n" for atom in ATOMS).replace("1 8", "2 8"),
    "a.mtx": MARKET,
    "a.json": '{"format": "halomul-bundles", "version": 1, "grid": [2, 1, 1],\n'
    ' "job": {"ra": 2.50, "note": "a comment"}, "bundles": [[1], [0]]}\n',
}


def fortran(name, text):
    return text if name.endswith("pdb") else re.sub(r"(?<![\w.])(\d)\.(\d+)(?![\w.])", r"0.\1\2D+01", text)


def commented(name, text):
    line = {"a.pdb": "REMARK Ångström\n", "a.cif": "# Ångström\n"}.get(name, "")
    return line + text.replace("a comment", "Ångström").replace("3\n\n", "3\nÅngström\n")


VARIANTS = {
    "plain": lambda name, text: (name, text.encode()),
    "byte-order mark": lambda name, text: (name, text.encode("utf-8-sig")),
    "UTF-16": lambda name, text: (name, text.encode("utf-16")),
    "UTF-16 with no mark": lambda name, text: (name, text.encode("utf-16-be")),
    "Latin-1": lambda name, text: (name, commented(name, text).encode("latin-1")),
    "CRLF": lambda name, text: (name, text.replace("\n", "\r\n").encode()),
    "blank lines": lambda name, text: (name, f"\n \n{text}\n\n".encode()),
    "tabs": lambda name, text: (name, re.sub(" +", "\t", text.replace("a comment", "")).encode()),
    "SI": lambda name, text: (name, text.replace("Si", "SI").encode()),
    "si": lambda name, text: (name, text.replace("Si", "si").replace("SI", "si").encode()),
    "upper-case name": lambda name, text: (name.upper(), text.encode()),
    "Fortran exponents": lambda name, text: (name, fortran(name, text).encode()),
    "gzip": lambda name, text: (name + ".gz", gzip.compress(text.encode())),
    "odd name": lambda name, text: (f"my run@2 {name}", text.encode()),
    "three per cent signs": lambda name, text: (name, text.replace("%%", "%%%").encode()),
}


def load(path):
    if ".mtx" in path.name.lower():
        return Matrix.read(Layout(path), path).to_scipy().toarray()
    return Bundles.read(path) if ".json" in path.name.lower() else read_structure(path)


@pytest.fixture
def place(tmp_path):
    (tmp_path / "Conquest_input").write_text(CONQUEST_INPUT)

    def put(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return put


@pytest.mark.filterwarnings("error::shared.InputWarning")
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", SAMPLES)
def test_variants_read_alike(place, name, variant):
    found = load(place(*VARIANTS[variant](name, SAMPLES[name])))
    if name == "a.mtx":
        assert found.tolist() == [[1.5, -2.5], [-2.5, 0]]
    elif name == "a.json":
        assert (found.owners().tolist(), found.job["ra"]) == ([1, 0], 2.5)
    else:
        assert found.numbers.tolist() == [14, 14, 8] and np.allclose(found.positions, ATOMS.positions)
        assert np.allclose(found.cell, ATOMS.cell * (name != "a.xyz")) and found.pbc.all() == (name != "a.xyz")


@pytest.mark.parametrize("name", SAMPLES)
def test_empty_cut_short_and_nan_files_are_refused_by_name_and_line(place, name):
    text = SAMPLES[name]
    last = list(re.finditer(r"\d\.\d+" if name != "a.pdb" else r"3\.500", text))[-2 if name == "a.cif" else -1]
    with pytest.raises(InputError, match=f"{name}.*empty"):
        load(place(name, " \n"))
    with pytest.raises(InputError, match=rf"{name}, line \d+"):
        load(place(name, text[: last.start() - 2]))
    with pytest.raises(InputError, match=f"{name}, line {text.count(chr(10), 0, last.start()) + 1}:"):
        load(place(name, text[: last.start()] + "NaN".rjust(len(last[0])) + text[last.end() :]))


def test_doubts_are_said(place):
    moved = ATOMS.copy()
    moved.positions += 0.25
    pdb = written("proteindatabank", moved).partition("\n")[2]
    for name, content in (
        ("t.xyz", written("extxyz") + "\n" + written("extxyz", moved)),
        ("t.pdb", SAMPLES["a.pdb"] + pdb),
    ):
        with pytest.warns(InputWarning, match="several frames"):
            found = load(place(name, content))
        assert np.allclose(found.positions, moved.positions) and found.pbc.all()
    with pytest.warns(InputWarning, match="placeholder"):
        assert not load(
            place(
                "p.pdb",
                written("proteindatabank", Atoms("H2", [[0, 0, 0], [0, 0, 3]], cell=[1, 1, 1], pbc=True)),
            )
        ).pbc.any()
    with pytest.warns(InputWarning, match="atoms 0 and 3 .* on top"):
        load(place("o.xyz", written("extxyz", ATOMS + Atoms("H", [[5.5, 0.25, 1]]))))
    with pytest.raises(InputError, match="marked periodic"):
        load(place("z.xyz", '1\npbc="T T T"\nH 0 0 0\n'))
    with pytest.raises(InputError, match="no block size is given for O"):
        Layout(ATOMS, block_size="SI=4")


def test_an_alpha_carbon_with_no_element_column_is_not_calcium(place):
    lines = "ATOM      1  CA  ALA A   1       0.000   0.000   0.000\n"
    lines += "HETATM    2 CA    CA A   2       3.000   0.000   0.000\nEND\n"
    assert load(place("a.pdb", lines)).numbers.tolist() == [6, 20]


def test_a_damaged_atom_record_is_not_skipped(place):
    with pytest.raises(InputError, match="line 3: stray"):
        load(place("a.pdb", SAMPLES["a.pdb"].replace("ATOM", "\x1b[1mATOM", 1)))


def test_counts_in_json_may_have_a_point(place):
    assert load(place("a.json", re.sub(r"(?<![\d.])(\d)(?![\d.])", r"\1.0", SAMPLES["a.json"]))).grid == (2, 1, 1)


def test_conquests_samples():
    water = read_structure(data("conquest/water64/H2O_coord.in"))
    assert np.bincount(water.numbers)[[1, 8]].tolist() == [128, 64] and water.positions[0].tolist() == [
        12.235322,
        1.376642,
        10.869880,
    ]
    with pytest.warns(InputWarning, match="no Conquest_input"):
        silicon = read_structure(data("conquest/si_888.xtl"))
    assert len(silicon) == 4096 and silicon.positions[1] == pytest.approx(
        np.array([0, 0.0625, 0.0625]) * 82.10028 * BOHR
    )
    flagged = read_structure(data("conquest/si_888.xtl"), Conventions("angstrom", "fractional", ("ge",)))
    assert (flagged.cell[0, 0], flagged.numbers[0]) == (82.10028, 32)


def test_the_version_1_bundle_file_still_opens():
    bundles = Bundles.read(FIXTURES / "bundles-v1.json")
    assert (bundles.grid, bundles.ranks, bundles.job["ra"], sorted(map(len, bundles.bundles))) == (
        (2, 2, 1),
        2,
        4.0,
        [2, 2],
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bundles": [[0, 1], [1, 2, 3]]}, "partition 1 is listed twice"),
        ({"bundles": [[0, 1], [3]]}, "partition 2 is missing"),
        ({"bundles": [[0, 1], [2, 4]]}, "from 0 to 3"),
        ({"version": 2}, "newer"),
        ({"format": "halomul-run"}, "expected the format"),
        ({"grid": [90000] * 3}, "would take about"),
    ],
)
def test_faults_in_a_bundle_file_are_named(place, change, words):
    with pytest.raises(InputError, match=f"b.json.*{words}"):
        load(place("b.json", json.dumps(json.loads((FIXTURES / "bundles-v1.json").read_text()) | change)))


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ({"j": (0, 7)}, "atom index"),
        ({"offsets": (1, 5)}, "offsets"),
        ({"values": (2, np.inf)}, r"block \(i=\d.* non-finite value inf"),
        ({"shift": (0, [0, 0, 10**6])}, "cells away"),
        ({"row_sizes": (0, 0)}, "block size"),
    ],
)
def test_faults_in_a_matrix_file_are_named(tmp_path, edits, words):
    path = shutil.copyfile(FIXTURES / "matrix-v1.h5", tmp_path / "m.h5")
    with h5py.File(path, "r+") as file:
        for name, (index, value) in edits.items():
            file[name][index] = value
    with pytest.raises(InputError, match=f"m.h5.*{words}"):
        Matrix.read(Layout(path), path)


def test_duplicates_and_newer_versions_are_named(place, tmp_path):
    with pytest.raises(InputError, match=r"duplicate entry \(1, 2\)"):
        load(place("d.mtx", MARKET.replace("1 1 1.50", "1 2 1.50")))
    Matrix.identity(Layout(ATOMS)).write(path := tmp_path / "m.h5")
    with h5py.File(path, "r+") as file:
        file["i"][:] = file["j"][:] = 1
    with pytest.raises(InputError, match=r"checksum.*delete the dataset 'pieces'"):
        Matrix.read(Layout(path), path)
    with h5py.File(path, "r+") as file:
        del file["pieces"]
    for repeat in (None, (2, 1, 1)):
        with pytest.raises(InputError, match=r"m.h5: duplicate block \(i=1, j=1"):
            Matrix.read(Layout(path, repeat=repeat), path)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 3
    with pytest.raises(InputError, match="newer"):
        Layout(path)


def test_a_cut_short_siesta_file_is_refused(place):
    with open(data("siesta/Si_pdos.TSHS"), "rb") as file:
        content = file.read()
    for length in (3, 12, 1000, len(content) - 1):
        with pytest.raises(InputError, match=r"cut\.TSHS"):
            Layout(place("cut.TSHS", content[:length]))


def mutations(content, count):
    random = np.random.default_rng(len(content))
    words = [
        b"-1",
        b"0",
        b"1e999",
        b"nan",
        b"99999999999",
        b"\n",
        b" ",
        b"null",
        b"[]",
        b'"x"',
        b"0.5",
        b"\xff",
        b"{}",
    ]
    for _ in range(count):
        at, kind = random.integers(len(content)), random.integers(4)
        token = list(re.finditer(rb"[\d.]+", content))
        token = token[random.integers(len(token))] if token else re.match(b"", content)
        yield [
            content[:at],
            content[:at] + bytes([random.integers(256)]) + content[at + 1 :],
            content[:at] + content[at + random.integers(1, 9) :],
            content[: token.start()] + words[random.integers(len(words))] + content[token.end() :],
        ][kind]


@pytest.mark.parametrize("name", [*SAMPLES, "b.json", "machine.json", "m.h5", "Lmatrix2.i00.p000000", "InfoGlobal.i00"])
def test_fuzzed_files_are_read_or_refused_and_nothing_else(place, tmp_path, name):
    matrix = Matrix.identity(Layout(ATOMS, block_size=1))
    for target in ("m.h5", "Lmatrix2.i00"):
        matrix.write(tmp_path / target)
    Machine().write(tmp_path / "machine.json")
    shutil.copyfile(FIXTURES / "bundles-v1.json", tmp_path / "b.json")
    original, refused = SAMPLES[name].encode() if name in SAMPLES else (tmp_path / name).read_bytes(), 0
    for content in mutations(original, 120):
        path = place(name, content)
        try:
            with warnings.catch_warnings(action="ignore"):
                if name == "machine.json":
                    Machine.read(path)
                elif name in SAMPLES or name == "b.json":
                    load(path)
                else:
                    source = path if name == "m.h5" else tmp_path / "Lmatrix2.i00"
                    found = Matrix.read(Layout(source), source)
                    assert name != "m.h5" or (found @ found).trace() == 3  # checksums leave no quiet change
        except InputError as error:
            assert str(tmp_path) in str(error)
            refused += 1
    assert refused > 20
