/*
 * trial.c
 *	  Planning a call the other way, and timing that plan on the same values.
 *
 * The call itself is a poor yardstick: it may have met a cold cache, waited for
 * a lock or a client, written rows or fired triggers.  So if the rival seems to
 * win, the call's own plan is replayed just as the rival's was run.  Both are
 * confined, under the call's snapshot, and their rows are dropped.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_class.h"
#include "executor/executor.h"
#include "jit/jit.h"
#include "utils/memutils.h"

#include "guard/guard.h"

/* The plan cache makes this many custom plans before it considers a generic one. */
#define CUSTOM_PLANS 5

/* A plan's first run finds the CPU's caches cold, so times below this compare only with a replay's. */
#define SHORTEST_MS 0.2

/* A replay that takes this many times the rival's time, and that much more, has lost. */
#define REPLAY_FACTOR 1.5

/* One that cannot have this much of the rival's time is not begun. */
#define LEAST_REPLAY_FACTOR 0.3

/* Parallel workers take about this long to start, and cannot be stopped sooner. */
#define WORKERS_MS 5

/* What JIT takes for each node of a plan, without and with optimization. */
#define JIT_MS 1.5
#define OPTIMIZED_JIT_MS 20

/* For the plans of functions' statements that are made during a trial, which the guard never saw. */
#define TRIAL_TAG 0x71747269

typedef struct Trial
{
	QsCall	   *call;
	QsAllowance allowance;
	QsComparison *result;
	double		started_at;
	int			cursor_options;
	Query	   *query;
	CachedPlanSource *source;
} Trial;

typedef struct Run
{
	Trial	   *trial;
	PlannedStmt *plan;
	double		cutoff;
	bool		timed_out;
	double		milliseconds;
} Run;

static bool trying = false;
static bool made_plans = false;

pg_attribute_hot bool
qs_is_trying(void)
{
	return trying;
}

void
qs_tag_trial_plan(PlannedStmt *plan)
{
	qs_tag_plan(plan, TRIAL_TAG);
	made_plans = true;
}

static double
elapsed(const Trial *trial)
{
	return qs_milliseconds() - trial->started_at;
}

static bool
is_postgres(QsLesson lesson)
{
	return lesson.switches == 0;
}

static PlannedStmt *
plan_by(Trial *trial, QsLesson lesson, Query *query, bool generic)
{
	QsPlanning	planning = {.absent = is_postgres(lesson), .skips_cheap = true,
	.counts = {trial->allowance.counts_key, trial->result->values}};

	planning.parameters = generic ? NULL : trial->call->query->params;
	qs_plan_by_lesson(&planning, lesson);
	if (lesson.switches & ~trial->allowance.own.switches & QS_WIDE_JOINS)
		planning.give_up_at = trial->started_at + trial->allowance.rival_ms;

	/* With no queryid, pg_stat_statements does not count it. */
	query = copyObject(query);
	query->queryId = 0;
	return qs_plan(&planning, query, trial->call->query->sourceText, trial->cursor_options);
}

/* Does the plan cache, or a function in SQL, use a generic plan whatever it costs? */
static bool
is_always_generic(const Trial *trial)
{
	const CachedPlanSource *source = trial->source;

	if (source == NULL)
		return trial->call->planning_ms == 0;
	return trial->call->query->params == NULL || plan_cache_mode == PLAN_CACHE_MODE_FORCE_GENERIC_PLAN ||
		(plan_cache_mode == PLAN_CACHE_MODE_AUTO && (source->cursor_options & CURSOR_OPT_GENERIC_PLAN));
}

/*
 * Might PostgreSQL alone have given this call a generic plan?  Return the cost
 * below which it would, or 0.  That is the average cost of its own custom plans,
 * which we take to be as far below the average of ours as it is for this call.
 */
static double
generic_threshold(const Trial *trial, const PlannedStmt *custom)
{
	const CachedPlanSource *source = trial->source;
	Cost		own = trial->call->query->plannedstmt->planTree->total_cost;

	if (source == NULL || source->num_custom_plans < CUSTOM_PLANS || plan_cache_mode != PLAN_CACHE_MODE_AUTO ||
		(source->cursor_options & CURSOR_OPT_CUSTOM_PLAN))
		return 0;
	return source->total_custom_cost / source->num_custom_plans *
		(custom->planTree->total_cost < own ? custom->planTree->total_cost / own : 1);
}

/* Return the plan that the rival would have given this call, and whether it is generic. */
static PlannedStmt *
plan_rival(Trial *trial, bool *generic)
{
	QsLesson	rival = trial->allowance.rival;
	PlannedStmt *plan;
	double		start;
	double		threshold;

	/* A connection pays for this once, whichever statement needs it. */
	if (rival.switches & QS_ESTIMATES)
		qs_python_prepare();
	start = qs_milliseconds();
	*generic = is_always_generic(trial);
	if (trial->allowance.purpose != QS_PLANNERS)
		trial->result->values = qs_hash_values(trial->query, *generic ? NULL : trial->call->query->params, NULL);
	plan = plan_by(trial, rival, trial->query, *generic);
	if (!*generic || trial->call->planning_ms > 0)
		trial->result->rival_planning_ms = qs_milliseconds() - start;
	if (!*generic && is_postgres(rival) && (threshold = generic_threshold(trial, plan)) > 0)
	{
		PlannedStmt *for_any_values = plan_by(trial, rival, trial->query, true);

		/* If it is the same plan, being wrong about that could only hand over a statement that gains nothing. */
		*generic = for_any_values->planTree->total_cost < threshold || qs_plan_shape(for_any_values, NULL) == qs_plan_shape(plan, NULL);
		if (*generic)
		{
			plan = for_any_values;
			trial->result->rival_planning_ms = 0;
		}
	}
	return plan;
}

static bool
is_generic_call(const Trial *trial)
{
	const CachedPlan *cached = trial->source != NULL ? trial->source->gplan : NULL;

	return is_always_generic(trial) || (cached != NULL && list_member_ptr(cached->stmt_list, trial->call->query->plannedstmt));
}

/* The standard functions keep the run from other extensions, which would count or log it. */
static void
execute(void *arg)
{
	Run		   *run = arg;
	QueryDesc  *call = run->trial->call->query;
	QueryDesc  *query = CreateQueryDesc(run->plan, call->sourceText, call->snapshot, InvalidSnapshot, None_Receiver,
										call->params, call->queryEnv, 0);
	QsStopwatch watch;

	/* A lock timeout is a cancel too, which could be mistaken for a client's.  Our own timer ends a wait. */
	qs_override_setting("lock_timeout", "0");

	/* Workers log at our level, and would report a cut-off as fatal.  But only the log's hook stops a function's INFO. */
	if (run->plan->parallelModeNeeded && qs_code_in((Node *) run->trial->query) == QS_HARMLESS)
		qs_override_setting("log_min_messages", "panic");
	watch = qs_start_stopwatch();
	PG_TRY();
	{
		standard_ExecutorStart(query, EXEC_FLAG_SKIP_TRIGGERS);
		standard_ExecutorRun(query, ForwardScanDirection, run->trial->allowance.rows QS_ONCE(true));
	}
	PG_FINALLY();
	{
		/* A leader that waits for a core may be waiting for its own workers. */
		run->milliseconds = run->plan->parallelModeNeeded ? qs_milliseconds() - watch.wall : qs_read_stopwatch(watch);
	}
	PG_END_TRY();
	standard_ExecutorFinish(query);
	standard_ExecutorEnd(query);
	FreeQueryDesc(query);
}

static void
execute_confined(void *arg)
{
	Run		   *run = arg;

	qs_confine(execute, run, run->cutoff, run->trial->allowance.total_ms - elapsed(run->trial), &run->timed_out);
}

/* JIT cannot be interrupted, so a trial does without.  Return what it would have added. */
static double
compile_time(const Trial *trial, const PlannedStmt *plan)
{
	int			nodes;

	if (!(plan->jitFlags & PGJIT_PERFORM))
		return 0;
	if (plan->jitFlags == trial->call->query->plannedstmt->jitFlags && trial->call->started)
		return trial->call->jit_ms;
	qs_plan_shape(plan, &nodes);
	return nodes * (plan->jitFlags & PGJIT_OPT3 ? OPTIMIZED_JIT_MS : JIT_MS);
}

/* Time the rival's plan or a replay, and return whether it finished, was cut off or failed. */
static QsOutcome
time_plan(Trial *trial, const PlannedStmt *plan, double cutoff, double *milliseconds)
{
	PlannedStmt copy = *plan;
	Run			run = {trial, &copy, cutoff};
	bool		failed;

	*milliseconds = Max(cutoff, 0);
	if (cutoff <= (plan->parallelModeNeeded ? WORKERS_MS : 0))
		return QS_RIVAL_CUT_OFF;
	copy.jitFlags = PGJIT_NONE;
	copy.queryId = 0;
	failed = qs_catch(execute_confined, &run) != NULL;
	*milliseconds = run.milliseconds + compile_time(trial, plan);
	trial->result->price_ms -= run.milliseconds;
	return !failed ? QS_RIVAL_FINISHED : run.timed_out ? QS_RIVAL_CUT_OFF : QS_RIVAL_FAILED;
}

static void
replay(Trial *trial, const PlannedStmt *own, double cutoff)
{
	QsOutcome	outcome = time_plan(trial, own, cutoff, &trial->result->replay_ms);

	trial->result->replay_finished = outcome == QS_RIVAL_FINISHED;
	if (outcome == QS_RIVAL_FAILED)
		trial->result->replay_ms = 0;
}

static QsOutcome
race(Trial *trial, const PlannedStmt *own, const PlannedStmt *rival)
{
	QsComparison *result = trial->result;
	QsOutcome	outcome;
	double		left;

	outcome = time_plan(trial, rival, Max(trial->allowance.rival_ms - elapsed(trial), SHORTEST_MS), &result->rival_ms);
	left = trial->allowance.total_ms - elapsed(trial);
	if (outcome == QS_RIVAL_FINISHED && result->rival_planning_ms + result->rival_ms < trial->allowance.call_ms + SHORTEST_MS &&
		left > LEAST_REPLAY_FACTOR * result->rival_ms)
		replay(trial, own, Min(left, REPLAY_FACTOR * result->rival_ms + SHORTEST_MS));
	return outcome;
}

/* Another server, or a program, may do anything when it is read. */
static bool
reads_foreign_table(const PlannedStmt *plan)
{
	ListCell   *cell;

	foreach(cell, plan->rtable)
		if (lfirst_node(RangeTblEntry, cell)->relkind == RELKIND_FOREIGN_TABLE)
			return true;
	return false;
}

/* The call has been allowed to write these tables, and may have needed no right to read them. */
static PlannedStmt *
without_write_privileges(PlannedStmt *plan)
{
	ListCell   *cell;

	foreach(cell, qs_permissions(plan))
		((QsPermission *) lfirst(cell))->requiredPerms &= ACL_SELECT;
	return plan;
}

static bool
was_beaten(const Trial *trial, int64 shape)
{
	for (int i = 0; trial->allowance.beaten != NULL && i < QS_BEATEN_PLANS; i++)
		if (trial->allowance.beaten[i] == shape)
			return true;
	return false;
}

static void
compare(Trial *trial)
{
	QsComparison *result = trial->result;
	PlannedStmt *own = trial->call->query->plannedstmt;
	PlannedStmt *rival;
	Query	   *reading;
	bool		generic;

	/* Before each step, the outcome is set to what its failure would mean. */
	result->outcome = QS_NO_SOURCE;
	if ((trial->query = qs_query_again(trial->call->query, trial->call->marks.queryid, &trial->source)) == NULL)
		return;
	result->outcome = trial->allowance.rival.switches & QS_WIDE_JOINS ? QS_RIVAL_CUT_OFF : QS_RIVAL_FAILED;
	rival = plan_rival(trial, &generic);
	result->shape = qs_plan_shape(rival, NULL);
	result->own_shape = qs_plan_shape(own, NULL);
	if (result->shape == result->own_shape || was_beaten(trial, result->shape))
	{
		result->outcome = QS_SAME_PLAN;
		return;
	}

	/* The rival's reads would take predicate locks, which could fail some transaction. */
	result->outcome = IsolationIsSerializable() ? QS_SERIALIZABLE : QS_NOT_READ_ONLY;
	if (IsolationIsSerializable() || reads_foreign_table(own) || reads_foreign_table(rival) ||
		(reading = qs_read_only_query(trial->query)) == NULL)
		return;
	if (reading != trial->query)
	{
		/* A statement that writes gets no parallel plan, so neither may the SELECT that stands for it. */
		if (!own->parallelModeNeeded && !rival->parallelModeNeeded)
			trial->cursor_options &= ~CURSOR_OPT_PARALLEL_OK;
		own = without_write_privileges(plan_by(trial, trial->allowance.own, reading, is_generic_call(trial)));
		rival = without_write_privileges(plan_by(trial, trial->allowance.rival, reading, generic));
		if (qs_plan_shape(rival, NULL) == qs_plan_shape(own, NULL))
			return;
	}
	result->outcome = race(trial, own, rival);
}

static void
compare_read_only(void *trial)
{
	/* The rival may want a partition or an index that the call did not lock. */
	qs_override_setting("lock_timeout", "1");
	XactReadOnly = true;
	compare(trial);
}

static void
compare_silently(void *trial)
{
	qs_silently(compare_read_only, trial);
}

/* Fill in what a comparison says of the rival, and its cost.  Only a cancel gets out. */
void
qs_try_other_plan(QsCall *call, QsAllowance allowance, QsComparison *result)
{
	Trial		trial = {call, allowance, result, qs_milliseconds(), call->marks.cursor_options};
	QsStopwatch watch = qs_start_stopwatch();
	MemoryContext memory = AllocSetContextCreate(CurrentMemoryContext, "pg_quotsel trial", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);

	*result = (QsComparison) {.outcome = QS_RIVAL_FAILED, .purpose = allowance.purpose, .switches = allowance.rival.switches,
	.counts = allowance.rival.counts, .is_plain_read = allowance.call_ms < 0};
	trying = true;
	PG_TRY();
	{
		qs_catch_and_undo(compare_silently, &trial);
	}
	PG_FINALLY();
	{
		trying = false;
		if (made_plans)
			qs_drop_plans(TRIAL_TAG);
		made_plans = false;
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(memory);
	result->cost_ms = qs_read_stopwatch(watch);
	result->price_ms = Max(result->price_ms + result->cost_ms, SHORTEST_MS / 10);
}
