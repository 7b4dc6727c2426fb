"""Making a CIF explicit for ASE. gemmi knows every setting of a space group, and ASE only the standard one."""

import re
from typing import Any

import numpy as np

from shared.base.errors import InputError

_OPERATIONS = re.compile(r"_(space_group_symop[._]operation|symmetry_equiv[._]pos_as)_xyz", re.I)
_NAMES = re.compile(
    r"^[ \t]*_(symmetry_space_group_name|symmetry_int_tables|space_group[._](name|it_))\S*\s+('.*'|\".*\"|\S+)",
    re.I | re.M,
)


def _is_standard(group: Any) -> bool:
    from ase.spacegroup import Spacegroup

    def named(rotation: Any, translation: Any) -> tuple[int, ...]:
        return tuple(np.rint(np.r_[np.ravel(rotation), 24 * np.asarray(translation)] + 48).astype(int) % 24)

    ours = {named(np.array(op.rot) / op.DEN, np.array(op.tran) / op.DEN) for op in group.operations()}
    return ours == {named(*operation) for operation in Spacegroup(group.number).get_symop()}


def with_operations(content: str) -> str:
    """A standard setting is left to ASE by its number, so that the atoms keep the order that ASE gives them."""
    import gemmi

    try:
        block = gemmi.cif.read_string(content)[-1]
    except (ValueError, RuntimeError, IndexError):
        return content  # ASE is more forgiving, and a refusal is explained later
    for axis in "xyz":
        if blank := [value for value in block.find_values(f"_atom_site_fract_{axis}") if value in (".", "?")]:
            raise InputError(f"an atom site has {blank[0]!r} for its {axis} coordinate, where a number is needed")
    if _OPERATIONS.search(content) or not (named := _NAMES.search(content)):
        return content
    structure = gemmi.make_small_structure_from_block(block)
    structure.determine_and_set_spacegroup("H1N")
    if (group := structure.spacegroup) is None:
        raise InputError(f"the space group is not known, and no operations are listed: {' '.join(named[0].split())}")
    if _is_standard(group):
        return f"{_NAMES.sub('', content)}_symmetry_Int_Tables_number {group.number}\n"
    operations = "".join(f"'{operation.triplet()}'\n" for operation in group.operations())
    return f"{_NAMES.sub('', content)}_symmetry_Int_Tables_number 1\nloop_\n_symmetry_equiv_pos_as_xyz\n{operations}"
