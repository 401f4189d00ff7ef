"""The two stages as open problems: models to print, edit and solve, round by round or at once."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

from tollset.errors import InputError, listing
from tollset.models.base import Model
from tollset.result import Result
from tollset.solvers.certify.answer import Answer
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.model import OpenFirstStage
from tollset.solvers.outer_loop import with_what_is_left
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.runtime import Record
from tollset.solvers.settings import Settings
from tollset.solvers.solve import conclude
from tollset.solvers.tolls.phases import Tolls
from tollset.solvers.tolls.problem import OpenSecondStage

Publish = Callable[[Answer], Result]


class _OpenProblem:
    def __init__(
        self, model: Model, problem: Problem, settings: Settings, publish: Publish
    ) -> None:
        self._model = model
        self._problem = problem
        self._settings = settings
        self._publish = publish
        self._history: list[Record] = []

    @property
    def model(self) -> Model:
        """The Pyomo model that is solved. Edits to it and to the study's model stay apart."""
        return self._model

    @contextmanager
    def _running(
        self, fixed: tuple[str, ...], **options: Any
    ) -> Iterator[tuple[Assigner, Settings]]:
        if given := [name for name in fixed if name in options]:
            raise InputError(f"{listing(given)} must be given when the problem is opened")
        settings = replace(self._settings, **options)
        with settings.running(self._model.supernetwork) as assigner:
            assigner.monitor.history += self._history
            yield assigner, settings
            self._history = list(assigner.monitor.history)

    def _step(self) -> AbstractContextManager[tuple[Assigner, Settings]]:
        return self._running((), time_limit=None, progress=False)

    def _concluded(
        self,
        solution: SideConstrainedEquilibrium,
        tolls: Tolls | None,
        assigner: Assigner,
        settings: Settings,
        as_they_stand: bool = False,
    ) -> Result:
        """As the study's problem, with the costs and goals that the open model has."""
        policy = replace(self._problem.policy.only([]), base=None)
        problem = replace(self._problem, flows=solution.problem, policy=policy)
        settings = replace(settings, search=False)
        (answer,) = conclude([(problem, solution)], tolls, assigner, settings, as_they_stand)
        return self._publish(with_what_is_left(answer, assigner.monitor))


class EquilibriumProblem(_OpenProblem):
    """The first stage, [TAP-VIP-SC-F] by the method of multipliers (5.2.1).

    `model` is the master problem: the augmented Lagrangian over the routes known so far. Any
    constraint on flows that is added to it becomes a goal at the next call of a method here.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> study.model.goals.shortcut = tollset.goals.capacity(study.model, {4: 1})
    >>> problem = study.equilibrium_problem()
    >>> while problem.add_routes() or not problem.converged:
    ...     _ = tollset.Solver("ipopt").solve(problem.model)
    ...     problem.update_multipliers()
    >>> round(float(problem.result().links.toll[4]), 4)
    6.5
    """

    def __init__(
        self, stage: OpenFirstStage, problem: Problem, settings: Settings, publish: Publish
    ) -> None:
        super().__init__(stage.stated.model, problem, settings, publish)
        self._stage = stage

    def add_routes(self) -> int:
        """Add shortest routes under the costs t(f) + ∇g(f) β, and say how many are new."""
        with self._step() as (assigner, _):
            return self._stage.add_routes(assigner)

    def update_multipliers(self) -> None:
        """After a solve of the model: set β to β + ρ s, and raise ρ if the goals lag behind."""
        with self._step() as (assigner, _):
            self._stage.update_multipliers(assigner)

    @property
    def converged(self) -> bool:
        """Whether the model's flows and multipliers solve the first stage, over all routes."""
        with self._step() as (assigner, _):
            return self._stage.converged(assigner)

    def result(self) -> Result:
        """The model's flows as they stand, checked, with the plain multipliers as tolls."""
        with self._step() as (assigner, settings):
            return self._concluded(self._stage.present(assigner), None, assigner, settings, True)

    def solve(self, **options: Any) -> Result:
        """Run the rounds to their end. Goals that no flow meets get their least adjustment.

        Args:
            **options: those of every solve; see `Study`.
        """
        with self._running(("warm_start",), **options) as (assigner, settings):
            return self._concluded(self._stage.solve(assigner), None, assigner, settings)


class TollProblem(_OpenProblem):
    """The second stage, [TOP] (5.2.4): the best tolls in P ∩ T for one f*.

    `model` holds P, the objective, and the rows of T that are known so far.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> problem = study.toll_problem(study.equilibrium(), "min_revenue")
    >>> while tollset.Solver("highs").solve(problem.model) == "optimal" and problem.add_cuts():
    ...     pass
    >>> round(problem.result().summary["revenue"], 2)
    887.57
    """

    def __init__(
        self, stage: OpenSecondStage, problem: Problem, settings: Settings, publish: Publish
    ) -> None:
        super().__init__(stage.stage.model, problem, settings, publish)
        self._stage = stage

    def add_cuts(self) -> int:
        """Add the rows of T that the model's tolls violate, and say how many.

        Call it also after freeing a toll or changing a cap on costs. It then writes the rows anew,
        and counts them all.
        """
        with self._step() as (assigner, _):
            stale, rows = self._stage.reread(), self._stage.rows
            added = rows.add_cuts()
            assigner.monitor.record("phase II", gap=rows.gap, cuts=len(rows))
            return max(len(rows), 1) if stale else added

    def result(self) -> Result:
        """The model's tolls as they stand, checked. They are not proven best, as `solve` does."""
        with self._step() as (assigner, settings):
            self._stage.reread()
            tolls = self._stage.present_tolls(assigner.monitor)
            return self._concluded(self._stage.solution, tolls, assigner, settings, True)

    def solve(self, **options: Any) -> Result:
        """Run Phase I and Phase II on the model as it stands, and leave the tolls in it.

        Args:
            **options: those of every solve; see `Study`.
        """
        with self._running(("free_tolls", "cuts", "gap", "warm_start"), **options) as (
            assigner,
            settings,
        ):
            self._stage.reread()
            tolls = self._stage.solve(settings.second_solver, assigner.monitor)
            return self._concluded(self._stage.solution, tolls, assigner, settings)
