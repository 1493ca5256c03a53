"""A round of tracking: one training job logs a run, and people and scripts look at the others."""

from collections.abc import Callable, Sequence
from random import Random
from typing import Any

from mlflow.entities import (
    Dataset,
    DatasetInput,
    InputTag,
    Metric,
    Param,
    RunStatus,
    RunTag,
    ViewType,
)
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
from mlflow.utils.search_utils import SearchUtils

from benchmarks.applications.tracking.data import DAY, FAMILIES, NOW

PAGE = 100  # runs in a page of the web interface


class Tracking:
    """The store on one database, and the job that is logging to it."""

    def __init__(self, store: SqlAlchemyStore, runs: list[Any]) -> None:
        self.store, self.runs, self.now = store, runs, NOW
        self.job = runs[0]  # the earlier run that the job repeats, with the id of its own

    def activate(self) -> None:
        """Each store has its own connections."""

    def search(
        self,
        experiments: Sequence[str],
        condition: str = "",
        order: str = "attributes.start_time DESC",
        count: int = PAGE,
        skip: int = 0,
    ) -> list[str]:
        """Return names, since the two stores give a new run different ids."""
        token = SearchUtils.create_page_token(skip) if skip else None
        runs = self.store.search_runs(
            list(experiments), condition, ViewType.ACTIVE_ONLY, count, [order], token
        )
        return [run.info.run_name for run in runs]

    def experiments_of(self, team: str) -> list[str]:
        return sorted({run.experiment for run in self.runs if run.team == team})


def param_value(rng: Random) -> str:
    return str(2 ** int(6 * rng.random() ** 2))


def find_experiment(side: Tracking, rng: Random) -> object:
    return side.store.get_experiment_by_name(rng.choice(side.runs).experiment_name).experiment_id


def start_run(side: Tracking, rng: Random) -> object:
    like = rng.choice(side.runs)
    side.now += 60_000
    tags = {"user": like.user, "source.type": "LOCAL", "parentRunId": like.parent}
    run = side.store.create_run(
        like.experiment,
        like.user,
        side.now,
        [RunTag(f"mlflow.{key}", value) for key, value in tags.items()],
        f"job-{side.now}",
    )
    side.job = like._replace(id=run.info.run_id)
    return run.info.run_name


def log_params(side: Tracking, rng: Random) -> None:
    params = [Param(key, param_value(rng)) for key in FAMILIES[side.job.family].params]
    side.store.log_batch(side.job.id, [], params, [])


def log_dataset(side: Tracking, rng: Random) -> None:
    dataset = Dataset(side.job.dataset, "v1", "local", "{}")
    tags = [InputTag("mlflow.data.context", "training")]
    side.store.log_inputs(side.job.id, [DatasetInput(dataset, tags)])


def log_curves(side: Tracking, rng: Random) -> None:
    metrics = [
        Metric(key, rng.random(), side.now + 1000 * step, step)
        for step in range(rng.randint(5, 40))
        for key in FAMILIES[side.job.family].curves
    ]
    side.store.log_batch(side.job.id, metrics, [], [])


def log_score(side: Tracking, rng: Random) -> None:
    key = FAMILIES[side.job.family].scores[0]
    side.store.log_metric(side.job.id, Metric(key, rng.uniform(0.5, 1), side.now + 50_000, 0))


def tag_run(side: Tracking, rng: Random) -> None:
    side.store.set_tag(rng.choice(side.runs).id, RunTag("stage", "candidate"))


def end_run(side: Tracking, rng: Random) -> object:
    status = RunStatus.FINISHED if rng.random() < 0.9 else RunStatus.FAILED
    return side.store.update_run_info(side.job.id, status, side.now + 55_000, None).status


def list_experiments(side: Tracking, rng: Random) -> object:
    team = rng.choice(side.runs).team
    condition = rng.choice(("", f"name ILIKE '%{team}%'", f"tags.team = '{team}'"))
    found = side.store.search_experiments(
        max_results=25, filter_string=condition, order_by=["last_update_time DESC"]
    )
    return [experiment.name for experiment in found]


def latest_runs(side: Tracking, rng: Random) -> object:
    [page] = rng.choices(range(3), (7, 2, 1))
    return side.search([rng.choice(side.runs).experiment], skip=page * PAGE)


def best_runs(side: Tracking, rng: Random) -> object:
    run = rng.choice(side.runs)
    order = f"metrics.{FAMILIES[run.family].scores[0]} DESC"
    return side.search([run.experiment], "attributes.status = 'FINISHED'", order, 10)


def runs_by_params(side: Tracking, rng: Random) -> object:
    run = rng.choice(side.runs)
    keys = rng.sample(FAMILIES[run.family].params[:3], rng.randint(1, 3))
    condition = " AND ".join(f"params.{key} = '{param_value(rng)}'" for key in keys)
    return side.search([run.experiment], condition)


def runs_by_metrics(side: Tracking, rng: Random) -> object:
    run = rng.choice(side.runs)
    family = FAMILIES[run.family]
    conditions = [
        f"metrics.{family.scores[0]} > {rng.choice((0.8, 0.9, 0.95))}",
        f"metrics.train_loss < {rng.choice((0.2, 0.3, 0.5))}",
        f"params.{family.params[0]} = '{param_value(rng)}'",
    ]
    condition = " AND ".join(conditions[: rng.randint(1, 3)])
    return side.search([run.experiment], condition, f"metrics.{family.scores[0]} DESC")


def runs_by_name(side: Tracking, rng: Random) -> object:
    run = rng.choice(side.runs)
    prefix = run.name.rsplit("-", 1)[0]
    return side.search([run.experiment], f"attributes.run_name ILIKE '%{prefix}-%'")


def runs_by_dataset(side: Tracking, rng: Random) -> object:
    run = rng.choice(side.runs)
    condition = f"dataset.name = '{run.dataset}' AND dataset.context = 'training'"
    return side.search([run.experiment], condition)


def children_of_sweep(side: Tracking, rng: Random) -> object:
    run = rng.choice(side.runs)
    return side.search([run.experiment], f"tags.mlflow.parentRunId = '{run.parent}'")


def my_recent_runs(side: Tracking, rng: Random) -> object:
    run, since = rng.choice(side.runs), NOW - DAY * rng.choice((1, 7, 30))
    condition = f"tags.mlflow.user = '{run.user}' AND attributes.start_time > {since}"
    return side.search(side.experiments_of(run.team), condition)


def promoted_runs(side: Tracking, rng: Random) -> object:
    run, stage = rng.choice(side.runs), rng.choice(("production", "candidate"))
    condition = f"tags.stage = '{stage}' AND attributes.status = 'FINISHED'"
    return side.search(side.experiments_of(run.team), condition, count=10)


def view_run(side: Tracking, rng: Random) -> object:
    data = side.store.get_run(rng.choice(side.runs).id).data
    return data.params, data.metrics, data.tags


def metric_history(side: Tracking, rng: Random) -> object:
    run = rng.choice(side.runs)
    return len(side.store.get_metric_history(run.id, rng.choice(FAMILIES[run.family].curves)))


def compare_curves(side: Tracking, rng: Random) -> object:
    run = rng.choice(side.runs)
    sweep = [other.id for other in side.runs if other.parent == run.parent][: rng.randint(2, 10)]
    key = rng.choice(FAMILIES[run.family].curves)
    return len(side.store.get_metric_history_bulk_interval(sweep, key, 320, None, None))


REQUESTS: dict[str, Callable[[Tracking, Random], object]] = {
    "an experiment by name": find_experiment,
    "start a run": start_run,
    "log parameters": log_params,
    "log a dataset": log_dataset,
    "log a batch of metrics": log_curves,
    "log one metric": log_score,
    "set a tag": tag_run,
    "end a run": end_run,
    "list experiments": list_experiments,
    "the latest runs": latest_runs,
    "the best runs": best_runs,
    "runs by parameters": runs_by_params,
    "runs by metrics": runs_by_metrics,
    "runs by name": runs_by_name,
    "runs by dataset": runs_by_dataset,
    "the runs of a sweep": children_of_sweep,
    "a user's recent runs": my_recent_runs,
    "a team's promoted runs": promoted_runs,
    "a run": view_run,
    "a metric's history": metric_history,
    "compare runs' curves": compare_curves,
}
