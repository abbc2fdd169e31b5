"""Print a module for Numba: the same functions as for NumPy, and a driver that compiles them."""

from symslds.codegen.module import Listing, Module
from symslds.codegen.printer import template
from symslds.codegen.targets.python import PythonPrinter


def files(module: Module) -> dict[str, str]:
    printer, parts = PythonPrinter(module, "np"), template("python.txt") | template("numba.txt")
    mathematics, drivers, checks, kernels = [], [], [], []
    for listing in module.listings:
        printer.prefix = "" if listing is module.listings[-1] else "mse_"
        functions, check = printer.functions(listing)
        mathematics += functions
        checks += check
        drivers.append(printer.fill(parts["one point"]))
        kernels.append(printer.fill(parts["the kernel"], vectors=_vectors(listing)))
    more = {
        "operations": module.main.operations + 1,
        "shortcut": len(module.listings) > 1,
        "matrices": any(listing.largest_matrix for listing in module.listings),
    }
    driver, check_head, compiler = (
        printer.fill(parts[part], **more) for part in ("the driver", "the check", "the compiler")
    )
    last = [check_head, *drivers, *checks, compiler, *kernels]
    return {".py": printer.assemble(parts, [*mathematics, driver], last, **more)}


def _vectors(listing: Listing) -> int:
    """How many vectors of points to take at once. With matrices the vectors are their rows.

    In a short step each operation waits for the one before, so other points fill the gaps.
    """
    if listing.largest_matrix:
        return 0
    return 2 if listing.operations <= 100 else 1
