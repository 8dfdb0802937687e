"""`fit` from its arguments to its result."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from simulate.files.resampling import Sampling
from simulate.files.schema import FileReference
from simulate.logs import lags
from simulate.logs.experiment import Names, experiment_of, range_of
from simulate.logs.identification import Identified, identified, starting_at_rest
from simulate.logs.pages import fit_page
from simulate.logs.problem_text import problem_text
from simulate.logs.reading import check_spared, headed, read_tables
from simulate.logs.records import chosen_sampling, records_of, stated_time
from tightening import GuaranteeWarning, InputError
from tightening.common import limits
from tightening.common.arrays import Array, signal_names, whole_number
from tightening.common.display import Summarised, Summary, notice, progress
from tightening.common.parallel import one_blas_thread
from tightening.common.storage import write_files

SLOW = 200  # steps: a longer time constant suggests a longer dt
EVIDENCE = (
    "Nothing is proved yet. A tube designed from this file is proved for the model in it. That the model covers your "
    "plant is only evidence, from these logs and within their ranges. Test it on a new log with smpc check."
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """What `fit` returns: a model of each output, with the noise and the load that cover its errors.

    Attributes
    ----------
    notes : tuple of str
        How the logs were read, and what was assumed.
    """

    _found: Identified
    _sampling: Sampling
    _logs: tuple[FileReference, ...]
    notes: tuple[str, ...]

    @property
    def orders(self) -> list[int]:
        """The number of poles of each output."""
        return [one.model.structure.order for one in self._found.outputs]

    @property
    def order(self) -> int:
        """The largest number of poles of any output."""
        return max(self.orders)

    @property
    def delays(self) -> Array:
        """The dead times, in the unit of dt: a row for each output, and a column for each input and disturbance."""
        return np.array([one.model.structure.delays for one in self._found.outputs]) * (self._sampling.dt or 1)

    @property
    def fit(self) -> Array:
        """For each output, 1 − rms(error) / std(output) in a simulation of data that the model had not seen."""
        return np.array(self._found.fit_shares)

    @property
    def load(self) -> Array:
        """For each output, in its unit, the steady shift that the load could cause; per step for an integrator."""
        return self._found.load * self._found.experiment.output_range.half

    @property
    def warnings(self) -> list[str]:
        """The doubts about the model. They also stand at the top of the problem file and of its page."""
        return list(self._found.doubts)

    @property
    def text(self) -> str:
        """The problem file."""
        title, rows = self.summary()[:2]
        outputs = [f"{name}: {text}." for name, text in rows[: len(self.orders)]]
        return problem_text(self._found, self._sampling, [f"{title}.", *outputs, EVIDENCE])

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the problem file, and beside it a page with the suffix .html.

        Parameters
        ----------
        path : str or path
            The problem file, such as "plant.toml".

        Returns
        -------
        pathlib.Path
            The page.

        Raises
        ------
        InputError
            If a file cannot be written, or is one of the logs.
        """
        file, page = fit_paths(Path(path), self._logs)
        html = fit_page(self._found, self._sampling, self.summary(), self.notes)
        write_files({file: self.text.encode(), page: html.encode()})
        return page

    def facts(self) -> dict[str, Any]:
        return {
            "order": self.order,
            "orders": self.orders,
            "fit": self.fit.tolist(),
            "load": self.load.tolist(),
            "delays": self.delays.tolist(),
            "dt": self._sampling.dt,
            "time_unit": self._sampling.unit,
            "evidence": EVIDENCE,
            "warnings": self.warnings,
            "notes": list(self.notes),
        }

    def summary(self) -> Summary:
        experiment = self._found.experiment
        rows = [(name, self._in_words(i)) for i, name in enumerate(experiment.names.outputs)]
        rows.append(("fit", f"1 - rms(error) / std(output), on data left out: {self._found.folds.wording} in turn"))
        doubtful = ", with warnings" if self.warnings else ""
        return Summary(f"Fitted to {', '.join(experiment.log_names)} at {self._sampling}{doubtful}", rows, EVIDENCE)

    def _in_words(self, output: int) -> str:
        structure, names = self._found.outputs[output].model.structure, self._found.experiment.names
        unit = f" {self._sampling.unit}" if self._sampling.unit else ""
        slowest = lags.time_constant(structure.poles) * (self._sampling.dt or 1)
        parts = [
            f"order {structure.order}",
            "integrating" if structure.integrates else f"time constant {slowest:.4g}{unit}",
        ]
        delays = zip(names.drivers, self.delays[output], strict=True)
        parts += [f"dead time {delay:g}{unit} from {name}" for name, delay in delays if delay]
        return ", ".join([*parts, f"fit {100 * self.fit[output]:.0f} %", f"load {self.load[output]:.3g}"])


def fitted(
    logs: Sequence[FileReference], names: Names, dt: float | str | None, order: int | None, at_rest: bool
) -> Fit:
    stated, order = stated_time(dt), None if order is None else whole_number("order", order, 1, limits.FIT_ORDER)
    progress("reading the logs")
    tables = read_tables(logs, names.drivers + names.outputs, len(names.outputs))
    names = names.renamed(headed(names.drivers + names.outputs, tables))
    sampling = chosen_sampling(tables, stated)
    coarser = "Leave dt out to use the rows' own spacing, or give a longer one with its unit, as in 15min."
    records = records_of(tables, len(names.drivers), sampling, coarser)
    experiment, dropped = experiment_of(records, names, range_of(tables))
    notes = [*(record.reading for record in records), *dropped]
    for note in notes:
        notice(note)
    with one_blas_thread():
        if at_rest:
            experiment, assumed = starting_at_rest(experiment)
            notes.append(assumed)
            notice(assumed)
        found = identified(experiment, order)
    quickest = min(lags.time_constant(one.model.structure.poles) for one in found.outputs)
    if quickest > SLOW:
        notes.append(f"Every output's time constant is over {quickest:.0f} steps. A longer dt gives a quicker design.")
        notice(notes[-1])
    for doubt in found.doubts:
        warnings.warn(doubt, GuaranteeWarning, stacklevel=3)
    return Fit(found, sampling, tuple(logs), tuple(notes))


def checked_names(inputs: Any, disturbances: Any, outputs: Any) -> Names:
    names = Names(_names("inputs", inputs), _names("disturbances", disturbances), _names("outputs", outputs))
    if not (names.inputs and names.outputs):
        raise InputError("A fit needs at least one input and one output. Name their columns.")
    for kind, own in (("inputs and disturbances", names.drivers), ("outputs", names.outputs)):
        if len(own) > limits.FIT_SIGNALS:
            raise InputError(f"There are {len(own):,} {kind}; the limit of a fit is {limits.FIT_SIGNALS}. Use fewer.")
    return names


def fit_paths(file: Path, logs: Sequence[FileReference]) -> tuple[Path, Path]:
    """Of the problem file and its page, once it is known that both can be written."""
    if not file.name or file.suffix.lower() == ".html":
        raise InputError(
            f"{file} cannot be the problem file, as its page is saved beside it. Use a name like plant.toml."
        )
    paths = file, file.with_suffix(".html")
    for path in paths:
        check_spared(path, [log.path(Path()) for log in logs])
    return paths


def _names(key: str, given: Any) -> tuple[str, ...]:
    """Text may hold several names, with commas between. A number picks a column by its place, from 1."""
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",") if name.strip()]
    entries = list(given) if isinstance(given, Sequence) else [given]
    names = [f"column {one}" if isinstance(one, int | str) and str(one).isdecimal() else one for one in entries]
    return signal_names(key, names, len(names), "")
