"""An export replaces its own files, and never loses a user's."""

import pytest

from kb_deepc import KbDeepcError
from kb_deepc.mpc.export.folder import write_folder

FIRST = {"a.c": "1", "README.md": "a", "config/c.yaml": "1", "runtime/r.h": "1"}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".json")
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def test_a_new_export_replaces_the_old_and_keeps_what_the_user_added_or_edited(tmp_path):
    write_folder(tmp_path, "a", FIRST | {"old.c": "1", "edited.txt": "1"})
    mine = {"main.c": "mine", "config/c.yaml": "mine", "edited.txt": "mine"}
    for path, text in mine.items():
        (tmp_path / path).write_text(text)
    write_folder(tmp_path, "a", FIRST | {"a.c": "2"})
    assert contents(tmp_path) == FIRST | {"a.c": "2"} | mine


@pytest.mark.parametrize("path", ["a.c", "new.c"])
def test_an_edited_or_foreign_file_in_the_way_stops_the_export(path, tmp_path):
    write_folder(tmp_path, "a", FIRST)
    (tmp_path / path).write_text("mine")
    with pytest.raises(KbDeepcError, match=f"{path}. Nothing was written"):
        write_folder(tmp_path, "a", dict.fromkeys([*FIRST, "new.c"], "2"))
    assert contents(tmp_path) == FIRST | {path: "mine"}


def test_a_file_that_cannot_be_written_leaves_the_others_as_they_were(tmp_path):
    write_folder(tmp_path, "a", FIRST)
    (tmp_path / "extras").write_text("mine")
    with pytest.raises(KbDeepcError, match="Cannot write"):
        write_folder(tmp_path, "a", FIRST | {"a.c": "2", "extras/e.c": "2"})
    assert contents(tmp_path) == FIRST | {"extras": "mine"}


def test_two_exports_share_a_folder_only_with_the_same_runtime_and_distinct_names(tmp_path):
    second = {"b.c": "1", "README.md": "b", "runtime/r.h": "1"}
    write_folder(tmp_path, "a", FIRST)
    with pytest.raises(KbDeepcError, match="another version"):
        write_folder(tmp_path, "b", second | {"runtime/r.h": "2"})
    with pytest.raises(KbDeepcError, match="too like 'A'"):
        write_folder(tmp_path, "A", FIRST)
    write_folder(tmp_path, "b", second)
    assert contents(tmp_path) == FIRST | second
    write_folder(tmp_path, "a", FIRST)
    assert contents(tmp_path) == second | FIRST


def test_with_a_damaged_manifest_every_file_is_the_users(tmp_path):
    write_folder(tmp_path, "a", FIRST)
    next(tmp_path.glob(".*.json")).write_text("[1")
    with pytest.raises(KbDeepcError, match="your own or edited"):
        write_folder(tmp_path, "a", FIRST | {"a.c": "2"})
