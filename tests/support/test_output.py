import os
import subprocess
import sys

import pytest

from symslds import SymsldsError
from symslds.support.output import whole_file, write_text

posix = pytest.mark.skipif(os.name != "posix", reason="descriptors and links")


def test_a_file_is_written_whole_or_not_at_all(tmp_path):
    def interrupted(path):
        with whole_file(path) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted(tmp_path / "out")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out", "old")]


@posix
def test_standard_output_is_appended_to_in_order(tmp_path):
    script = (
        "from symslds.support.output import *; print(1); write_text('/dev/stdout', '2'); print(3)"
    )
    (tmp_path / "log").write_text("0")
    with (tmp_path / "log").open("a") as log:
        subprocess.run([sys.executable, "-c", script], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "01\n23\n"


@posix
def test_a_numbered_descriptor_is_appended_to(tmp_path):
    (tmp_path / "log").write_text("old ")
    with (tmp_path / "log").open("a") as log:
        write_text(f"/dev/fd/{log.fileno()}", "new")
    assert (tmp_path / "log").read_text() == "old new"


def test_a_read_only_file_is_kept(cli, file):
    (path := file("old", "out.csv")).chmod(0o444)
    with pytest.raises(SymsldsError, match="read-only"):
        write_text(path, "new")
    assert "read-only" in cli("compare", "paper", "--csv", path)[2]
    assert path.read_text() == "old"


@posix
@pytest.mark.parametrize(
    "arguments", ["compare paper --csv loop", "generate paper -o loop", "compare loop"]
)
def test_a_loop_of_links_is_one_line(cli, tmp_path, arguments):
    (tmp_path / "loop").symlink_to("loop")
    status, _, err = cli(*arguments.split())
    assert (status, err.count("\n"), "symbolic links" in err) == (2, 1, True)


@posix
def test_a_link_stays_a_link_and_a_name_may_be_long(tmp_path):
    (tmp_path / "link").symlink_to("x" * 255)
    write_text(tmp_path / "link", "new")
    assert ((tmp_path / "link").is_symlink(), (tmp_path / ("x" * 255)).read_text()) == (True, "new")
