"""What is public keeps working, so a signature changes only on purpose.

`python tests/test_signatures.py` writes `data/signatures.txt` again.
"""

import dataclasses
import dis
import importlib
import inspect
import pkgutil
from pathlib import Path

import jaxintegral as ji

PINNED = Path(__file__).parent / "data" / "signatures.txt"
# Calls return these, and subclasses of `Comparison`. Users never build them or import them.
RETURNED = {"Comparisons", "DesignAnalysis", "Evidence", "RivalTable"}


def ours(thing):
    return thing.__module__.startswith("jaxintegral.")


def signature(function):
    """Without annotations, which callers do not depend on and libraries spell differently."""
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    """Its own members. It inherits the rest from another class that is listed."""
    label = cls.__name__
    if ours(cls.__base__):
        yield f"{label} extends {cls.__base__.__name__}"
    found = dict(vars(cls))
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    elif "__init__" in found:
        steps = dis.get_instructions(inspect.unwrap(cls.__init__))
        found |= dict.fromkeys(step.argval for step in steps if step.opname == "STORE_ATTR")
    for name, member in found.items():
        if not name.startswith("_") or name in ("__getitem__", "__iter__", "__len__"):
            if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
                yield f"{label}.{name}{signature(getattr(cls, name))}"
            else:
                yield f"{label}.{name}"


def is_result(cls):
    return issubclass(cls, ji.Comparison) or cls.__name__ in RETURNED


def results():
    names = (found.name for found in pkgutil.walk_packages(ji.__path__, "jaxintegral."))
    things = (thing for name in names for thing in vars(importlib.import_module(name)).values())
    return {t for t in things if inspect.isclass(t) and ours(t) and is_result(t)}


def lines():
    for module in ji, ji.datasets, ji.plot, ji.rivals:
        for name in module.__all__:
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(thing) or (inspect.isclass(thing) and is_result(thing)):
                yield label
            elif inspect.isclass(thing) and issubclass(thing, Exception):
                yield f"{label} extends {thing.__base__.__name__}"
            else:
                yield label + signature(thing)
    for cls in results():
        yield from members(cls)


def test_the_public_signatures_are_the_pinned_ones():
    assert {cls.__name__ for cls in results()} >= RETURNED
    pinned, found = set(PINNED.read_text().splitlines()), set(lines())
    changes = [f"- {line}" for line in pinned - found] + [f"+ {line}" for line in found - pinned]
    assert not changes, "\n".join(
        [
            "If old calls still work, run `python tests/test_signatures.py` to accept:",
            *sorted(changes, key=lambda line: line[2:]),
        ]
    )


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines())))
