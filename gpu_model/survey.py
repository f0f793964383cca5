"""Typical jobs on the machine: are the results those of the CPU kernels, and what would an A100 and its host need?

    python -m gpu_model.survey [JOB ...] [--data DATA] [--tables] [--profile 3]

Device time is the machine's model of the Triton launches, plus a launch and its bytes for each PyTorch operation.
"""

import argparse
import os
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchdesc as td
from gpu_model.cards import A100
from gpu_model.host import host_cost
from gpu_model.jobs import Job, host_jobs, jobs, run
from gpu_model.machine import Machine
from gpu_model.operations import Operations
from gpu_model.reports import kernel_table, profile


class Cost(NamedTuple):
    microseconds: float
    launches: int
    error: float
    machine: Machine


def graffiti(data: Path) -> list[Tensor]:
    return [td.io.read_image(data / f"oxford/graf/img{index}.png")[None] for index in (1, 2)]


def measure(job: Job) -> Cost:
    """The first run, which is not counted, has its warps reversed and its approximate instructions two ulps off."""
    grads: dict[torch.Size, Tensor] = {}
    expected = run(job, "numba", grads)
    with Machine(reverse=True, ulps=2, costs=False):
        disturbed = run(job, "triton", grads)
    with Machine() as machine, Operations() as others:
        actual = run(job, "triton", grads)
    errors = [(a.double() - b.double()).norm() / b.double().norm() for a, b in zip(disturbed + actual, 2 * expected)]
    seconds = machine.seconds() + others.launches * A100.launch + others.bytes / A100.bytes_per_second
    return Cost(1e6 * seconds, len(machine.launches) + others.launches, float(torch.stack(errors).max()), machine)


def _print_profiles(machine: Machine, count: int) -> None:
    slowest_first = sorted(machine.launches, key=lambda launch: -launch.seconds())
    distinct = {(launch.kernel, str(launch.constants)): launch for launch in slowest_first}
    for launch in list(distinct.values())[:count]:
        print(f"{launch.kernel}\n{profile(machine.launches, launch.kernel, 8, **launch.constants)}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the jobs to run; all by default")
    parser.add_argument("--tables", action="store_true", help="list each job's kernels")
    parser.add_argument(
        "--profile", type=int, default=0, help="for how many of each job's kernels to list source lines"
    )
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHDESC_DATA"), help="folder of the data sets")
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data or TORCHDESC_DATA must name the folder that holds oxford/graf")
    all_jobs = jobs(*graffiti(options.data))
    if unknown := set(options.names) - all_jobs.keys():
        parser.error(f"names must be among {', '.join(all_jobs)}, got {', '.join(unknown)}")
    for name, job in all_jobs.items():
        if name not in (options.names or [name]):
            continue
        cost = measure(job)
        host = f", host {host_cost(host_jobs()[name]):.0f}" if name in host_jobs() else ""
        print(
            f"{name}: {cost.microseconds:.0f} modelled µs, {cost.launches} launches, error {cost.error:.0e}{host}",
            flush=True,
        )
        if options.tables:
            print(kernel_table(cost.machine.launches, A100), end="\n\n")
        _print_profiles(cost.machine, options.profile)


if __name__ == "__main__":
    main()
