"""Print a module that imports NumPy alone and broadcasts over its parameters."""

from symslds.codegen.module import Module, identifiers
from symslds.codegen.statements import Statements, indented
from symslds.codegen.targets.python import Python, module_text, one_point, template


def print_numpy(module: Module) -> str:
    dialect = Python()
    names = identifiers((parameter.name for parameter in module.parameters), "p_")
    kernels = []
    for title, program in module.programs.items():
        code = Statements(program, names, dialect, program.phase)
        loads = [
            f"{code[node]} = given[{node.value}]"
            for node in program.nodes
            if node.operation == "parameter"
        ]
        body = one_point(program, code, "out[row, {}]", "not np.any(change > 0)")
        kernels.append([f"def _{title}(steps, every, given, out):", *indented(loads + body)])
    return module_text(module, dialect, template("numpy.txt"), kernels)
