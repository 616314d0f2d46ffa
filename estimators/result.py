"""What every estimator returns."""

from dataclasses import dataclass, field, replace

import numpy as np

from oche.models.arrays import Array

_PRINTED_COMPONENTS = 9  # all those of the reference task


@dataclass(frozen=True, eq=False)
class Estimate:
    """A gradient of the expected response, as the mean of single-throw estimates."""

    terms: Array = field(repr=False)
    """The single-throw estimates, one a row: (N, P)."""
    slopes: Array | None = field(default=None, repr=False, kw_only=True)
    """Each throw's Jacobian ∂miss/∂π, if known. `gauss-newton` takes its curvature from them.

    The shape is (N, P), or (N, D, P) for a miss (N, D).
    """
    fit_quality: float | None = field(default=None, kw_only=True)
    """The share of variance that a fitted model of the motion explains."""
    lag: Array | None = field(default=None, kw_only=True)
    """The time constant of each joint's motor in that model, in s. It is zero if no lag shows."""
    doubts: tuple[str, ...] = field(default=(), kw_only=True)
    """Warnings: reasons not to trust the gradient. `estimate` issues each as an `OcheWarning`."""
    _of_throws: bool = field(default=True, kw_only=True, repr=False)

    @property
    def gradient(self) -> Array:
        return np.mean(self.terms, axis=0)

    @property
    def standard_error(self) -> Array:
        """Each component's standard error. It is infinite if there is only one term."""
        if len(self.terms) < 2:
            return np.full_like(self.gradient, np.inf)
        return np.std(self.terms, axis=0, ddof=1) / np.sqrt(len(self.terms))

    def __repr__(self) -> str:
        shown = replace(self, terms=np.atleast_2d(self.terms))  # a user may give one flat row
        rows = {}
        with np.errstate(all="ignore"):
            rows["gradient"] = _format_row(shown.gradient)
            rows["standard error"] = _format_row(shown.standard_error)
        if self.fit_quality is not None:
            rows["fit quality"] = f"{self.fit_quality:>9.3f}"
        if self.lag is not None and self.lag.any():
            rows["lag, ms"] = _format_row(1000 * self.lag)

        lines = [_title(len(shown.terms), shown.terms.shape[1], self._of_throws)]
        lines += [f"  {name:<15}{text}" for name, text in rows.items()]
        lines += [f"  Warning: {message}" for message in self.doubts]
        return "\n".join(lines)


def _title(terms: int, parameters: int, of_throws: bool) -> str:
    noun = "parameter" if parameters == 1 else "parameters"
    title = f"Estimate of {parameters} {noun}"
    if terms > 1:
        title += f" from {terms:,} {'throws' if of_throws else 'episodes'}"
    return title


def _format_row(values: Array) -> str:
    cells = [f"{value:>9.3g}" for value in values[:_PRINTED_COMPONENTS]]
    if len(values) > _PRINTED_COMPONENTS:
        cells.append("...")
    return " ".join(cells)
