"""`make check` runs the pages that a piece of work has touched, and no others."""

import subprocess

import pytest

from tools.run_notebooks import changed_pages


def git(folder, *arguments):
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    subprocess.run(["git", *settings, *arguments], cwd=folder, check=True, capture_output=True)


def write(folder, *names, text="new"):
    for name in names:
        (folder / "nbs" / f"{name}.ipynb").write_text(f"{text} {name}")


def commit(folder):
    git(folder, "add", "--all")
    git(folder, "commit", "--message", "A step")


@pytest.fixture
def repository(tmp_path):
    """The branch work has changed one page, and main has since changed another."""
    folder = tmp_path / "repository"
    (folder / "nbs").mkdir(parents=True)
    git(folder, "init", "--initial-branch", "main")
    write(folder, "untouched", "theirs", "committed", "edited", "deleted", "moved", text="old")
    commit(folder)
    git(folder, "branch", "work")
    write(folder, "theirs")
    commit(folder)
    git(folder, "switch", "work")
    write(folder, "committed")
    commit(folder)
    return folder


def test_committed_and_uncommitted_pages_are_found(repository):
    write(repository, "edited", "new café")
    (repository / "nbs" / "notes.txt").touch()
    (repository / "nbs" / "deleted.ipynb").unlink()
    git(repository, "mv", "nbs/moved.ipynb", "nbs/renamed.ipynb")
    assert [page.stem for page in changed_pages(repository)] == ["committed", "edited", "new café", "renamed"]


def test_a_clone_compares_with_its_origins_main(repository, tmp_path):
    git(tmp_path, "clone", "repository", "clone")
    assert [page.stem for page in changed_pages(tmp_path / "clone")] == ["committed"]


def test_a_missing_branch_is_named(repository):
    with pytest.raises(SystemExit, match="no branch trunk"):
        changed_pages(repository, "trunk")
