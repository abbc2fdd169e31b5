"""Generate a standalone module for one model and one filter."""

import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

import sympy

from symslds.api.closed_form import closed_form
from symslds.codegen.building import with_recursion
from symslds.codegen.formula import lower_formula
from symslds.codegen.loading import loaded
from symslds.codegen.module import Module, Style
from symslds.codegen.parameters import Parameter, parameters_of
from symslds.codegen.targets.table import TARGETS
from symslds.filters.base import Filter
from symslds.filters.study import Study, as_study, one_filter
from symslds.model.matrix import Matrix
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP
from symslds.support import extras, limits
from symslds.support.errors import SymsldsError, quoted, unknown
from symslds.support.output import FilePath, whole_file


@dataclass(frozen=True, repr=False)
class Generated:
    """A generated module.

    Attributes
    ----------
    target : str
    source : str
        The module's text.
    header : str or None
        For C, the text of the header.
    operations : int
        The floating-point operations of a formula, or of a step with its check of round-off.
    """

    target: str
    source: str
    header: str | None
    operations: int
    _module: Module

    def __repr__(self) -> str:
        return f"<{self.target} module of {self.operations:,} operations>"

    def load(self) -> ModuleType:
        """Import a Python target without writing a file."""
        target = TARGETS[self.target]
        if target.suffix != ".py":
            problem = (
                f"Python cannot import the target {self.target}; save it, or use the target numba"
            )
            raise SymsldsError(problem, "target")
        if target.requires:
            extras.require(target.requires, f"the target {self.target}")
        return loaded(self.source)

    def save(self, path: FilePath) -> list[Path]:
        """Write the module, and for C its header beside it.

        Parameters
        ----------
        path : path
            In C and MATLAB, the file's name also names the functions.

        Returns
        -------
        list of Path
            The files written.
        """
        path, target = Path(path), TARGETS[self.target]
        if path.suffix in {".h", *(other.suffix for other in TARGETS.values())} - {target.suffix}:
            problem = f"the target {self.target} writes a {target.suffix} file"
            raise SymsldsError(problem, file=str(path))
        texts = target.files(replace(self._module, name=path.stem))
        function = re.search(r"(?m)^function .* = (\w+)", texts[target.suffix])
        if path.suffix == ".m" and function and function[1] != path.stem:
            problem = "MATLAB calls a function by its file's name, and could not call this one"
            raise SymsldsError(f"{problem}; name it {function[1]}.m", file=str(path))
        paths = [path if key == target.suffix else path.with_name(key) for key in texts]
        with ExitStack() as files:
            for place, text in zip(paths, texts.values(), strict=True):
                scratch = files.enter_context(whole_file(place))
                scratch.write_text(text, encoding="utf-8", newline="\n")
        return paths


def generate(
    model: SLDS | Study,
    filter: str | Filter | None = None,
    target: str = "numpy",
    *,
    steady: bool = False,
    at: int | str | None = None,
    name: str = "model",
    source: str = "a model built in Python",
    plain: bool = False,
) -> Generated:
    """Specialise the derivation to a model and a filter, and print it as a module.

    The module has `mse(steps, **parameters)`, `final_mse` and `moments`. Each of its results is
    right to a relative 1e-6, or is NaN, unless the module is plain.

    Parameters
    ----------
    model : SLDS or Study
    filter : Filter or str, optional
        A kalman, average, switching or equations filter, or its name in a loaded Study.
    target : {"numpy", "numba", "jax", "c", "matlab"}
        A JAX module can be differentiated, and is always plain.
    steady : bool
        Give the closed form of the limit instead, as `steady_mse(**parameters)`.
    at : int or "n", optional
        Give the MSE at one step instead, as `mse_at(**parameters)`. With "n" it is a closed form,
        and the step is one more parameter.
    name : str
        The prefix of the C functions, or the name of the MATLAB function.
    source : str
        How the module's text refers to the model.
    plain : bool
        Leave out the checks of the parameters and of round-off, and with them the promise.

    Returns
    -------
    Generated
    """
    if target not in TARGETS:
        raise SymsldsError(unknown("target", target, TARGETS), "target")
    study, style = as_study(model), TARGETS[target].style
    style = replace(style, plain=style.plain or bool(plain))
    title, resolved = one_filter(study, filter)
    kind, truth = resolved.kind, study.model._truth
    subject = f"the {kind} filter" if title == kind else f"the {kind} filter {title}"
    if resolved.traits.assumes_detector:
        subject += ", with its assumed detector"
    module = Module(name, source, subject, parameters_of(study.model, resolved), style.plain)
    if resolved.offset_steps and not steady:
        module = _without_offset(module, resolved.offset_steps)
    if steady or str(at) == STEP:
        module = _with_formula(module, study, filter, steady, at, style)
    elif at is None:
        module = with_recursion(module, truth, resolved, style)
    else:
        # The closed form at a given step is the recursion written out, so the loop is printed.
        step = limits.whole_number(at, "at", 0, limits.STEPS)
        subject += f", at step {step}"
        module = replace(module, subject=subject, function="mse_at", fixed_steps=step)
        module = with_recursion(module, truth, resolved, style)
        if (last := module.main.last_step) is not None and step > last:
            raise SymsldsError(f"per_step has values for only {last} steps", "at")
    text, *header = TARGETS[target].files(module).values()
    return Generated(target, text, header[0] if header else None, module.main.operations, module)


def target_for(suffix: str) -> str:
    """The first target that writes such a file, or else numpy."""
    return next((name for name, target in TARGETS.items() if target.suffix == suffix), "numpy")


def _without_offset(module: Module, steps: Matrix) -> Module:
    """A recursion has its `lag` or `ahead` built in, so the module has no parameter for that."""
    for parameter in module.parameters:
        if parameter.name in steps.names and parameter.places != [steps.key]:
            problem = f"a module fixes it, so no matrix may use {quoted(parameter.name)} too"
            raise SymsldsError(problem, steps.key)
    return replace(module, parameters=[p for p in module.parameters if p.name not in steps.names])


def _with_formula(
    module: Module,
    study: Study,
    filter: str | Filter | None,
    steady: bool,
    at: int | str | None,
    style: Style,
) -> Module:
    form = closed_form(study, filter, steady=steady, at=at)
    parameters, conditions = list(module.parameters), list(form._conditions)
    if STEP in form.symbols:
        parameters.append(Parameter(STEP, study.steps, ["the step"]))
        conditions.append(form.symbols[STEP] >= 0)
    indices = {parameter.name: index for index, parameter in enumerate(parameters)}
    definitions = [*form._float_definitions(), (sympy.Dummy("MSE"), form.result)]
    listing = lower_formula(definitions, conditions, form.symbols, indices, form._matrices, style)
    return replace(
        module,
        subject=f"{module.subject}, {'in the limit' if steady else 'at step n'}",
        parameters=parameters,
        listings=[listing],
        function="steady_mse" if steady else "mse_at",
    )
