"""Two years of a company's model training, in MLflow's tables.

Experiments' sizes follow Zipf's law, and each is active for a while. Runs come in sweeps. An
experiment's family of models decides its runs' keys, and its owner makes most of them.
"""

from typing import Any, NamedTuple

from psycopg.rows import namedtuple_row

from benchmarks.applications.loading import bulk_load, derive, fill, pick
from benchmarks.workloads import Connection

RUNS, EXPERIMENTS, USERS, SWEEP = 30_000, 300, 60, 20
DAY = 86_400_000
NOW, HISTORY = 1_750_000_000_000, 730 * DAY
TEAMS = ("search", "ads", "fraud", "pricing", "vision", "support", "forecast", "risk")


class Family(NamedTuple):
    params: tuple[str, ...]  # the first three are tuned, and the others seldom change
    curves: tuple[str, ...]  # metrics logged at each step
    scores: tuple[str, ...]  # metrics logged once, of which the first is the aim
    steps: int  # at most


def _family(params: str, curves: str, scores: str, steps: int) -> Family:
    return Family(tuple(params.split()), tuple(curves.split()), tuple(scores.split()), steps)


FAMILIES = (
    _family(
        "learning_rate max_depth n_estimators subsample colsample min_child_weight gamma "
        "reg_alpha reg_lambda objective booster seed",
        "train_loss val_loss",
        "auc accuracy precision recall f1",
        60,
    ),
    _family(
        "learning_rate batch_size dropout optimizer epochs layers hidden_size weight_decay "
        "momentum scheduler activation augment precision seed",
        "train_loss val_loss val_accuracy",
        "accuracy f1 train_seconds",
        200,
    ),
    _family(
        "alpha l1_ratio solver max_iter tol fit_intercept seed", "train_loss", "r2 rmse mae", 2
    ),
    _family(
        "learning_rate lora_rank base_model batch_size warmup_steps max_length lora_alpha "
        "epochs optimizer weight_decay precision accumulation tokenizer seed",
        "train_loss val_loss grad_norm",
        "exact_match rouge perplexity",
        400,
    ),
)
# The latest runs, so that requests name experiments and users as often as they are active.
TRAFFIC = """SELECT run_uuid AS id, r.name, experiment::text, e.name AS experiment_name, family,
    team, user_id AS user, parent, dataset
FROM trials r JOIN projects e USING (experiment, family)
WHERE NOT deleted ORDER BY started DESC, run LIMIT (SELECT count(*) / 4 FROM trials)"""


def load(db: Connection, seed: int, scale: float) -> list[Any]:
    with bulk_load(db, seed):
        experiments = max(10, round(EXPERIMENTS * scale))
        _experiments(db, experiments)
        _runs(db, round(RUNS * scale), experiments)
        _params_and_metrics(db)
        _datasets(db)
    return db.cursor(row_factory=namedtuple_row).execute(TRAFFIC).fetchall()


def _experiments(db: Connection, count: int) -> None:
    """Larger experiments last longer."""
    derive(
        db,
        "projects",
        f"""SELECT i AS experiment, i % {len(FAMILIES)} AS family, team,
            team || '/model-' || i AS name, floor({USERS} ^ draw(i, 2))::int AS owner,
            ({NOW} - {HISTORY} * age)::bigint AS created,
            {HISTORY} * least(age, 0.03 + 1 / sqrt(i)) AS span
        FROM generate_series(1, {count}) i, LATERAL (SELECT 0.02 + 0.98 * draw(i, 3) AS age,
            {pick(TEAMS, "draw(i, 1) ^ 2")} AS team) drawn""",
    )
    fill(
        db,
        "experiments",
        """SELECT experiment AS experiment_id, name,
            '/artifacts/' || experiment AS artifact_location, 'active' AS lifecycle_stage,
            created AS creation_time, created AS last_update_time
        FROM projects""",
    )
    fill(
        db,
        "experiment_tags",
        "SELECT experiment AS experiment_id, 'team' AS key, team AS value FROM projects",
    )


def _runs(db: Connection, count: int, experiments: int) -> None:
    """The first run of a sweep is the parent of the others. Some sweeps fail or are deleted."""
    derive(
        db,
        "trials",
        f"""SELECT run, sweep, experiment, family, md5(run::text) AS run_uuid,
            md5((sweep * {SWEEP})::text) AS parent,
            'trial-' || sweep || '-' || run % {SWEEP} AS name,
            'user' || CASE WHEN draw(sweep, 11) < 0.8 THEN owner
                ELSE floor({USERS} ^ draw(sweep, 12)) END AS user_id,
            started, draw(sweep, 13) < 0.08 AS deleted, draw(run, 14) AS quality,
            CASE WHEN started > {NOW - 2 * DAY} THEN 'RUNNING'
                WHEN draw(run, 15) < draw(sweep, 16) ^ 8 THEN 'FAILED'
                WHEN draw(run, 17) < 0.02 THEN 'KILLED' ELSE 'FINISHED' END AS status,
            'data-' || experiment || '-' || floor(4 * moment) AS dataset
        FROM (SELECT run, run / {SWEEP} AS sweep, draw(run / {SWEEP}, 18) AS moment,
                floor({experiments + 1} ^ draw(run / {SWEEP}, 10))::int AS experiment
            FROM generate_series(0, {count - 1}) run) drawn
        JOIN projects USING (experiment),
            LATERAL (SELECT (created + span * moment)::bigint - 60000 * ({SWEEP} - run % {SWEEP})
                AS started) s
        ORDER BY started, run""",
    )
    fill(
        db,
        "runs",
        f"""SELECT run_uuid, name, experiment AS experiment_id, 'UNKNOWN' AS source_type,
            '' AS source_name, '' AS entry_point_name, '' AS source_version, user_id, status,
            started AS start_time,
            CASE WHEN status <> 'RUNNING' THEN started + 3600000 * quality END AS end_time,
            CASE WHEN deleted THEN 'deleted' ELSE 'active' END AS lifecycle_stage,
            CASE WHEN deleted THEN started + {DAY} END AS deleted_time,
            '/artifacts/' || experiment || '/' || run_uuid || '/artifacts' AS artifact_uri
        FROM trials""",
    )
    fill(
        db,
        "tags",
        """SELECT run_uuid, key, value
        FROM trials, LATERAL (VALUES ('mlflow.runName', name), ('mlflow.user', user_id),
            ('mlflow.source.name', 'train_' || experiment || '.py'),
            ('mlflow.source.type', 'LOCAL'), ('mlflow.source.git.commit', md5('c' || sweep)),
            ('mlflow.parentRunId', nullif(parent, run_uuid)),
            ('stage', CASE WHEN quality > 0.98 THEN 'production'
                WHEN quality > 0.9 THEN 'candidate' END)) t(key, value)
        WHERE value IS NOT NULL""",
    )


def _params_and_metrics(db: Connection) -> None:
    """A run's quality drives its first parameter and all its metrics. Few runs are long."""
    params = ", ".join(
        f"({f}, {n}, '{key}')"
        for f, family in enumerate(FAMILIES)
        for n, key in enumerate(family.params)
    )
    fill(
        db,
        "params",
        f"""SELECT run_uuid, key, 2 ^ floor(CASE WHEN n = 0 THEN 6 * (1 - quality) * draw(run, 20)
            WHEN n < 3 THEN 6 * draw(20 * run + n, 21) ^ 2
            ELSE 4 * draw(20 * experiment + n, 22) ^ 2 + (draw(20 * sweep + n, 23) < 0.1)::int
            END) AS value
        FROM trials JOIN (VALUES {params}) k(family, n, key) USING (family)
        ORDER BY started, run, n""",
    )
    metrics = ", ".join(
        f"({f}, {n}, '{key}', {family.steps if key in family.curves else 1})"
        for f, family in enumerate(FAMILIES)
        for n, key in enumerate(family.curves + family.scores)
    )
    # Only a run that finished has scores.
    derive(
        db,
        "series",
        f"""SELECT run_uuid, key, started, ceil(steps ^ (draw(sweep, 24) ^ 4))::int AS length,
            CASE WHEN key LIKE '%loss' THEN 1.1 - quality ELSE 0.5 + 0.45 * quality END
                + 0.05 * draw(20 * run + n, 25) AS final
        FROM trials JOIN (VALUES {metrics}) k(family, n, key, steps) USING (family)
        WHERE steps > 1 OR status = 'FINISHED' ORDER BY started, run, n""",
    )
    fill(
        db,
        "latest_metrics",
        """SELECT run_uuid, key, final AS value, length - 1 AS step,
            started + 1000 * length AS timestamp
        FROM series""",
    )
    fill(
        db,
        "metrics",
        """SELECT run_uuid, key, final * sqrt(length::float8 / s) AS value, s - 1 AS step,
            started + 1000 * s AS timestamp
        FROM series, generate_series(1, length) s""",
    )


def _datasets(db: Connection) -> None:
    fill(
        db,
        "datasets",
        """SELECT md5(dataset) AS dataset_uuid, experiment AS experiment_id, dataset AS name,
            'v1' AS digest, 'local' AS dataset_source_type, '{}' AS dataset_source
        FROM (SELECT DISTINCT experiment, dataset FROM trials) d ORDER BY dataset""",
    )
    fill(
        db,
        "inputs",
        """SELECT md5(run_uuid) AS input_uuid, 'DATASET' AS source_type,
            md5(dataset) AS source_id, 'RUN' AS destination_type, run_uuid AS destination_id
        FROM trials""",
    )
    fill(
        db,
        "input_tags",
        """SELECT md5(run_uuid) AS input_uuid, 'mlflow.data.context' AS name,
            CASE WHEN draw(sweep, 30) < 0.85 THEN 'training' ELSE 'evaluation' END AS value
        FROM trials""",
    )
