"""From NumPyro's distribution objects to the laws that are known by name."""

from collections.abc import Callable

from numpyro.distributions import Distribution

from jaxintegral._laws.base import Law, Parameters

Reading = tuple[Law, Parameters]
ReadLaw = Callable[[Distribution], Reading]
_READERS: dict[type, ReadLaw] = {}


def register(*classes: type) -> Callable[[ReadLaw], ReadLaw]:
    """Decorate the function that reads distributions of these classes."""

    def add(read: ReadLaw) -> ReadLaw:
        _READERS.update(dict.fromkeys(classes, read))
        return read

    return add


def named_law(distribution: Distribution) -> Reading | None:
    """The law and its parameters. Classes must match exactly: a subclass may have any density."""
    read = _READERS.get(type(distribution))
    return None if read is None else read(distribution)
