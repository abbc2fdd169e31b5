"""Generate a standalone module for one model and one filter."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

from symslds.api.closed_form import closed_form
from symslds.codegen.formula import lower_formula
from symslds.codegen.loading import loaded
from symslds.codegen.lowering import lower
from symslds.codegen.module import Module, Parameter
from symslds.codegen.targets.c import prefix, print_c
from symslds.codegen.targets.numba import print_numba
from symslds.codegen.targets.numpy import print_numpy
from symslds.model import blocks
from symslds.model.design import ResolvedFilter
from symslds.model.filters import Filter
from symslds.model.study import Study, as_study, one_filter
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP
from symslds.support import extras
from symslds.support.errors import SymsldsError, at_key, unknown
from symslds.support.output import FilePath, whole_file

# Operations a step up to which unrolling pays: NumPy's calls and Numba's compile time set these.
UNROLL = {"numpy": 3000, "numba": 6500, "c": 8000}
_MOST_BLOCKS = 200
_MOST_COUPLED = 100


@dataclass(frozen=True, repr=False)
class Generated:
    """A module's `source` text and, for C, its `header`. `operations` is the cost of a step."""

    target: str
    source: str
    header: str | None
    operations: int
    _module: Module

    def __repr__(self) -> str:
        return f"<{self.target} module of {self.operations:,} operations>"

    def load(self) -> ModuleType:
        """Import a Python target without writing a file."""
        if self.target == "c":
            raise SymsldsError("C must be compiled; save it, or use the target numba", "target")
        if self.target == "numba":
            extras.require("numba", "the target numba")
        return loaded(self.source)

    def save(self, path: FilePath) -> list[Path]:
        """Write the module, and for C its header beside it. Returns the paths written."""
        path = Path(path)
        texts = {path: self.source}
        right = ".c" if self.target == "c" else ".py"
        if path.suffix in {".c", ".h", ".py"} - {right}:
            raise SymsldsError(f"the target {self.target} writes a {right} file", file=str(path))
        if self.header is not None:
            # The file names the header and the functions.
            module = replace(self._module, name=path.stem)
            texts = dict(
                zip((path, path.with_name(prefix(module) + ".h")), print_c(module), strict=True)
            )
        with ExitStack() as files:
            for target, text in texts.items():
                files.enter_context(whole_file(target)).write_text(
                    text, encoding="utf-8", newline="\n"
                )
        return list(texts)


def generate(
    model: SLDS | Study,
    filter: str | Filter | None = None,
    target: str = "numpy",
    *,
    steady: bool = False,
    at: int | str | None = None,
    name: str = "model",
    source: str = "a model built in Python",
) -> Generated:
    """Specialise the derivation to a model, and print it for the `target`: numpy, numba or c.

    The module has `mse(steps, **parameters)`, `final_mse` and `moments`. With `steady` or `at` it
    holds that closed form instead, as `steady_mse(**parameters)` or `mse_at`. `filter` is a kalman,
    average or switching filter, or its name in a loaded Study. `name` prefixes the C functions,
    and `source` is how the module's text refers to the model.
    """
    if target not in UNROLL:
        raise SymsldsError(unknown("target", target, UNROLL), "target")
    study = as_study(model)
    title, found = one_filter(study, filter)
    subject = (
        f"the {found.kind} filter {title}" if title != found.kind else f"a {found.kind} filter"
    )
    subject += ", with its assumed detector" * (found.kind == "switching")
    module = Module(name, source, subject, parameters_of(study.model, found), {})
    if steady or at is not None:
        module = _formula(module, study, filter, steady, at)
    else:
        module = recursion_module(module, study.model, found, target)
    if target == "c":
        return Generated(target, *print_c(module), module.operations, module)
    return Generated(
        target,
        (print_numpy if target == "numpy" else print_numba)(module),
        None,
        module.operations,
        module,
    )


def parameters_of(model: SLDS, found: ResolvedFilter) -> list[Parameter]:
    places: dict[str, dict[str, None]] = {name: {} for name in model.parameters}
    for matrix in (*model._truth.matrices(), *found.matrices()):
        for name in matrix.names:
            places.setdefault(name, {})[matrix.key] = None
    return [
        Parameter(name, model.parameters.get(name), list(keys))
        for name, keys in places.items()
        if name != STEP
    ]


def recursion_module(module: Module, model: SLDS, found: ResolvedFilter, target: str) -> Module:
    if not found.has_recursion:
        problem = "code is generated for kalman, average and switching filters without path gains"
        raise SymsldsError(problem, found.key)
    remedy = "generate one coordinate's model and pass arrays for its parameters"
    parts = blocks.split(model._truth, found, _MOST_BLOCKS, remedy)
    if (
        max(
            max(*part.design.tracks.shape, part.design.members[0].model.H.shape[0])
            for part in parts
        )
        > _MOST_COUPLED
    ):
        raise SymsldsError(
            f"over {_MOST_COUPLED} coupled states is past the limit for generated code"
        )
    indices = {parameter.name: index for index, parameter in enumerate(module.parameters)}
    with at_key(found.key):
        lowered = {
            title: lower(parts, indices, title == "moments", UNROLL[target])
            for title in ("mse", "moments")
        }
    entries, distinct = [0] * found.tracks.shape[0], 0
    for part in parts:
        for copy in part.copies:
            for place, entry in enumerate(copy):
                entries[entry] = distinct + place
        distinct += len(part.copies[0])
    programs = {title: result.program for title, result in lowered.items()}
    return replace(module, programs=programs, entries=entries, last_step=lowered["mse"].last_step)


def _formula(
    module: Module,
    study: Study,
    filter: str | Filter | None,
    steady: bool,
    at: int | str | None,
) -> Module:
    form = closed_form(study, filter, steady=steady, at=at)
    parameters, conditions = list(module.parameters), list(form._conditions)
    if STEP in form.symbols:
        parameters.append(Parameter(STEP, study.steps, ["the step"]))
        conditions.append(form.symbols[STEP] >= 0)
    indices = {parameter.name: index for index, parameter in enumerate(parameters)}
    program = lower_formula(
        form._float_definitions(), form.result, conditions, form.symbols, indices, form._matrices
    )
    when = "in the limit" if steady else f"at step {at}"
    return replace(
        module,
        subject=f"{module.subject}, {when}",
        parameters=parameters,
        programs={"steady_mse" if steady else "mse_at": program},
    )
