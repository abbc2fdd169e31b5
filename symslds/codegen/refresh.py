"""Rewrite the checked-in kernels: `python -m symslds.codegen.refresh`."""

from pathlib import Path

from symslds.codegen.kernels import kernel_module
from symslds.support.output import write_text


def kernel_files() -> dict[Path, str]:
    folder = Path(__file__).parents[1] / "numeric" / "kernels"
    return {
        folder / "dense.py": kernel_module(),
        folder / "diagonal.py": kernel_module(diagonal=True),
        folder / "correlated.py": kernel_module(correlated=True),
    }


if __name__ == "__main__":
    for path, text in kernel_files().items():
        write_text(path, text)
