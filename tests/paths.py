"""Making a plan take a given path, whatever the counts favour."""

from multiply.codegen import target
from multiply.products.planned import choice, panels
from multiply.products.planned.kernels.panel_form import Form

PATHS = ["rows", "lists", "panels", "panels of columns", "unkept panels"]
PATHS += ["panels of cut blocks", "sections of panels", "sections of panels of columns"]


def force(monkeypatch, path, members=3):
    """`rows` is the paper's own loop for either kernel."""

    def quickest(counts, minimal):
        if "panels" not in path:
            return choice.Choice("lists" if minimal or path == "lists" else "runs", float("inf"))
        of_columns = path.endswith("columns") and len(counts.sides[2].classes) == 1
        sizes = counts.sides[2 * of_columns].classes
        size, real_bytes = int(sizes[0]) if len(sizes) == 1 else 1, counts.dtype.itemsize // counts.parts
        is_cut = path.endswith("cut blocks")
        size = next(part for part in (3, 2, 1) if size % part == 0) if is_cut else size
        form = Form(size, members, of_columns, real_bytes, counts.parts, target.host(), is_cut)
        return choice.Choice("panels", 0, form)

    monkeypatch.setattr(choice, "quickest", quickest)
    monkeypatch.setattr(choice, "KEPT_SHARE", 0 if path.startswith("unkept") else 1e9)
    monkeypatch.setattr(panels, "ALWAYS_KEPT", 0)
    if path.startswith("sections"):
        monkeypatch.setattr(panels, "_section_count", lambda *_: 3)
