"""What each command does. Their docstrings are their help."""

import contextlib
import importlib.resources
from collections.abc import Iterator, Sequence
from pathlib import Path

from mpi4py import MPI

from dolfinx_minimax import plots
from dolfinx_minimax.calibration.fit import fit as fit_parameters
from dolfinx_minimax.calibration.report import describe
from dolfinx_minimax.case.case import Case, certify_options, writer_options, zones_of
from dolfinx_minimax.case.inputs import protect
from dolfinx_minimax.certification.certify import certify as certify_probes
from dolfinx_minimax.cli.check import say_zones
from dolfinx_minimax.cli.terminal import (
    counting_bar,
    deferred_signals,
    fraction_bar,
    progress_bar,
    say,
)
from dolfinx_minimax.errors import InputError, check_count
from dolfinx_minimax.estimation.filter import control_of
from dolfinx_minimax.parallel import collectively, on_root
from dolfinx_minimax.results.certificate import CERTIFICATE_FILES, in_words, write_certificate
from dolfinx_minimax.results.certificate_state import CertificateState
from dolfinx_minimax.results.fitted import FIT_FILES, write_fit
from dolfinx_minimax.results.folder import clear, refuse_existing, reserved
from dolfinx_minimax.results.writer import RUN_FILES, ResultWriter

_MOST_LINES = 20


def init(folder: Path) -> int:
    """Write a case to start from."""

    def copy() -> None:
        files = list((importlib.resources.files("dolfinx_minimax.cli") / "template").iterdir())
        if found := [file.name for file in files if (folder / file.name).exists()]:
            raise InputError(f"{folder} already holds {found[0]}; choose another folder")
        clear(folder, ())
        for file in files:
            (folder / file.name).write_bytes(file.read_bytes())

    on_root(MPI.COMM_WORLD, copy)
    case, out = folder / "case.toml", folder / "results"
    say(f"Wrote {folder}. Try:  dolfinx-minimax run {case} --out {out}")
    return 0


def run(case_file: Path, out: Path, overwrite: bool, resume: bool, no_spread: bool) -> int:
    """Run the filter, and write the results for ParaView and as tables."""
    case = Case(case_file)
    estimator = case.build(spread=False if no_spread else None)
    say_zones(case)
    on_root(MPI.COMM_WORLD, lambda: protect(case_file, out, RUN_FILES))
    control_of(estimator).expect(case.readings)
    clock, end = control_of(estimator).clock, case.period.end
    options, stop = writer_options(case), 0
    with (
        reserved_folder(out),
        deferred_signals() as signalled,
        ResultWriter(out, estimator, resume=resume, overwrite=overwrite, **options) as writer,
    ):
        writer.summary["time_zones"] = zones_of(case)
        if (state := estimator.state).step:
            say(f"Going on from the checkpoint at t = {state.t:.10g}.")
        steps = state.step + clock.count(state.t, end)
        with progress_bar(total=steps, initial=state.step, unit="step") as bar:
            for state in estimator.run(case.readings, until=end):
                writer.write(state)
                bar.update()
                if state.step < steps and (stop := signalled()):
                    break
    state = estimator.state
    if stop:
        say(f"Stopped at t = {state.t:.10g} with a checkpoint. Go on with --resume.")
        return 128 + stop
    say(
        f"{state.step} steps on {estimator.decomposition.count} subdomain(s), "
        f"{state.readings_used} readings used. Open {out / 'results.pvd'} in ParaView."
    )
    return 0


def certify(
    case_file: Path,
    out: Path,
    overwrite: bool,
    at: list[str] | None,
    every: int | None,
    map: bool,
    worst_case: bool,
    correlated_noise: bool,
    confidence: float | None,
    noise: str | None,
    tight: bool,
    seconds: float | None,
    exceedance: bool,
    resume: bool,
) -> int:
    """Give an interval for each probe that holds for any errors within the stated limits."""
    case = Case(case_file)
    estimator = case.build(spread=False)
    say_zones(case)
    if not case.probes and not map:
        raise InputError(f"{case_file}: there is nothing to certify; add [[probes]], or pass --map")
    try:
        times = [case.period.time(_number_or_text(time)) for time in at or [str(case.period.end)]]
    except InputError as error:
        raise InputError(f"--at: {error}") from None
    if every is not None:
        steps = control_of(estimator).clock.steps(case.period.start, case.period.end)
        ends = [case.period.start, *(step.end for step in steps)]
        times += [*ends[:: check_count("--every", every)], ends[-1]]
    switches = {"correlated_noise": correlated_noise, "tight": tight, "exceedance": exceedance}
    values = {"confidence": confidence, "noise": noise, "seconds": seconds}
    options = dict(certify_options(case))
    options |= {name: True for name, is_on in switches.items() if is_on}
    options |= {name: value for name, value in values.items() if value is not None}
    if seconds is not None and not options.get("tight"):
        raise InputError("--seconds limits the search of --tight; pass that too")
    if resume:
        options["state"] = CertificateState(out, model=writer_options(case)["model"])
    prepare_folder(case_file, out, CERTIFICATE_FILES, overwrite or resume)
    with (
        deferred_signals() if options.get("tight") else contextlib.nullcontext(int) as signalled,
        fraction_bar("") as progress,
    ):
        certificate = certify_probes(
            estimator,
            case.readings,
            case.probes,
            at=times,
            worst_case=worst_case,
            bound_map=map,
            progress=progress,
            stop=signalled,
            **options,
        )
        origin, stop = case.period.origin, signalled()
        write_certificate(out, certificate, estimator, origin=origin, overwrite=overwrite or resume)
    for line in in_words(certificate, len(case.probes) if every else _MOST_LINES, origin):
        say(line)
    say(f"Wrote {out / 'certificate.csv'}.")
    return stop and 128 + stop


def fit(case_file: Path, out: Path, overwrite: bool) -> int:
    """Adjust the parameters that have a range to the readings."""
    case = Case(case_file)
    if not case.parameters or not case.readings:
        raise InputError(
            f"{case_file}: a fit needs [[sensors]], and [parameters] with a range, such as "
            "speed = { value = 0.2, range = [0.1, 0.4] }"
        )
    case.build(spread=False)
    say_zones(case)
    prepare_folder(case_file, out, FIT_FILES, overwrite)
    with counting_bar(" runs") as progress:
        result = fit_parameters(
            lambda values: case.build(values, spread=False),
            case.parameters,
            case.readings,
            until=case.period.end,
            progress=progress,
        )
    on_root(MPI.COMM_WORLD, lambda: write_fit(out, case_file, result))
    for line in describe(result):
        say(line)
    say(f"Wrote {out / 'fitted.toml'}, which runs as it is.")
    return 0


def plot(folder: Path, at: str | None, no_animation: bool) -> int:
    """Draw the results in DIR into DIR/plots: fields, an animation, probes, readings, budget."""

    def draw() -> None:
        time = None if at is None else _number_or_text(at)
        for file in plots.plot_all(folder, at=time, animation=not no_animation):
            say(f"Wrote {file}.")

    on_root(MPI.COMM_WORLD, draw)
    return 0


@contextlib.contextmanager
def reserved_folder(out: Path) -> Iterator[None]:
    """Keep other runs out of a folder. Collective."""
    with contextlib.ExitStack() as lock:
        with collectively(MPI.COMM_WORLD):
            if MPI.COMM_WORLD.rank == 0:
                lock.enter_context(reserved(out))
        yield


def prepare_folder(case_file: Path, out: Path, names: Sequence[str], overwrite: bool) -> None:
    """Refuse now, and not after the work, what could not be written."""
    on_root(MPI.COMM_WORLD, lambda: protect(case_file, out, names))
    on_root(MPI.COMM_WORLD, lambda: refuse_existing(out, () if overwrite else names))
    on_root(MPI.COMM_WORLD, lambda: clear(out, ()))


def _number_or_text(text: str) -> float | str:
    with contextlib.suppress(ValueError):
        return float(text)
    return text
