"""Replays seven months of a real daily load cycle under both scaling policies."""

from concurrent.futures import ThreadPoolExecutor

from benchmarks.support.command import coco
from benchmarks.support.results import result, write
from testbed.paths import SHARED


def main():
    chains, load = SHARED / "placement/chains-40.yaml", SHARED / "data/load/nyc_taxi.csv"
    if not (chains.exists() and load.exists()):
        print(f"replay: skipped, since {SHARED} lacks its inputs")
        return

    def replay(policy):
        return coco("simulate", chains, "--load", load, "--peak=160MB/s", f"--policy={policy}")

    with ThreadPoolExecutor() as pool:
        ours, theirs = pool.map(replay, ("coco", "scale-out"))
    ratio = theirs["coreSeconds"] / ours["coreSeconds"]
    # Equal losses, added up in different orders, differ in their last bits.
    more_loss = round(theirs["lossFraction"] - ours["lossFraction"], 15)
    results = [
        result("scale-out's core-seconds over ours", ratio, "ratio", ">= 1.2"),
        result("scale-out's loss less ours", more_loss, "fraction", ">= 0"),
    ]
    for run in (ours, theirs):
        name = run["policy"]
        results.append(result(f"{name}: mean", run["coreSeconds"] / run["seconds"], "cores"))
        results.append(result(f"{name}: loss", run["lossFraction"], "fraction"))
    write("replay", results)


if __name__ == "__main__":
    main()
