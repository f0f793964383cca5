"""What typical jobs would cost on an A100 and its host, by the model of ``gpu_model``. These are not measured times."""

from typing import Any

from benchmarks.common import Options, print_table


def run(options: Options) -> None:
    # These import Triton, which the other sections do without.
    from gpu_model.host import host_cost
    from gpu_model.jobs import host_jobs, jobs
    from gpu_model.survey import graffiti, measure

    if options.data is None:
        raise FileNotFoundError("this section needs oxford/graf; name its folder with --data")
    all_jobs, small_jobs = jobs(*graffiti(options.data)), host_jobs()

    def row(name: str) -> list[Any]:
        cost = measure(all_jobs[name])
        host = f"{host_cost(small_jobs[name]):,.0f}" if name in small_jobs else ""
        return [f"`{name}`", f"{cost.microseconds:,.0f}", cost.launches, host, f"{cost.error:.0e}"]

    names = [name for name in all_jobs if (options.only or "") in name]
    print_table(["Job", "Modelled µs", "Launches", "Host, in additions", "Error"], map(row, names))
