"""List the public interface of whichever symslds is imported, as facts about each part of it.

`released.json` is this script's output for the last release. At a release, renew it with

    python tests/formats/interface.py > tests/formats/released.json
"""

import ast
import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import typer.main

import symslds as ss
from symslds.cli.main import app, run

HERE = Path(__file__).parent
GENERATED = Path(ss.__file__).parents[1] / "generated"
# Marks the one kind of fact that a later release may drop, and may not add.
REQUIRES = "requires "
PROTOCOLS = ("__getitem__", "__iter__", "__len__", "__call__", "_repr_html_", "_repr_latex_")
# JSON objects whose keys are the user's names.
NAMED_BY_USER = ("filters", "candidates", "claims", "examples", "axes", "sizes", "values")
NAMED_BY_USER += ("parameters", "parameters_before", "within", "at_bound", "worst_case")

MODEL = """
steps = 3
states = ["level"]
x0 = [1]
P0 = 1
Q = 1
H = 1
R = 1
transition = [[0.9, 0.1], [0.2, 0.8]]
parameters = { a = 0.9, p = 0.8 }
modes = { slow = { A = "a" }, fast = { A = 0.2 } }
[filters]
single = { kind = "kalman", mode = "slow", gain = 0.5 }
skf = { kind = "switching", detection = "p", gain = "steady" }
known = { kind = "known-mode" }
imm = { kind = "imm" }
"""
COMMANDS = [
    "compare MODEL --runs 50 --budget",
    "compare MODEL --runs 50 --keep 2",
    "compare MODEL --runs 50 --method sampled --samples 50",
    "steady MODEL --budget",
    "verify CLAIMS",
    "verify",
    "derive",
    "derive MODEL --filter single --steady",
    "derive MODEL --filter skf --at 1 --break-even single",
    "generate MODEL",
    "generate MODEL --target c -o OUTPUT",
    "sweep MODEL --vary a=0.5:0.9:2 --runs 50",
    "reduce MODEL --runs 50 --threshold 1",
    "example",
    "tune MODEL --free p=0.6:0.9 --worst-over a=0.8:0.9:2",
    "derive MODEL --filter single --steady --minimise a",
    "derive MODEL --filter single --steady --critical a",
    "derive MODEL --filter single --recursions",
    "verify --draft TEXT",
]


def interface():
    facts = defaultdict(set)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = Path(folder, "model.toml")
        model.write_text(MODEL)
        add_names(facts)
        for name, result in results(ss.load(model)).items():
            add_attributes(facts, name, result)
        add_options(facts)
        add_json_keys(facts, model)
    add_generated_modules(facts)
    return {subject: sorted(facts[subject]) for subject in sorted(facts)}


def add_names(facts):
    for module in (ss, ss.algebra):
        facts[module.__name__] |= set(module.__all__)
        for name in module.__all__:
            with contextlib.suppress(ValueError):  # a warning's class has no signature
                facts[f"{module.__name__}.{name}()"] |= arguments(getattr(module, name))


def arguments(function):
    facts = set()
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            facts.add(f"takes any {argument.kind.description} arguments")
            continue
        if argument.kind != argument.KEYWORD_ONLY:
            facts.add(f"takes {name} at position {position}")
        if argument.kind != argument.POSITIONAL_ONLY:
            facts.add(f"takes {name} by keyword")
        required = argument.default is argument.empty
        facts.add(REQUIRES + name if required else f"defaults {name} to {argument.default!r}")
    return facts


def results(study):
    """An object of each type that users are handed, named by how they get it."""
    comparison = ss.compare(study, runs=50, budget=True)
    steady = ss.steady_state(study)
    verification = ss.verify(HERE / "claims-1.toml")
    reduction = ss.reduce_modes(study, runs=50)
    break_even = ss.closed_form(study, "skf", at=1, break_even="single")
    return {
        "load": study,
        "SLDS": study.model,
        "Kalman": ss.Kalman(),
        "Average": ss.Average(),
        "Switching": ss.Switching(1),
        "KnownMode": ss.KnownMode(),
        "BestLinear": ss.BestLinear(),
        "IMM": ss.IMM(),
        "GPB": ss.GPB(),
        "Equations": ss.Equations({"xh": "x0"}, "xh = y", "xh"),
        "SymsldsError": ss.SymsldsError("problem"),
        "error_moments": ss.error_moments(study, "single"),
        "simulate": ss.simulate(study, "imm", runs=50),
        "compare": comparison,
        "compare.agreement": comparison.agreement,
        "compare.floor": comparison.floor,
        "compare.difference": comparison.difference("single", "imm"),
        "compare.recommendation": comparison.recommendation,
        "compare.recommendation.candidates": comparison.recommendation.candidates["single"],
        "steady_state": steady,
        "steady_state.filters": steady["single"],
        "verify": verification,
        "verify.claims": list(verification.claims.values())[-1],
        "derive": ss.derive(),
        "derive for a filter": ss.derive(study, "single"),
        "tune": ss.tune(study, {"p": (0.6, 0.9)}),
        "closed_form": ss.closed_form(study, "single", steady=True),
        "closed_form with break_even": break_even,
        "closed_form.break_even": break_even.break_even,
        "generate": ss.generate(study),
        "sweep": ss.sweep(study, {"a": [0.5, 0.9]}, ["single", "skf"]),
        "reduce_modes": reduction,
        "reduce_modes.gains": reduction.gains[0],
    }


def add_attributes(facts, name, result):
    subject = f"result of {name}"
    inherited = [kind for kind in type(result).__mro__ if not kind.__module__.startswith("symslds")]
    names = {key for key in dir(result) if not key.startswith("_") or key in PROTOCOLS}
    names -= {key for kind in inherited for key in dir(kind)}
    if dataclasses.is_dataclass(result):
        names |= {field.name for field in dataclasses.fields(result) if field.name[0] != "_"}
    facts[subject] |= names
    if isinstance(result, tuple):
        facts[subject].add(f"unpacks as {', '.join(result._fields)}")
    for key in names - set(PROTOCOLS):
        if inspect.isfunction(getattr(type(result), key, None)):
            facts[f"{subject}.{key}()"] |= arguments(getattr(result, key))


def add_options(facts):
    group = typer.main.get_command(app)
    facts["commands"] |= set(group.commands)
    for name, command in {"symslds": group, **group.commands}.items():
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            spellings = [*parameter.opts, *parameter.secondary_opts]
            if parameter in positional:
                spellings = [f"argument {positional.index(parameter)}"]
            is_flag = getattr(parameter, "is_flag", False)
            takes = "nothing" if is_flag else "values" if parameter.multiple else "a value"
            for spelling in spellings:
                default = f"defaults {spelling} to {parameter.default!r}"
                facts[f"command {name}"] |= {
                    f"{spelling} takes {takes}",
                    REQUIRES + spelling if parameter.required else default,
                }


def add_json_keys(facts, model):
    files = {"MODEL": model, "CLAIMS": HERE / "claims-1.toml", "OUTPUT": model.with_name("out.c")}
    files["TEXT"] = HERE / "claims-1-full.tex"
    for command in COMMANDS:
        words = [str(files.get(word, word)) for word in command.split()]
        with contextlib.redirect_stdout(io.StringIO()) as output:
            run([*words, "--json"])
        facts[f"JSON of {words[0]}"] |= set(key_paths(json.loads(output.getvalue())))


def key_paths(value, path=()):
    if isinstance(value, list):
        for item in value:
            yield from key_paths(item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            here = (*path, "*" if path and path[-1] in NAMED_BY_USER else key)
            yield ".".join(here)
            yield from key_paths(item, here)


def add_generated_modules(facts):
    for path in sorted(set(GENERATED.glob("*.py")) - {GENERATED / "refresh.py"}):
        subject = f"generated/{path.name}"
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                facts[subject].add(node.name)
                facts[f"{subject}: {node.name}()"] |= written_arguments(node.args)
            elif isinstance(node, ast.Assign) and (name := ast.unparse(node.targets[0]))[0] != "_":
                facts[subject].add(name)
                if name == "DEFAULTS":
                    values = ast.literal_eval(node.value)
                    facts[subject] |= {f"defaults {key} to {values[key]!r}" for key in values}


def written_arguments(node):
    """The same facts as `arguments` gives, from source text."""
    names = [argument.arg for argument in node.args]
    required = names[: len(names) - len(node.defaults)]
    defaults = zip(names[len(required) :], node.defaults, strict=True)
    return {
        *(f"takes {name} at position {position}" for position, name in enumerate(names)),
        *(REQUIRES + name for name in required),
        *(f"defaults {name} to {ast.unparse(value)}" for name, value in defaults),
        *(["takes any variadic keyword arguments"] if node.kwarg else []),
    }


def breaks(released, current):
    """Each way in which a program written against `released` could fail on `current`."""
    for subject, facts in released.items():
        if subject not in current:
            yield f"{subject} is gone"
            continue
        before, now = set(facts), set(current[subject])
        yield from (f"{subject} lost: {f}" for f in before - now if not f.startswith(REQUIRES))
        yield from (f"{subject} now {f}" for f in now - before if f.startswith(REQUIRES))


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
