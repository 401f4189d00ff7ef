"""The gain against the number of toll sites."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import Any

import cloudpickle
from pyomo.common.modeling import unique_component_name

from tollset.errors import InputError
from tollset.models.arguments import Links
from tollset.models.schemes import at_most
from tollset.solvers.problem.tolerances import Accuracy
from tollset.study import Study
from tollset.sweeps.points import listed, pickled
from tollset.sweeps.sweep import Sweep, sweep
from tollset.typed import Count, typed


class _Here(Executor):
    """Runs each job in the calling thread, which is the one that hears Ctrl-C."""

    def submit(self, job: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        done: Future[Any] = Future()
        try:
            done.set_result(job(*arguments, **options))
        except Exception as error:
            done.set_exception(error)
        return done


@typed
def site_curve(
    study: Study,
    counts: Iterable[Count],
    links: Links = None,
    objective: Any = "min_total_cost",
    **options: Any,
) -> Sweep:
    """The best scheme for each number of sites. The study itself is not changed.

    Each search starts from the scheme before it, so the curve never falls. The table has the
    columns `sites` and `first_best_share`, which `plot()` draws, and those of any sweep.

    Args:
        study: with any goals and further limits on tolls.
        counts: the numbers of sites.
        links: the sites to choose among; by default all.
        objective: a leader's objective, by name.
        **options: those of a solve. A `time_limit` is for each count.

    >>> curve = tollset.site_curve(tollset.Study(tollset.example("braess")), [0, 1])
    >>> curve.table.first_best_share.round(2).tolist()
    [0.0, 1.0]
    """
    if not (counts := sorted(set(listed({"sites": counts})["sites"]))):
        raise InputError("the list of counts is empty")
    own = cloudpickle.loads(pickled(study))
    name = unique_component_name(own.model.policy, "sites")
    own.model.policy.add_component(name, at_most(own.model, counts[0], links))
    varied = f"policy.{name}.count"
    found = sweep(
        own, {varied: counts}, executor=_Here(), workers=1, objective=objective, **options
    )
    table = found.table.rename(columns={varied: "sites"})
    gain = "first_best_share" if "first_best_share" in table else "total_cost"
    if gain == "first_best_share" and table[gain].notna().all():
        # The same scheme, found again, differs by the noise of its equilibrium.
        best = table[gain].cummax()
        table[gain] = best.where(best - table[gain] <= Accuracy.violation, table[gain])
    return Sweep(table, ["sites"], ("sites", gain))
