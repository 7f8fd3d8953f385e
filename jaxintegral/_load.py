"""Read a result from a file."""

import os
from collections.abc import Mapping
from typing import Any

from jaxintegral._many import result as many
from jaxintegral._results import container
from jaxintegral._results.comparison import Comparison, SavedComparison
from jaxintegral._results.snapshot import Snapshot


def _checked(content: Mapping[str, object]) -> Comparison | many.Comparisons:
    result: Comparison | many.Comparisons
    if content.get("kind") == many.KIND:
        result = many.from_content(content)
    else:
        result = SavedComparison(Snapshot.from_content(content))
    repr(result)  # a malformed report should fail while the file is being read
    return result


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `Comparison.save` wrote. No code in the file is ever run.

    Args:
        path: The file.

    Returns:
        A `Comparison` that prints the same, and gives the same numbers and the draws that were
        kept. It has the further attributes `options` and `versions`. A file from `compare_many`
        gives that kind of result.

    Raises:
        DataError: The file is damaged, is not a saved result, or is from a newer release.

    Example:
        >>> import jaxintegral as ji
        >>> ji.ttest(ji.datasets.normal_sample()).save("ttest.zip")
        >>> ji.load("ttest.zip").options["alpha"]
        0.05
    """
    return container.read(path, _checked)
