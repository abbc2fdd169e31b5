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
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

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


def console(body):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    text = ""
    for command in re.findall(r"^\$ (.*)", body, re.MULTILINE):
        done = subprocess.run(
            command,
            shell=True,
            env=os.environ | {"PATH": path, "PYTHONUTF8": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
        if "Traceback" in done.stdout or done.returncode > 2:
            raise RuntimeError(f"{command}\n{done.stdout}")
        text += f"$ {command}\n{tidy(done.stdout)}"
    return text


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
