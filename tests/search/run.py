"""Search for faults: run the library on generated problems whose exact answers are known.

    python tests/search/run.py --seed 1000 --problems 2000
    python tests/search/run.py --family linear --seed 1234 --problems 1 --show all

A family is a module of this folder with `trials(rng)`, which generates one problem. Problem n
depends only on its family and on n, and a search runs the problems from `seed` upwards.
"""

import argparse
import importlib
import multiprocessing
import os
import re
import sys
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "support"))

import jax
import numpy as np
from summary import broken_limits, report
from verdicts import Outcome, judge

import smcjax

# Each family's share of the problems.
FAMILIES = {
    "linear": 25,
    "scalar": 28,
    "markov": 17,
    "dynamic_glms": 15,
    "conjugate": 10,
    "weighted": 4,
    "densities": 2,
    "fits": 3,
    "posteriors": 3,
}
# Compiled programs hold memory maps, of which Linux allows a process 65,530.
MOST_MEMORY_MAPS = 40_000
SHOWN = {
    "none": set(),
    "faults": set(Outcome) - {Outcome.RIGHT, Outcome.WARNED, Outcome.REFUSED},
    "all": set(Outcome),
}


def plan(seed, num_problems, families):
    """The numbers of each family's problems."""
    turns = [family for family in families for _ in range(FAMILIES[family])]
    turns = np.random.default_rng(0).permutation(turns)
    numbers = range(seed, seed + num_problems)
    return {name: [n for n in numbers if turns[n % len(turns)] == name] for name in families}


def trials_of(family, number):
    rng = np.random.default_rng([zlib.crc32(family.encode()), number])
    return importlib.import_module(family).trials(rng)


def _release_programs():
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MOST_MEMORY_MAPS:
        jax.clear_caches()


def search(family, numbers, methods="", show="faults"):
    """The verdicts on these problems of one family, for the methods that match a pattern."""
    verdicts, start = [], time.process_time()
    for count, number in enumerate(numbers, 1):
        for trial in trials_of(family, number):
            if not re.search(methods, trial.method):
                continue
            with jax.enable_x64(trial.features.get("precision") == "float64"):
                verdict = judge(trial)
            verdicts.append(verdict)
            if verdict.outcome in SHOWN[show]:
                varied = " ".join(f"{name}={value}" for name, value in trial.features.items())
                print(
                    f"{verdict.outcome.upper()}: {trial.method}, --family {family} --seed {number}"
                    f"\n    {varied}\n    {verdict.detail}",
                    flush=True,
                )
        if count % 10 == 0:
            _release_programs()
    seconds = time.process_time() - start
    print(f"{family}: {len(numbers)} problems in {seconds:.0f} s of CPU", file=sys.stderr)
    return verdicts


def compile_lightly():
    """The problems are small, so compiling is most of the cost, and threads would only wait."""
    flags = ["cpu_parallel_codegen_split_count=1", "backend_optimization_level=1"]
    if jax.__version_info__ < (0, 11):
        flags.append("cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in flags))
    for threads in ("PJRT_NPROC", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(threads, "1")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--family", action="append", choices=FAMILIES, help="by default, all")
    parser.add_argument("--method", default="", help="a pattern for the names of the methods")
    parser.add_argument("--show", choices=SHOWN, default="faults", help="which trials to print")
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args(arguments)

    compile_lightly()
    print(f"Searching {Path(smcjax.__file__).parent}, from problem {options.seed}", flush=True)
    planned = plan(options.seed, options.problems, options.family or list(FAMILIES))
    jobs = [(name, numbers, options.method, options.show) for name, numbers in planned.items()]
    # A process for each family returns all that the family compiled.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context, max_tasks_per_child=1) as pool:
        running = [pool.submit(search, *job) for job in jobs if job[1]]
        verdicts = [verdict for family in running for verdict in family.result()]

    print(f"\n{report(verdicts, options.problems)}")
    broken = broken_limits(verdicts) if verdicts else ["no trial was run"]
    for limit in broken:
        print(f"BROKEN: {limit}")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
