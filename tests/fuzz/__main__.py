"""`make fuzz`: a coverage-guided search, with atheris, for bytes that break the charger."""

import argparse
import importlib
import random
import resource
import sys
import time
from pathlib import Path

import atheris

from fuzz.damage import damage

FOLDER = Path(".fuzz")
CODEC_MODULES = [
    f"evcell_drivers.iso15118.exi.{name}" for name in ("element", "grammar", "rational", "values")
]
SMALL_BYTES, LARGE_BYTES = 4096, 1 + (1 << 16)

# For one input, with the cost of instrumentation and of the checks.
MOST_PROCESSOR_S = 5
MOST_GROWTH_MB = 50

# For an input that never returns, and so cannot be measured afterwards.
HANG_S = 30
MOST_RESIDENT_MB = 500


def limited(check):
    def run(data):
        before_s, before_mb = time.process_time(), peak_mb()
        check(data)
        assert time.process_time() - before_s < MOST_PROCESSOR_S, "too slow"
        assert peak_mb() - before_mb < MOST_GROWTH_MB, "too much memory"

    return run


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def mutate(data, max_size, seed):
    if seed % 3:
        return atheris.Mutate(data, max_size)
    return damage(random.Random(seed), data)[:max_size]


def load(name):
    """The module with the check, and the seeds for it."""
    unwatched = CODEC_MODULES if name == "exchange" else []  # which would only slow it down
    with atheris.instrument_imports(include=["evcell_drivers"], exclude=unwatched):
        target = importlib.import_module("fuzz.exchange" if name == "exchange" else "fuzz.decoder")
    if name == "large":
        builders = importlib.import_module("fuzz.costly").COSTLY
        return target, lambda: [target.input_for(build()) for build in builders]
    return target, target.seeds


def main():
    parser = argparse.ArgumentParser(prog="fuzz", description=__doc__)
    parser.add_argument("target", choices=("decoder", "large", "exchange"))
    parser.add_argument("--seconds", type=int, default=240)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replay", type=Path, metavar="FILE", help="only this input")
    options = parser.parse_args()
    target, seeds = load(options.target)
    corpus = FOLDER / options.target
    if not (options.replay or corpus.exists()):
        corpus.mkdir(parents=True)
        for number, data in enumerate(seeds()):
            (corpus / f"seed-{number}").write_bytes(data)
    flags = {
        "max_total_time": options.seconds,
        "seed": options.seed,
        "max_len": LARGE_BYTES if options.target == "large" else SMALL_BYTES,
        "timeout": HANG_S,
        "rss_limit_mb": MOST_RESIDENT_MB,
        "artifact_prefix": f"{corpus}-",
        "entropic_scale_per_exec_time": 1,
        "print_final_stats": 1,
    }
    arguments = [f"-{name}={value}" for name, value in flags.items()]
    arguments.append(str(options.replay or corpus))
    atheris.Setup([sys.argv[0], *arguments], limited(target.check), custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
