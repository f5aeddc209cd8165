"""Runs the tests and the manual's code of each release against today's package.

`python -m tests.releases [pytest arguments]` needs the repository's history.
"""

import fnmatch
import pathlib
import re
import shutil
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).parents[1]
COMMITS = {"0.1.0": "bc69e75", "0.2.0": "2f288f6", "0.3.0": "6f6e277"}

# These compare a release's own files with the package's names, its version or the rows of
# its demo, so a new name or version fails them.
# tests/test_interface.py checks that the old names and arguments remain.
LEFT_OUT = [
    "test_names_and_signatures_are_frozen",
    "test_the_reference_has_every_name",
    "test_the_catalog_has_every_constructor",
    "test_this_version_has_a_checkpoint_of_every_constructor",
    "test_every_release_has_its_interface",
    "test_trains_and_saves_a_plot",
]
# Rounding decides this one, which fails a third of the time on a release's own package.
# Today's test of that name takes enough seeds.
LEFT_OUT += ["test_ppo_on_gymnax"]

_ANCHOR = "Improved: the rule of `tuned` keeps one more copy of the parameters."
# Only a corrected wrong result or a recipe's improved rule is a reason.
EXPECTED_FAILURES = {
    "0.1.0": {
        "test_mistakes_name_the_leaf*": "Corrected: `update` with no `params` was refused.",
        "test_adaptive_equals_its_formulas_in_raw_units": "Improved: its rule is new.",
        "test_state_size_and_no_copy_of_it?optimizer7-4?": _ANCHOR,
        "test_every_released_checkpoint_opens_whole_and_continues": (
            "Improved: the recipes' rules have other states, which `upgrade` converts."
        ),
    },
    "0.2.0": {
        "test_a_base_with_an_iterate_of_its_own_is_refused*": (
            "Corrected: it ran in 0.1.0, so it runs with a warning."
        ),
        "test_an_implicit_step_away_from_the_point_played_is_refused*": (
            "Corrected: it ran in 0.1.0, so it takes an explicit step with a warning."
        ),
        "test_unchecked_types_cannot_tell_a_replicated_leaf*": (
            "Corrected: it ran in 0.1.0, so it runs with a warning."
        ),
        "test_adaptive_equals_its_formulas_in_raw_units": "Improved: its damping is new.",
        "test_state_size_and_no_copy_of_it?*-optimizer9-4?": _ANCHOR,
        **{
            f"test_a_released_checkpoint_opens_whole_and_continues?0.2.0/{name}?": (
                "Improved: the recipe has another state, which `upgrade` converts."
            )
            for name in ("adaptive", "tracking", "tuned")
        },
    },
    "0.3.0": {
        f"test_a_released_checkpoint_opens_whole_and_continues?{name}?": (
            "Improved: the recipe has no amplifier, and `upgrade` converts its state."
        )
        for name in ("0.2.0/tracking", "0.3.0/tracking", "0.3.0/tuned")
    },
}


def unpack(commit, folder):
    """The release without its package, and without the tests that import private names."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    shutil.rmtree(folder / "pfmd_optax")
    for file in folder.glob("tests/**/test_*.py"):
        if "pfmd_optax._" in file.read_text("utf-8"):
            file.unlink()


def failures(folder, arguments):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", "-rfE", *arguments]
    command += ["-k", f"not ({' or '.join(LEFT_OUT)})"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode > 1:
        sys.exit(done.stdout + done.stderr)
    print(done.stdout.splitlines()[-1], flush=True)
    return re.findall(r"^(?:FAILED|ERROR) (.*?)(?: - .*)?$", done.stdout, re.MULTILINE)


def faults(version, arguments):
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        unpack(COMMITS[version], folder)
        paths = [x for x in arguments if x.startswith("tests/")]
        if not all((folder / x).exists() for x in paths):
            return
        failed = {x: x.partition("::")[2] for x in failures(folder, arguments)}
        for pattern in EXPECTED_FAILURES[version]:
            rest = {k: v for k, v in failed.items() if not fnmatch.fnmatch(v, pattern)}
            if rest == failed and not paths:
                yield f"{version}: {pattern} is listed, but did not fail"
            failed = rest
        # A test that counts compilations needs JAX's caches empty, so it runs again alone.
        yield from (f"{version}: {x} failed" for x in failed if failures(folder, [x]))


if __name__ == "__main__":
    sys.exit("\n".join(x for v in COMMITS for x in faults(v, sys.argv[1:])) or 0)
