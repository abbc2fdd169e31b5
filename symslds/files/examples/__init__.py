"""The model files that ship in the package."""

from importlib.resources import files

from symslds.support.errors import SymsldsError, unknown


def names() -> list[str]:
    listed = (item.name for item in files(__name__).iterdir())
    return sorted(name.removesuffix(".toml") for name in listed if name.endswith(".toml"))


def example(name: str | None = None) -> str:
    """The text of a shipped model file; with no name, a line about each.

    Parameters
    ----------
    name : str, optional
        Such as "paper" or "air-traffic".
    """
    if name is None:
        width = max(map(len, names()))
        summaries = {n: example(n).partition("\n")[0].removeprefix("# ") for n in names()}
        return "".join(f"{n:{width}}  {summary}\n" for n, summary in summaries.items())
    if name not in names():
        raise SymsldsError(unknown("example", name, names()))
    return files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")
