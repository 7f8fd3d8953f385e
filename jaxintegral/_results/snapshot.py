"""All of a result that can do without its programs, as a file or a pickle keeps it.

A snapshot is taken through the public members, so a new kind of result needs no code here.
"""

import functools
import importlib.metadata
import inspect
import math
import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from jaxintegral._errors import gathering
from jaxintegral._inputs.checks import is_integer
from jaxintegral._inputs.options import Options
from jaxintegral._results.container import is_plain
from jaxintegral._results.engine import Draws, SiteLayout
from jaxintegral._results.report import Cells, Report
from jaxintegral._version import __version__

Value = TypeVar("Value")
KEPT_MODELS, KEPT_DRAWS = 5, 4000
_LARGE_SITE, _DESCRIBED_MODELS = 500, 64
_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy", "scipy", "pandas", "formulaic")


class Result(Protocol):
    """What a snapshot reads of a result, beside the public members that it finds by itself."""

    rows_used: int
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame: ...

    def prior(self, name: str, num_draws: int) -> Draws: ...

    def posterior(self, name: str, num_draws: int) -> Draws: ...

    def _sites(self, name: str) -> dict[str, SiteLayout]: ...

    def _report(self) -> Report: ...

    def _calls_to_keep(
        self, posteriors: Mapping[str, Draws]
    ) -> dict[str, Callable[[], object]]: ...


def call_text(method: str, *arguments: object) -> str:
    """The key under which a call's value is kept."""
    return f"{method}({', '.join(map(repr, arguments))})"


@dataclass(frozen=True)
class Kept(Generic[Value]):
    """What a call returned, with the doubts that it raised; or why it refused."""

    value: Value | None  # None after a refusal
    doubts: list[str]
    refusal: str | None = None


@dataclass(frozen=True)
class KeptModel:
    sites: dict[str, SiteLayout]
    prior: Kept[Draws]
    posterior: Kept[Draws]


@dataclass(frozen=True)
class Snapshot:
    """Its fields, and those of the records in it, are the keys of the file format."""

    versions: dict[str, str]
    options: dict[str, object]
    report: list[str | Cells]
    summary: pd.DataFrame
    table: pd.DataFrame
    attributes: dict[str, object]  # the public ones, by name
    computed: dict[str, Kept[object]]  # the properties that are found on first use, and some calls
    draw_tables: dict[str, Kept[pd.DataFrame]]  # what the methods named "..._draws" return
    withheld: list[str]  # the other public members, which need the programs
    num_draws: int
    models: dict[str, KeptModel]

    def as_content(self) -> dict[str, object]:
        models = {
            name: {
                "sites": {site: vars(layout) for site, layout in model.sites.items()},
                "prior": vars(model.prior),
                "posterior": vars(model.posterior),
            }
            for name, model in self.models.items()
        }
        calls = {
            field: {name: vars(kept) for name, kept in getattr(self, field).items()}
            for field in ("computed", "draw_tables")
        }
        return vars(self) | calls | {"models": models}

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Snapshot":
        models = {
            name: KeptModel(
                {site: SiteLayout(**layout) for site, layout in model["sites"].items()},
                Kept(**model["prior"]),
                Kept(**model["posterior"]),
            )
            for name, model in content["models"].items()
        }
        calls = {
            field: {name: Kept(**kept) for name, kept in content[field].items()}
            for field in ("computed", "draw_tables")
        }
        given: dict[str, Any] = {**content, **calls, "models": models}
        return cls(**{field.name: given[field.name] for field in fields(cls)})


def _keep(call: Callable[[], Value]) -> Kept[Value]:
    """Doubts and refusals belong to whoever later asks for the value, not to whoever saves."""
    with gathering(quiet=True) as doubts:
        try:
            value = call()
        except ValueError as refusal:
            return Kept(None, [], str(refusal))
    return Kept(value, doubts)


def _keep_model(result: Result, name: str, count: int) -> KeptModel:
    too_large = max(result.rows_used, _LARGE_SITE)  # a mean for each row would be most of the file
    sites = {
        site: layout
        for site, layout in result._sites(name).items()
        if layout.support is not None or math.prod(layout.shape) < too_large
    }

    def draw(method: Callable[[str, int], Draws]) -> Draws:
        draws = method(name, count)
        return {site: np.asarray(values) for site, values in draws.items() if site in sites}

    prior = _keep(lambda: draw(result.prior))
    posterior = _keep(lambda: draw(result.posterior))
    return KeptModel(sites, prior, posterior)


def _described(value: object) -> object:
    """An option as plain data; a sampler or a device by its text."""
    if isinstance(value, Mapping):
        return {key: _described(part) for key, part in value.items()}
    return value if is_plain(value) else repr(value)


def plain_options(options: Options) -> dict[str, object]:
    public = {k: _described(v) for k, v in vars(options).items() if not k.startswith("_")}
    seed = options.seed if is_integer(options.seed) else np.array(options.entropy(), np.uint32)
    return public | {"seed": seed}


def current_versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"jaxintegral": __version__, "python": platform.python_version()} | libraries


def take_snapshot(result: Result, options: Options, top: int, num_draws: int) -> Snapshot:
    """With `num_draws` draws of each of the `top` best models; with none at all if `top` is 0."""
    summary = result.summary()
    leading = list(summary["log_evidence"].dropna().index[:top])
    described = summary.index[: max(top, _DESCRIBED_MODELS)]
    attributes: dict[str, object] = {}
    computed: dict[str, Kept[object]] = {}
    draw_tables: dict[str, Kept[pd.DataFrame]] = {}
    withheld: list[str] = []
    for name in (name for name in dir(result) if not name.startswith("_")):
        member = inspect.getattr_static(result, name)
        if name in vars(result) and isinstance(member, Mapping) and not isinstance(member, dict):
            # It computes its values on demand, perhaps for more models than can be listed.
            attributes[name] = {model: member[model] for model in described if model in member}
        elif name in vars(result) and is_plain(member):
            attributes[name] = member
        elif top and isinstance(member, functools.cached_property):
            computed[name] = _keep(functools.partial(getattr, result, name))
        elif top and name.endswith("_draws"):
            draw_tables[name] = _keep(functools.partial(getattr(result, name), num_draws))
        else:
            withheld.append(name)
    models = {name: _keep_model(result, name, num_draws) for name in leading}
    drawn = {name: model.posterior.value for name, model in models.items() if model.posterior.value}
    computed |= {text: _keep(call) for text, call in result._calls_to_keep(drawn).items()}
    return Snapshot(
        versions=current_versions(),
        options=plain_options(options),
        report=result._report().parts,
        summary=summary,
        table=result._table,
        attributes=attributes,
        computed=computed,
        draw_tables=draw_tables,
        withheld=withheld,
        num_draws=num_draws,
        models=models,
    )
