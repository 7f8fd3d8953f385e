"""The evidence of one proper model."""

from dataclasses import dataclass

import numpy as np

from jaxintegral._errors import DISTRUST, ModelError, gathering, listed, warn_of_doubts
from jaxintegral._inputs.data import check_program, name_of, private_copy
from jaxintegral._inputs.options import Options, Program, Seed
from jaxintegral._problem.problem import fitted_member, read_probes
from jaxintegral._results.findings import sentence
from jaxintegral._results.report import Report, warning_lines
from jaxintegral._scope import comparing


@dataclass(frozen=True, repr=False)
class Evidence:
    """The marginal likelihood of a model, with how it was computed and checked.

    Attributes:
        log_evidence: Its natural logarithm.
        mcse: The Monte Carlo standard error of that.
        method: The integrator.
        cross_check: A second estimate of `log_evidence`, by bridge sampling on Markov chains. It is
            NaN where the evidence is exact.
        cross_check_mcse: Its standard error.
        notes: Remarks on how the program was read.
        warnings: Reasons not to trust the result.
    """

    log_evidence: float
    mcse: float
    method: str
    cross_check: float
    cross_check_mcse: float
    notes: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        text = f"The log evidence is {self.log_evidence:.3f} ± {self.mcse:.3f}, by {self.method}."
        if np.isfinite(self.cross_check):
            text += f" Bridge sampling gives {self.cross_check:.3f} ± {self.cross_check_mcse:.3f}."
        return Report([*warning_lines(self.warnings), text, *self.notes]).as_text()


def evidence(
    model: Program, data: object, *, fit: object = None, seed: Seed = 0, tol: float = 0.01
) -> Evidence:
    """The marginal likelihood of one NumPyro model whose priors are all proper.

    Args:
        model: A NumPyro program.
        data: A mapping or a data frame. The program gets the entries that its signature names.
        fit: A NumPyro `MCMC` that has run, its samples, or ArviZ data. Its draws are starting
            points and a check, and cannot bias the result.
        seed: An integer or a JAX key.
        tol: The error wanted of the log evidence.

    Returns:
        Its `log_evidence` and `mcse`, the `method`, and a `cross_check` with `cross_check_mcse`.
        An `AccuracyWarning` says when it should not be trusted, as its `warnings` do.

    Raises:
        ModelError: A prior is improper, so that only `compare` can define the evidence.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def coin(y):
        ...     numpyro.sample("y", dist.Binomial(9, numpyro.sample("p", dist.Uniform())), obs=y)
        >>> round(float(np.exp(evidence(coin, {"y": 2}).log_evidence)), 2)
        0.1
    """
    name = name_of(model)
    check_program(name, model)
    options = Options(seed=seed, tol=tol, fits=None if fit is None else {name: fit})
    with comparing(options), gathering() as on_reading:
        (probe,), distinct = read_probes({name: model}, private_copy(data))
        if improper := [site.name for site in probe.model.sites if not site.proper]:
            raise ModelError(
                f"Model {name!r} has an improper prior on {listed(improper)}, so by itself it has "
                "no evidence. Pass it to `ji.compare` with its rivals."
            )
        generator = np.random.default_rng(options.entropy())
        _, family, doubts = fitted_member(probe, distinct, None, options, generator)
    posterior = family.posterior
    assert posterior is not None
    doubts = posterior.doubts + doubts
    if posterior.error > tol:
        doubts.append(f"the error of its log evidence, {posterior.error:.3g}, is above tol={tol:g}")
    warnings = [sentence(None, d) for d in on_reading] + [sentence(name, d) for d in doubts]
    warn_of_doubts(DISTRUST, warnings)
    return Evidence(
        float(posterior.log_marginal),
        float(posterior.error),
        posterior.method,
        float(posterior.bridge[0]),
        float(posterior.bridge[1]),
        list(probe.model.notes),
        warnings,
    )
