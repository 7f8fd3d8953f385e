"""A traced function whose values have labels, so that it can be cut between any of them."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Generic, TypeVar

import jax
from jax.typing import ArrayLike

from jaxintegral._staging.staged import Piece, ancestry, cut, writes_in_place

Label = TypeVar("Label", bound=Hashable)


class Labelled(Generic[Label]):
    """Iterating gives the labels, in the order in which the function returned them."""

    def __init__(
        self, function: Callable[..., Mapping[Label, ArrayLike]], *examples: jax.ShapeDtypeStruct
    ) -> None:
        labels: list[Label] = []

        def listed(*arguments: jax.Array) -> list[ArrayLike]:
            values = function(*arguments)
            labels.extend(values)
            return list(values.values())

        self._closed = jax.make_jaxpr(listed)(*examples)
        self._variables = dict(zip(labels, self._closed.jaxpr.outvars, strict=True))

    def __iter__(self) -> Iterator[Label]:
        return iter(self._variables)

    def __contains__(self, label: object) -> bool:
        return label in self._variables

    @property
    def writes_in_place(self) -> bool:
        return writes_in_place(self._closed)

    def shape(self, label: Label) -> tuple[int, ...]:
        return self._variables[label].aval.shape

    def piece(self, inputs: Sequence[Label], outputs: Sequence[Label]) -> Piece:
        """Some values as a function of others."""
        given, wanted = ([self._variables[k] for k in labels] for labels in (inputs, outputs))
        return cut(self._closed, given, wanted)

    def uses(self, inputs: Sequence[Label], outputs: Sequence[Label]) -> list[bool]:
        """For each input, whether the outputs are computed from it."""
        given, wanted = ([self._variables[k] for k in labels] for labels in (inputs, outputs))
        needed = ancestry(self._closed, given, wanted)[1]
        return [variable in needed for variable in given]
