"""Rewrite the modules in this folder: python generated/refresh.py"""

from pathlib import Path

import symslds as ss
from symslds.codegen.kernels import general_module

HERE = Path(__file__).parent
# The closed forms that are printed beside a model's recursion, by the end of their files' names.
STEADY, TRANSIENT = {"_steady": {"steady": True}}, {"_transient": {"at": "n"}}
CLOSED_FORMS = {
    "scalar_switching": STEADY,
    "diagonal_switching": STEADY,
    "scalar_fixed_gains": TRANSIENT,
    "scalar_mismatch": TRANSIENT,
}


def modules() -> dict[Path, str]:
    texts = {HERE / "general_recursion.py": general_module()}
    for path in sorted((HERE / "models").glob("*.toml")):
        for ending, options in ({"": {}} | CLOSED_FORMS.get(path.stem, {})).items():
            module = ss.generate(ss.load(path), source=path.name, **options)
            texts[HERE / f"{path.stem}{ending}.py"] = module.source
    return texts


if __name__ == "__main__":
    for target, text in modules().items():
        target.write_text(text, encoding="utf-8", newline="\n")
