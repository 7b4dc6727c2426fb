"""Every public name explains itself, and its examples are right."""

import doctest
import inspect
import re

import pytest

import balance
import multiply
from multiply import bands, solvers
from shared import pairs

pytestmark = pytest.mark.quick


def public():
    found = {name: getattr(module, name) for module in (multiply, solvers, bands, balance) for name in module.__all__}
    found |= dict(inspect.getmembers(pairs, inspect.isfunction))
    for name, owner in list(found.items()):
        for attribute, member in vars(owner).items() if inspect.isclass(owner) else ():
            is_code = inspect.isfunction(member) or isinstance(member, property | classmethod)
            if is_code and (attribute == "__call__" or not attribute.startswith("_")):
                found[f"{name}.{attribute}"] = getattr(owner, attribute)
    return found


PUBLIC = public()


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_the_result_are_explained(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__ or "")
    assert text
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return
    signature = inspect.signature(thing)
    explained = {word for line in re.findall(r"^([\w, ]+) : ", text, re.M) for word in line.split(", ")}
    assert {word for word in signature.parameters if word != "self" and not word.startswith("_")} <= explained
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        assert "\nReturns\n-------\n" in text or text.startswith("Returns ")


@pytest.mark.parametrize(
    "name",
    [
        "EntryMap",
        "Layout",
        "Matrix",
        "Plan",
        "product",
        "density_matrix",
        "band_structure",
        "density_of_states",
        "balance",
    ],
)
def test_the_main_names_have_an_example_that_is_right(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(PUBLIC), name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_library_names_arguments_and_not_flags(folder):
    (folder / "odd.qqq").write_text("nothing that any reader knows\n")
    (folder / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 1\n")
    for arguments in (("h2.xyz",), ("h2.xyz", 1), ("odd.qqq", 1, 2, 2)):
        with pytest.raises(balance.InputError, match=r"\w=") as refusal:
            balance.balance(*arguments)
        assert "--" not in str(refusal.value).replace(str(folder), "")
    with pytest.raises(multiply.InputError, match=r"balance\(structure, ranks=1"):
        multiply.Layout("h2.xyz", balance.balance("h2.xyz", 2, 2, 2, effort=0.01))


def test_the_reference_page_is_current():
    from support import ROOT

    from tools import reference

    page = (ROOT / "docs/reference.md").read_text()
    assert page == reference.page(), "run `make reference`"
    assert not [name for name in PUBLIC if f"# {name}\n" not in page]
