"""The ``saeme`` command. It imports nothing heavy until its arguments have been read."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from saeme_pymc.errors import InputError, held_warnings, listing
from saeme_pymc.shared_state import ignoring
from saeme_pymc.version import __version__

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

_OVERRIDES = {
    "seed": "the seed of everything that is random",
    "draws": "the draws in each chain",
    "tune": "the warm-up steps in each chain",
    "chains": "the number of chains",
}
_NO_MEMORY = (
    "the memory ran out. Any results that were finished are in results/. Ask for fewer --draws or "
    "--chains, or count the population into a cross-table."
)
_EXIT_CODES = (
    f"Exit codes: 0 done; {BAD_INPUT} bad input; {NOT_CONVERGED} everything was written, but a "
    "fit did not converge."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command == "run" and options.out is None and not options.check:
        parser.error("run needs --out DIR, or --check")
    for stream in (sys.stdout, sys.stderr):  # an old console cannot show every area's name
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        # The package's own warnings are printed once, at the end.
        with held_warnings(), ignoring(r"\s*ArviZ is undergoing"):
            unconverged = _carry_out(options)
    except (InputError, OSError) as error:
        print(f"saeme: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else 1
    except MemoryError:
        print(f"saeme: {_NO_MEMORY}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("saeme: interrupted.", file=sys.stderr)
        return INTERRUPTED
    if unconverged:
        print(
            f"saeme: {listing(unconverged)} did not converge. Do not publish those figures; "
            "the warnings say what to try.",
            file=sys.stderr,
        )
    return NOT_CONVERGED if unconverged else 0


def _carry_out(options: argparse.Namespace) -> list[str]:
    from saeme_pymc.specs.calls import within
    from saeme_pymc.specs.demo import run_demo
    from saeme_pymc.specs.plan import prepare
    from saeme_pymc.specs.releasing import plan_release, run_release
    from saeme_pymc.specs.run import run, tell_checked
    from saeme_pymc.specs.spec import read_spec
    from saeme_pymc.specs.validation import with_validation

    overrides = {
        name: value for name in _OVERRIDES if (value := getattr(options, name)) is not None
    }
    if options.command == "demo":
        return run_demo(overrides, options.out, options.quiet)
    with within(str(options.spec)):
        spec = read_spec(options.spec, overrides)
        plan = with_validation(prepare(spec), spec) if spec.entries else None
        release = plan_release(spec, options.out) if spec.indicators else None
    if options.check:
        tell_checked(plan, options.quiet)
        return []
    results = {} if plan is None else run(plan, options.out, options.quiet)
    if release is not None:
        run_release(release, options.out, options.quiet)
    return [name for name, result in results.items() if not result.converged]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="saeme", description="Small-area estimates, compared in a report.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=f"saeme {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "go from a bundled survey with weights and clusters to a report and a release"
    demo = commands.add_parser("demo", help=summary, description=summary)
    summary = "run a spec: compare its estimators, and make its release"
    run = commands.add_parser("run", help=summary, description=summary, epilog=_EXIT_CODES)
    run.add_argument("spec", type=_path, metavar="SPEC.toml", help="see docs/spec.md")
    run.add_argument("--check", action="store_true", help="check the spec and its data, and stop")
    for command, default in ((demo, Path("saeme-demo")), (run, None)):
        command.add_argument(
            "--out", type=_path, default=default, metavar="DIR", help="the folder for the outputs"
        )
        command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        for name, meaning in _OVERRIDES.items():
            command.add_argument(f"--{name}", type=int, metavar="N", help=meaning)
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()


if __name__ == "__main__":
    sys.exit(main())
