"""Prints the derived time of each job, and writes build/gpu-model.json and derived.json."""

import json
import multiprocessing
import sys

from support.emulator import BUILD

from gpu_model import cards, jobs, laplacians, published
from torchsketch.bench._derived import DERIVED_FILE
from torchsketch.bench._model_jobs import JOBS

_HEADER = (
    f"{'launches':>9}{'reads':>6}{'blocks':>8}{'derived':>10}{'bound':>10}{'ratio':>7}{'target':>7}"
    f"{'plain':>11}"
)


def _row(record, target):
    derived, bound = record["derived_seconds"], record["bound_seconds"]
    missed = "  missed" if target and derived > target * bound else ""
    return (
        f"{record['job']:80}{record['launches']:9}{record['host_reads']:6}{record['blocks']:8,}"
        f"{derived * 1e3:7.2f} ms{bound * 1e3:7.2f} ms{derived / bound:7.1f}"
        f"{target or '':>7}{record['plain_seconds'] * 1e3:8.2f} ms{missed}"
    )


def _record(name, tally, bound, plain):
    return {
        "job": name,
        "card": tally.card.name,
        "launches": tally.launches,
        "host_reads": tally.host_reads,
        "blocks": tally.main_kernel.blocks if tally.kernels else 0,
        "derived_seconds": tally.seconds,
        "bound_seconds": bound,
        "plain_seconds": plain,
    }


def _measure(task):
    """Processes take a job by its place, as it holds functions that cannot be pickled."""
    card, place = task
    job = JOBS[place]
    tally = jobs.tallied(job, card)
    record = _record(job.name, tally, jobs.bound(job, card), jobs.plain_seconds(job, card))
    return record, [x.summary(card) for x in tally.kernels]


def _measure_sketch(name):
    sketch = laplacians.sketched(laplacians.GRAPHS[name](), cards.A100)
    name = f"{laplacians.PROBES} probes on {name}"
    record = _record(name, sketch.tally, sketch.bound_seconds, sketch.plain_seconds)
    return record | {"iterations": sketch.iterations, "set_up_seconds": sketch.set_up_seconds}


def main(details):
    tasks = [(card, place) for card in (cards.A100, cards.RTX_4090) for place in range(len(JOBS))]
    print("Derived, not measured. Each job has its full size, but of a long launch only some")
    print("blocks are interpreted, and their counts are extrapolated to the rest.")
    records, shown = [], None
    # More processes than two cores need, as some wait for a kernel that another is compiling.
    with multiprocessing.Pool(4) as pool:
        results = pool.imap(_measure, tasks)
        rates = pool.imap(published.derived_rate, published.PUBLISHED)
        for (card, place), (record, launches) in zip(tasks, results, strict=True):
            if card is not shown:
                print(f"\n{(shown := card).name:80}{_HEADER}")
            target = JOBS[place].target if card is cards.A100 else None
            print(_row(record, target), *(launches if details else ()), sep="\n    ", flush=True)
            records.append(record)
        seconds = {x["job"]: float(f"{x['derived_seconds']:.3g}") for x in records[: len(JOBS)]}
        DERIVED_FILE.write_text(json.dumps(seconds, indent=1) + "\n")
        print("\nMatrix products on an RTX A6000, in GFLOP/s")
        for (name, rate), derived in zip(published.PUBLISHED.items(), rates, strict=True):
            print(f"{name:14} derived {derived:6,.0f}, published {rate:6,.0f}")
    print(f"\n{'Resistance sketches on an A100':80}{_HEADER}")
    with multiprocessing.Pool(2) as pool:  # no more than the cores, as the set-up is timed
        for record in pool.imap(_measure_sketch, laplacians.GRAPHS):
            records.append(record)
            print(_row(record, laplacians.TARGET))
            print(
                "    {iterations} iterations; {set_up_seconds:.1f} s of set-up, measured".format(
                    **record
                )
            )
    (BUILD.parent / "gpu-model.json").write_text(json.dumps(records, indent=1) + "\n")


if __name__ == "__main__":
    main("--launches" in sys.argv)
