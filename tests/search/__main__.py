"""`make soak`: the fault search at length."""

import argparse
import sys
import time
from collections import Counter

from search.runner import Search


def main():
    parser = argparse.ArgumentParser(prog="soak", description=__doc__)
    parser.add_argument("--cases", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seed", type=int, action="append", help="only this case, and its story")
    parser.add_argument("--sequence", action="append", help="only this one; the seeds then differ")
    parser.add_argument("--without", metavar="CODE", help="take this rule from the guard")
    options = parser.parse_args()
    started_s = time.monotonic()
    search = Search(options.sequence)
    seeds = options.seed or range(options.first_seed, options.first_seed + options.cases)
    endings, failed = Counter(), []
    for verdict in search.run(search.cases(seeds), without_rule=options.without):
        endings[verdict.ending] += 1
        if verdict.complaints:
            failed.append(verdict.case.seed)
            print(f"FAILED {verdict.case}", *verdict.complaints, sep="\n    ", flush=True)
        if options.seed:
            print(f"The story of {verdict.case}", *verdict.story, sep="\n")
        if endings.total() % 500 == 0:
            print(f"{endings.total()} of {len(seeds)} cases", flush=True)
    print("Endings:", ", ".join(f"{code} {count}" for code, count in endings.most_common()))
    minutes = (time.monotonic() - started_s) / 60
    print(f"{len(seeds) - len(failed)} passed, {len(failed)} failed")
    print(f"That took {minutes:.1f} min.")
    if failed:
        chosen = [f"--sequence {name}" for name in options.sequence or ()]
        chosen += [f"--without {options.without}"] if options.without else []
        print(f"To repeat one: make soak ARGS='{' '.join([*chosen, f'--seed {min(failed)}'])}'")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
