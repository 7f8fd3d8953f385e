"""What multinomial models need of each other, so that one trial can pass between them."""

from jaxintegral._errors import DataError, ModelError, name_rows
from jaxintegral._laws.categorical import Categorical
from jaxintegral._reading.model import Model


def check_multinomial_samples(models: list[Model]) -> None:
    if all(model.proper for model in models):
        return
    for model in models:
        if not (isinstance(model.law, Categorical) and model.law.counted):
            continue
        if other := next((other for other in models if other.law != model.law), None):
            raise ModelError(
                f"Model {model.name!r} observes multinomial samples of {model.law.categories} "
                f"categories and {other.name!r} does not, so neither can train the other. Write "
                "every model with `Multinomial`, or give every site a proper prior."
            )
        if (empty := model.y.reshape(-1, model.law.categories).sum(axis=1) == 0).any():
            raise DataError(
                f"Model {model.name!r}: the counts are all zero in {name_rows(empty)}, so there "
                "is no trial to train on. Remove that sample."
            )
        return
