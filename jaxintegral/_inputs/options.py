"""The keywords of `compare`, checked."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxintegral._errors import ModelError, listed
from jaxintegral._inputs.checks import (
    check_choice,
    check_count,
    is_integer,
    is_number,
    is_share,
    require,
)
from jaxintegral._inputs.data import check_program, name_of
from jaxintegral._inputs.training_sampler import TrainingSampler

Program = Callable[..., Any]
Models = Mapping[str, Program] | Sequence[Program]
Seed = int | np.integer | jax.Array | np.ndarray  # an integer, or one JAX key
Samplers = str | Mapping[str, str | TrainingSampler | Callable[..., Any]]
CompactSets = Mapping[str, Mapping[str, tuple[ArrayLike, ArrayLike]]]  # by model and site
Devices: TypeAlias = int | jax.Device | Sequence[jax.Device]


def named_models(models: Models) -> dict[str, Program]:
    """The programs by name."""
    if isinstance(models, Mapping):
        pairs = list(models.items())
    elif isinstance(models, Sequence) and not isinstance(models, str):
        pairs = [(name_of(program), program) for program in models]
    elif callable(models):
        pairs = [(name_of(models), models)]
    else:
        raise ModelError(f"models must map names to NumPyro programs, but is {models!r}.")
    for name, program in pairs:
        check_program(name, program)
    names = [name for name, _ in pairs]
    if len(names) < 2:
        raise ModelError(f"A comparison needs at least two models, but got {len(names)}.")
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"Two models are named {repeated!r}. Pass a mapping with distinct names.")
    return dict(pairs)


@dataclass(frozen=True)
class Options:
    """See `compare` for the meaning of each."""

    seed: Seed = 0
    alpha: float = 0.05
    prior_probs: Any = None
    tol: float = 0.01
    num_draws: int | None = None
    max_draws: int | None = None
    estimator: str = "auto"
    sampler: Samplers = "auto"
    copies: str | Sequence[str] = "auto"
    compact_sets: CompactSets | None = None
    constrain: Any = False
    devices: Devices | None = None
    progress: bool | None = None
    time_limit: float | None = None
    fits: Mapping[str, object] | None = None
    # No keyword. Over many models the set-up errors average out, so each may be larger.
    _rough_set_up: bool = False
    _orders_in_chain: bool = False  # for rival methods, which need each model's own default prior

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], caller: Callable[..., object]) -> "Options":
        """The options that were left over after the caller's own arguments."""
        known = [field.name for field in fields(cls) if not field.name.startswith("_")]
        if unknown := [name for name in keywords if name not in known]:
            arguments = list(inspect.signature(caller).parameters)[:-1]
            raise TypeError(
                f"Unknown keyword {unknown[0]!r}. `{caller.__name__}` takes {arguments}, and the "
                f"options of `compare`: {known}."
            )
        return cls(**keywords)

    def __post_init__(self) -> None:
        require(is_share(self.alpha), "alpha", "between 0 and 1", self.alpha)
        require(is_number(self.tol) and self.tol > 0, "tol", "a positive number", self.tol)
        for name in ("num_draws", "max_draws"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least=2)
        check_choice("estimator", self.estimator, "auto", "conditional", "monte_carlo", "chib")
        self._check_copies()
        if self.time_limit is not None:
            positive = is_number(self.time_limit) and self.time_limit > 0
            require(positive, "time_limit", "a positive number of seconds", self.time_limit)
        chosen = self.progress is None or isinstance(self.progress, bool | np.bool_)
        require(chosen, "progress", "a boolean or None", self.progress)
        if not isinstance(self.constrain, bool):
            ends = self.constrain if isinstance(self.constrain, tuple | list) else ()
            ordered = len(ends) == 2 and all(map(is_number, ends)) and ends[0] < ends[1]
            require(ordered, "constrain", "a boolean or a finite (low, high)", self.constrain)
        if self.constrain and self.copies != "auto":
            raise ValueError(
                f"constrain takes the place of copies, so it excludes copies={self.copies!r}."
            )
        self.entropy()
        self.chosen_devices()

    def _check_copies(self) -> None:
        copies = self.copies
        if isinstance(copies, str):
            valid = copies in ("auto", "always")
        elif valid := isinstance(copies, Collection) and not isinstance(copies, Mapping):
            object.__setattr__(self, "copies", list(copies))
            valid = len(copies) > 0
        require(valid, "copies", "'auto', 'always' or a list of the models' names", copies)

    @property
    def copied(self) -> Sequence[str] | None:
        """The names of the models that alone get a copy, if the user listed them."""
        return None if isinstance(self.copies, str) else self.copies

    @property
    def allows_exact_factors(self) -> bool:
        """Whoever chooses how the chain is anchored or read gets the chain's numbers alone."""
        chose = self.compact_sets is not None or self.constrain or self._orders_in_chain
        return self.copies == "auto" and self.estimator == "auto" and not chose

    def entropy(self) -> list[int]:
        """The seed as words for NumPy's generators."""
        if is_integer(self.seed):
            return [int(self.seed) % 2**64]
        words = self.seed
        if isinstance(words, jax.Array) and jax.dtypes.issubdtype(words.dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(words)
        is_key = getattr(words, "dtype", None) == np.uint32 and np.ndim(words) == 1
        require(is_key, "seed", "an integer or one JAX key", self.seed)
        return np.asarray(words).tolist()

    def chosen_devices(self) -> tuple[jax.Device, ...]:
        local = jax.local_devices()
        if self.devices is None:
            return tuple(local)
        if is_integer(self.devices):
            require(
                1 <= self.devices <= len(local), "devices", f"from 1 to {len(local)}", self.devices
            )
            return tuple(local[: self.devices])
        devices = list(self.devices) if isinstance(self.devices, list | tuple) else [self.devices]
        valid = devices and all(isinstance(device, jax.Device) for device in devices)
        valid = valid and len(set(devices)) == len(devices)
        require(valid, "devices", "a number or a list of distinct JAX devices", self.devices)
        return tuple(devices)

    @property
    def effort(self) -> int:
        """Points for each integral that the set-up takes numerically, so its error is minor."""
        full = 1 << int(np.ceil(np.log2(np.clip(2.0 / self.tol**2, 2**11, 2**19))))
        return max(full // 8, 2**11) if self._rough_set_up else full

    def for_many_models(self) -> "Options":
        return replace(self, _rough_set_up=True)

    def check_names(self, names: list[str]) -> None:
        """Refuse an option that names an unknown model, before any model is read."""
        by_model = self.fits is None or isinstance(self.fits, Mapping)
        require(by_model, "fits", "a mapping from the models' names", type(self.fits).__name__)
        for option in ("sampler", "compact_sets", "prior_probs", "fits"):
            value = getattr(self, option)
            if hasattr(value, "keys") and (unknown := [k for k in value.keys() if k not in names]):  # noqa: SIM118
                raise ValueError(f"{option} names {unknown}, but the models are {names}.")
        if unknown := [name for name in self.copied or () if name not in names]:
            raise ValueError(f"copies names {unknown}, but the models are {listed(names, 30)}.")
        sets = self.compact_sets
        nested = isinstance(sets, Mapping) and all(isinstance(v, Mapping) for v in sets.values())
        require(sets is None or nested, "compact_sets", "{model: {site: (low, high)}}", sets)
        if not isinstance(self.sampler, Mapping):
            require(
                isinstance(self.sampler, str), "sampler", "text or a mapping by model", self.sampler
            )
        for name in names if isinstance(self.sampler, Mapping) else names[:1]:
            if not isinstance(choice := self.sampler_for(name), TrainingSampler):
                check_choice("sampler", choice, "auto", "nuts")
        self.log_prior_probs(names)

    def sampler_for(self, name: str) -> str | TrainingSampler:
        choice = (
            self.sampler.get(name, "auto") if isinstance(self.sampler, Mapping) else self.sampler
        )
        return TrainingSampler(choice) if callable(choice) else choice

    def log_prior_probs(self, names: list[str]) -> np.ndarray:
        given = self.prior_probs
        if given is None:
            return np.full(len(names), -np.log(len(names)))
        if hasattr(given, "keys"):
            if missing := [name for name in names if name not in given]:
                raise ValueError(f"prior_probs lacks the models {missing}.")
            given = [given[name] for name in names]
        wanted = f"{len(names)} non-negative numbers, one for each model, and not all zero"
        try:
            values = np.asarray(given, float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        valid = values.shape == (len(names),) and np.all(values >= 0) and 0 < values.sum() < np.inf
        require(valid, "prior_probs", wanted, self.prior_probs)
        with np.errstate(divide="ignore"):
            return np.log(values / values.sum())
