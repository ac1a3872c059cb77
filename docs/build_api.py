"""Write docs/api.md from the docstrings: ``python docs/build_api.py``. A test keeps it current."""

import inspect
import re
from pathlib import Path
from types import ModuleType

import dask_whiten

PATH = Path(__file__).with_name("api.md")
HEAD = """# API reference

Built from the docstrings by `python docs/build_api.py`. These names, with their arguments, keep
working in every later release. Everything else is private. Estimators and kernels also have
scikit-learn's `get_params` and `set_params`, and transformers its `fit_transform`. A class that is
shown without arguments is a result, which you do not construct.
"""
_RETURNED = ("Whitened", "Transformed", "Graph", "LocalMoran", "Moran", "Report")
_FIRST = (
    *("whiten", "open_zarr", "Whitened", "Transformed", "Graph"),
    *("Exponential", "Matern", "Spherical", "Separable"),
)


def markdown(docstring: str) -> str:
    """Turn numpydoc sections into bold titles and lists."""
    text = inspect.cleandoc(docstring).replace("``", "`").replace("::\n", ":\n")
    text = re.sub(r"(?m)(^>>> .*\n?)+", lambda found: f"```pycon\n{found[0].strip()}\n```\n", text)
    lines, out, listing = text.splitlines(), [], False
    for line, following in zip(lines, [*lines[1:], ""], strict=True):
        if re.fullmatch("-{3,}", following):
            listing = line in ("Parameters", "Attributes", "Returns", "Warns")
            out.append(f"**{line}**")
        elif re.fullmatch("-{3,}", line):
            out.append("")
        elif listing and line and not line.startswith(" "):
            name, _, kind = line.partition(" : ")
            out.append(
                f"- `{name}`" + (f" ({kind})" if kind else "") + ":" * following.startswith(" ")
            )
        else:
            out.append(line[2:] if listing else line)
    return "\n".join(out)


def signature(name: str, function: object) -> str:
    found = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return f"`{name}{inspect.Signature(plain)}`"


def describe(name: str, thing: object) -> list[str]:
    short, documented = name.rsplit(".")[-1], getattr(thing, "__doc__", None)
    if not documented:
        raise ValueError(f"{name} has no docstring")
    is_result = short in _RETURNED
    parts = [f"### {name}", *([] if is_result else [signature(short, thing)]), markdown(documented)]
    owners = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("dask_whiten")]
    members = {key: value for owner in reversed(owners) for key, value in vars(owner).items()}
    for key, member in members.items():
        if key.startswith(("_", "set_", "get_params")) or not hasattr(member, "__get__"):
            continue
        member = inspect.unwrap(member)  # scikit-learn wraps a method that only some tasks have
        if member.__doc__ and member.__doc__ != type(member).__doc__:
            title = [signature(key, member)] if inspect.isfunction(member) else []
            parts += [f"#### {short}.{key}", *title, markdown(member.__doc__)]
    return parts


def build() -> str:
    public = {name: getattr(dask_whiten, name) for name in dask_whiten.__all__ if name[0] != "_"}
    modules = {name: thing for name, thing in public.items() if isinstance(thing, ModuleType)}
    parts = [HEAD.strip(), "## dask_whiten"]
    for name in dict.fromkeys([*_FIRST, *(name for name in public if name not in modules)]):
        parts += describe(name, public[name])
    for prefix, module in modules.items():
        parts.append(f"## dask_whiten.{prefix}")
        for name in module.__all__:
            thing = getattr(module, name)
            parts += describe(f"{prefix}.{name}", thing)
            result = inspect.signature(thing).return_annotation
            if getattr(result, "__name__", None) in _RETURNED:
                parts += describe(result.__name__, result)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PATH.write_text(build(), encoding="utf-8")
