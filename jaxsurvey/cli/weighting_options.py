"""The options of ``jaxsurvey estimate`` that calibrate the weights and replicate them."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from cyclopts import Parameter

if TYPE_CHECKING:
    from jaxsurvey.tables.survey import Survey


@Parameter(name="*", group="Calibration")
@dataclass(frozen=True, kw_only=True)
class CalibrationOptions:
    """How the weights are made to reproduce known totals.

    Parameters
    ----------
    calibrate
        A file of known totals, with the columns variable, level and total. An empty level marks a numeric variable.
    method
        The calibration: linear (post-stratification and GREG) by default.
    bounds
        The least and greatest calibrated weight over design weight, such as 0.5,2. The logit method needs them.
    households
        The column whose rows share one calibrated weight.
    calibration_scale
        A column of positive numbers proportional to the working model's variance.
    exact_derivative
        Standard errors use the calibrated estimator's exact derivative, and not R survey's form.
    write_weights
        Write the file's rows to this file, with the column calibrated_weight added.
    """

    calibrate: Path | None = None
    method: Literal["linear", "raking", "logit"] | None = None
    bounds: str | None = None
    households: str | None = None
    calibration_scale: str | None = None
    exact_derivative: bool = False
    write_weights: Path | None = None

    def check(self) -> None:
        """Refuses settings of a calibration that is not asked for."""
        for option, value in vars(self).items():
            if value and self.calibrate is None:
                raise ValueError(f"--{option.replace('_', '-')} is for calibration. Give the totals in --calibrate.")

    def apply(self, survey: "Survey") -> "Survey":
        """The survey, calibrated if that was asked for."""
        if self.calibrate is None:
            return survey
        return survey.calibrate(
            self.calibrate, method=self.method or "linear", bounds=self.bounds, households=self.households,
            scale=self.calibration_scale, exact=self.exact_derivative,
        )  # fmt: skip


@Parameter(name="*", group="Variance")
@dataclass(frozen=True, kw_only=True)
class VarianceOptions:
    """How variances are estimated.

    Parameters
    ----------
    variance
        The method; linearized by default. With --replicate-weights it says how they were made, which sets their
        scale: successive-difference is the method of the ACS and the CPS.
    replicate_weights
        Columns of replicate weights: names, a pattern such as 'PWGTP*' or a range such as w1..w80.
    replicate_scale
        In place of --variance, the multiplier of their squared differences: one, or one each.
    fay
        Fay's coefficient, for --variance brr or fay.
    replicates
        How many bootstrap replicates to draw; 500 by default.
    seed
        The same seed gives the same bootstrap replicates.
    """

    variance: Literal["linearized", "jackknife", "brr", "fay", "bootstrap", "successive-difference"] | None = None
    replicate_weights: str | None = None
    replicate_scale: str | None = None
    fay: float | None = None
    replicates: int | None = None
    seed: int = 0

    def apply(self, survey: "Survey") -> "Survey":
        """The survey, with replicates if they were asked for."""
        settings = (self.replicate_weights, self.replicate_scale, self.fay, self.replicates)
        if self.variance in (None, "linearized") and all(value is None for value in settings):
            return survey
        if self.variance == "linearized" and self.replicate_weights is not None:
            raise ValueError("--variance linearized does not use --replicate-weights. Leave out one of them.")
        return survey.replicate(
            None if self.variance == "linearized" else self.variance, weights=self.replicate_weights,
            scale=self.replicate_scale, fay=self.fay, replicates=self.replicates, seed=self.seed,
        )  # fmt: skip


DEFAULT_CALIBRATION, DEFAULT_VARIANCE = CalibrationOptions(), VarianceOptions()
