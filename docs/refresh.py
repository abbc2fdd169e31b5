"""Run the docs and paste in what they print: python docs/refresh.py

Each page runs from the top, in an empty folder that has copies of `examples` and `generated`:

- a block after `<!-- file: NAME -->` is saved under that name;
- in a `console` block, each line that starts with `$ ` is run, and its output follows it;
- a `python` block is run, and a `text` block right after it gets its output;
- an image in `docs/images` that the page draws is copied there.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from symslds.cli.main import run as run_symslds

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), ROOT / "examples" / "gallery.md"]
BLOCK = re.compile(
    r"(?:<!-- file: (?P<file>\S+) -->\n)?```(?P<kind>\w+)\n(?P<body>.*?)```\n"
    r"(?P<output>\n```text\n.*?```\n)?",
    re.DOTALL,
)


def tidy(output):
    return "".join(line.rstrip() + "\n" for line in output.splitlines())


def in_shell(command, given=""):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command,
        shell=True,
        env=os.environ | {"PATH": path, "PYTHONUTF8": "1"},
        input=given,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if "Traceback" in done.stdout or done.returncode > 2:
        raise RuntimeError(f"{command}\n{done.stdout}")
    return done.stdout


def output_of(command):
    """A plain call of symslds runs in this process, which saves a second of imports each time."""
    call, _, pipe = command.partition(" | ")
    if not re.fullmatch(r"symslds [^&;<>*$]*", call):
        return in_shell(command)
    printed, warned = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(warned):
        run_symslds(shlex.split(call)[1:])
    return warned.getvalue() + (in_shell(pipe, printed.getvalue()) if pipe else printed.getvalue())


def console(body):
    commands = re.findall(r"^\$ (.*)", body, re.MULTILINE)
    return "".join(f"$ {command}\n{tidy(output_of(command))}" for command in commands)


def fresh(page, keep_images=False):
    """The text that the page should have."""
    names = {}

    def run(block):
        if block["file"]:
            Path(block["file"]).write_text(block["body"], encoding="utf-8")
        elif block["kind"] == "console":
            return f"```console\n{console(block['body'])}```\n{block['output'] or ''}"
        elif block["kind"] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(block["body"], names)
            output = f"\n```text\n{tidy(printed.getvalue())}```\n" if block["output"] else ""
            return f"```python\n{block['body']}```\n{output}"
        return block[0]

    if page.name == "errata.md":
        return runpy.run_path(DOCS / "errata.py")["page"]()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in ("examples", "generated"):
            shutil.copytree(ROOT / name, name)
        sys.path.insert(0, folder)
        try:
            text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
        finally:
            sys.path.remove(folder)
        for image in Path().glob("*.png"):
            if keep_images and f"images/{image.name}" in text:
                shutil.copy(image, DOCS / "images")
    return text


if __name__ == "__main__":
    for page in map(Path.resolve, map(Path, sys.argv[1:] or PAGES)):
        page.write_text(fresh(page, keep_images=True), encoding="utf-8", newline="\n")
