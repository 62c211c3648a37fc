"""One request at one point on its way: what it is fitted to, what came of it, and how far off."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..jobs import Job
from ..kpk.container import read_file, write_file
from ..measure.allowance import Allowance
from ..measure.bound import Bound
from ..measure.meter import Measurement
from ..report import Report, Result
from .request import Request
from .surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Finding:
    """The true errors of a result, as a player has measured them."""

    times: Floats  # (samples,): in the clip's own frames, in any order
    relative_errors: Floats  # (nodes, samples): each as a share of its limit
    max_error_mm: float
    worst_bone: str
    worst_frame: float
    tolerance_mm: float

    @classmethod
    def of(cls, bound: Bound, measurement: Measurement) -> "Finding":
        """Describe a reading of the error meter."""
        to_mm = 1000 * bound.clip.metres_per_unit
        distances = measurement.distances
        node, sample = np.unravel_index(distances.argmax(), distances.shape)
        return cls(
            times=measurement.times,
            relative_errors=measurement.relative_errors,
            max_error_mm=float(distances[node, sample]) * to_mm,
            worst_bone=bound.clip.skeleton.names[node],
            worst_frame=float(measurement.times[sample]),
            tolerance_mm=bound.tolerance * to_mm,
        )


@dataclass(frozen=True, eq=False)
class Attempt:
    """Each stage of the loop makes a new attempt from the one before."""

    request: Request
    surrogate: Surrogate
    # What is promised, where that is not the same tolerance on all nodes and frames.
    limits: Allowance | None = None
    # The part of the tolerance that the fit may use. It starts as its `share`, and is tightened.
    allowance: Allowance | None = None
    share: Allowance | None = None
    # (nodes,): the shares that it must keep to by itself, where no player adds the errors up.
    own_shares: Floats | None = None
    # With stored keys: an attempt whose result is the clip that fits start from, and its errors.
    start: "Attempt | None" = None
    # Where those keys are too far off, the fit counts its errors from them and not the original.
    # `room` is then the part of the limits that it may use, and `excess` what they were raised by.
    room: Allowance | None = None
    excess: Allowance | None = None
    fits: int = 0  # How many have been made with this surrogate.
    fitted: Result | None = None
    changed: bool = False  # Whether the result plays any differently from the original.
    spent: bool = False  # No more fits are to be made.
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def result(self) -> Result:
        """The latest fit. Whatever a player is given has one."""
        assert self.fitted is not None
        return self.fitted

    @property
    def worst(self) -> float:
        """The largest error that has been found, as a share of its limit."""
        errors = (float(each.relative_errors.max(initial=0)) for each in self.findings)
        return max(errors, default=0.0)

    def bound(self) -> Job[Bound]:
        """The promise that the result must keep."""
        bound = yield from self.surrogate.checker.bound()
        if self.limits is None:
            return bound
        character = replace(bound.body.character, allowance=self.limits)
        tolerances = bound.node_tolerances * self.limits.nodes
        body = replace(bound.body, character=character)
        return replace(bound, body=body, node_tolerances=tolerances)

    def errors(self) -> tuple[Floats, Floats]:
        """The times (samples,) and the relative errors (nodes, samples) of all the findings."""
        times = np.concatenate([each.times for each in self.findings])
        return times, np.hstack([each.relative_errors for each in self.findings])

    def noting(self, note: str) -> "Attempt":
        """The same attempt, with one more thing to tell the user."""
        return replace(self, notes=(*self.notes, note))

    def with_finding(self, finding: Finding) -> "Attempt":
        """Add what a player found. The report gets its figures if they are the worse ones."""
        report = self.result.report
        if not self.request.is_bounded:  # Nothing is a limit, but the fit should not be far out.
            expected = max(report.max_error_mm, finding.tolerance_mm)
            excess = np.full_like(finding.relative_errors, finding.max_error_mm / expected)
            finding = replace(finding, relative_errors=excess)
        else:
            report = replace(report, tolerance_mm=finding.tolerance_mm)
        if finding.max_error_mm > report.max_error_mm:
            report = replace(
                report,
                max_error_mm=finding.max_error_mm,
                worst_bone=finding.worst_bone,
                worst_frame=finding.worst_frame,
            )
        return replace(self.with_report(report), findings=(*self.findings, finding))

    def with_report(self, report: Report) -> "Attempt":
        """Correct the report, and the figures in the .kpk file with it."""
        data = self.result.data
        if data is not None and _stored_figures(report) != _stored_figures(self.result.report):
            stored = read_file(data)[0]
            layout = replace(stored.layout, **_stored_figures(report))
            data = write_file([replace(stored, layout=layout)])
        return replace(self, fitted=replace(self.result, report=report, data=data))


def _stored_figures(report: Report) -> dict[str, Any]:
    """The figures of a report that a .kpk file holds too, by their names in its layout."""
    return {
        "max_error_mm": report.max_error_mm,
        "mean_error_mm": report.mean_error_mm,
        "tolerance_mm": report.tolerance_mm or 0.0,
    }
