/*
 * calls.c
 *	  Timing each call of a statement: its planning, its start and its run.
 *
 * A call is recorded as soon as it is over, still inside ExecutorRun().  There
 * its snapshot and parameters are at hand for a trial, and a cancel can be seen.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "jit/jit.h"
#include "miscadmin.h"
#include "tcop/pquery.h"

#include "guard/guard.h"

/* Reading the CPU's clock is a system call, so calls share one reading for this long. */
#define CPU_READING_MS 1

#define REVIEW_CHEAP_EVERY 128

static ExecutorStart_hook_type previous_start;
static ExecutorRun_hook_type previous_run;

static dlist_head calls = DLIST_STATIC_INIT(calls); /* the newest first */

static uint64 planned_queryid = 0;
static double planned_ms = 0;

static double cpu_reading = 0;
static double cpu_read_at = 0;

/* The plan cache may plan twice for one call. */
pg_attribute_hot void
qs_note_planning(uint64 queryid, double milliseconds)
{
	planned_ms = milliseconds + (queryid == planned_queryid ? planned_ms : 0);
	planned_queryid = queryid;
}

static void
add_to_totals(QsStatement *statement, const QsCall *call, bool cancelled)
{
	QsTotals   *totals = &statement->calls.totals[call->marks.is_cheap ? QS_CHEAP_CALLS :
												  call->marks.is_learnt ? QS_LEARNT_CALLS : call->marks.planner];

	statement->used_at = GetCurrentStatementStartTimestamp();
	totals->calls++;
	totals->cancelled += cancelled;
	totals->ms += call->planning_ms + call->run_ms;
}

/* Was it cancelled at work?  A quarter allows for a busy machine, and for a plan that reads from disk. */
static bool
was_overrun(const QsCall *call, bool cancelled)
{
	return cancelled && call->cpu_ms >= call->run_ms / 4;
}

static pg_attribute_hot void
add_for_verdict(QsStatement *statement, const QsCall *call, bool cancelled)
{
	QsCalls    *record = &statement->calls;
	double		milliseconds = call->planning_ms + call->run_ms;

	record->waited_ms += call->run_ms - call->cpu_ms;
	if (call->run_ms >= statement->verdict.slow_from_ms)
		record->slow_ms += milliseconds;
	if (record->recent_planner != call->marks.planner)
		record->nrecent = record->overruns = 0;
	record->recent_planner = call->marks.planner;
	record->recent_ms[record->nrecent++ % QS_RECENT_CALLS] = milliseconds;

	if (was_overrun(call, cancelled))
	{
		record->overruns++;
		record->overrun_ms = milliseconds;
	}
	else
		record->overruns = 0;
}

static void
add_for_lesson(QsCalls *record, const QsCall *call, bool cancelled)
{
	record->learnt_ms[(record->totals[QS_LEARNT_CALLS].calls - 1) % QS_RECENT_LEARNT_CALLS] = call->planning_ms + call->run_ms;
	if (record->failures < QS_MOST_FAILURES)
		record->failures = was_overrun(call, cancelled) ? record->failures + 1 : 0;
}

/* Another plan might not have run out of some resource, or met the row that raised an error. */
static void
record_error(const QsCall *call, int code)
{
	int			category = ERRCODE_TO_CATEGORY(code);

	if (!call->marks.is_learnt ||
		(category != ERRCODE_INSUFFICIENT_RESOURCES && category != ERRCODE_PROGRAM_LIMIT_EXCEEDED && category != ERRCODE_DATA_EXCEPTION) ||
		!qs_lock_entry(call->entries.deciding, &call->entries.deciding_key))
		return;
	call->entries.deciding->statement.calls.failures = QS_MOST_FAILURES;
	call->entries.deciding->needs_review = true;
	qs_unlock_entry(call->entries.deciding);
}

/* Add a call to the ledger, and return whether more may be due.  This is safe while an error is handled. */
pg_attribute_hot bool
qs_record_call(QsCall *call, bool cancelled, bool finished)
{
	QsEntry    *entry = call->entries.deciding;
	QsCalls    *record = &entry->statement.calls;
	bool		is_due;

	call->recorded = true;
	if (call->watcher != NULL)
		qs_record_watch(call, cancelled);
	if (call->entries.own != entry && qs_lock_entry(call->entries.own, &call->entries.own_key))
	{
		add_to_totals(&call->entries.own->statement, call, cancelled);
		qs_unlock_entry(call->entries.own);
	}
	if (!qs_lock_entry(entry, &call->entries.deciding_key))
		return false;
	add_to_totals(&entry->statement, call, cancelled);

	/* Its plan was PostgreSQL's at no cost, so there is nothing to compare. */
	if (call->marks.is_cheap)
	{
		/* But a lesson that is no longer needed keeps a prepared statement from going generic. */
		entry->needs_review |= record->totals[QS_CHEAP_CALLS].calls % REVIEW_CHEAP_EVERY == 0 && entry->statement.course.is_kept;
		qs_unlock_entry(entry);
		return false;
	}
	entry->last_member = call->marks.queryid;
	entry->stops_early = !finished && !cancelled;
	if (call->marks.is_learnt)
		add_for_lesson(record, call, cancelled);
	else
		add_for_verdict(&entry->statement, call, cancelled);
	if (call->compared)
		qs_add_comparison(entry, call, cancelled);
	entry->needs_review |= !call->chosen &&
		(cancelled || qs_total_ms(record) >= entry->statement.verdict.review_at_ms || qs_is_course_due(&entry->statement));
	is_due = qs_is_due(entry, call);
	qs_unlock_entry(entry);
	return is_due;
}

/* The executor's memory is going.  A call that is still running was ended with its connection. */
static pg_attribute_hot void
end_call(void *arg)
{
	QsCall	   *call = arg;

	dlist_delete(&call->link);
	call->watcher = NULL;
	if (call->running)
		call->run_ms += qs_milliseconds() - call->running_since;
	if (call->started && !call->recorded)
		qs_record_call(call, call->running, false);
}

/* EXPLAIN ANALYZE slows a plan down, and is no call of the application's. */
static bool
is_explained(const QueryDesc *query)
{
	return query->instrument_options != 0 && ActivePortal != NULL && ActivePortal->commandTag == CMDTAG_EXPLAIN &&
		query->dest->mydest != DestSPI && query->dest->mydest != DestSQLFunction;
}

/* A cached plan may be another role's, or have been made just as the verdict changed, or before it was to be watched. */
static pg_attribute_hot bool
is_out_of_date(QsPlanMarks marks, const QsStatement *statement, int choice)
{
	if (choice != QS_NO_CHOICE)
		return (int) marks.planner != choice || marks.is_learnt;
	return marks.planner != statement->verdict.planner || (marks.is_learnt && !qs_has_lesson(statement)) ||
		(!marks.is_watchable && !marks.is_cheap && qs_is_watch_due(statement));
}

static bool
is_to_be_watched(QsPlanMarks marks, int flags)
{
	QsEntries	entries = {.own_key = {MyDatabaseId, GetUserId(), marks.queryid}};

	/* A cursor that can go backward returns rows twice. */
	qs_find_entries(&entries);
	return !marks.is_cheap && !(flags & EXEC_FLAG_BACKWARD) && entries.deciding != NULL && qs_is_watch_due(&entries.deciding->statement);
}

static pg_attribute_hot void
begin_call(QueryDesc *query, QsPlanMarks marks, double planning_ms, double started_at, bool is_watched)
{
	QsEntries	entries = {.own_key = {MyDatabaseId, GetUserId(), marks.queryid}};
	int			choice = OidIsValid(qs_choices_table(started_at)) ? qs_choice_of(marks.queryid) : QS_NO_CHOICE;
	QsCall	   *call;

	qs_find_entries(&entries);
	if (planning_ms == 0 && (entries.deciding == NULL || is_out_of_date(marks, &entries.deciding->statement, choice)))
		qs_drop_plans(qs_query_tag(marks.queryid));
	if (entries.deciding == NULL)
		return;

	call = MemoryContextAllocZero(query->estate->es_query_cxt, sizeof(QsCall));
	call->query = query;
	call->entries = entries;
	call->marks = marks;
	call->chosen = choice != QS_NO_CHOICE;
	call->planning_ms = planning_ms;
	call->watcher = is_watched ? qs_begin_watch(query) : NULL;

	/* SPI runs a plan straight after starting it, which saves a function's statement two readings of the clock. */
	if (query->dest->mydest == DestSPI)
		call->running_since = started_at;
	else
		call->run_ms = call->cpu_ms = qs_milliseconds() - started_at;
	call->on_end = (MemoryContextCallback) {.func = end_call, .arg = call};
	MemoryContextRegisterResetCallback(query->estate->es_query_cxt, &call->on_end);
	dlist_push_head(&calls, &call->link);
}

static pg_attribute_hot void
on_executor_start(QueryDesc *query, int flags)
{
	QsPlanMarks marks = {0};
	bool		is_followed = qs_read_marks(query->plannedstmt, &marks);
	double		planning_ms = 0;
	double		started_at = 0;
	bool		is_watched;

	if (is_followed)
	{
		planning_ms = planned_queryid == marks.queryid ? planned_ms : 0;
		planned_queryid = 0;
		started_at = qs_milliseconds();
	}
	is_followed = is_followed && qs_enabled && qs_guard && !(flags & EXEC_FLAG_EXPLAIN_ONLY) && !is_explained(query) &&
		!qs_is_trying() && !qs_is_confining() && !IsParallelWorker();
	if ((is_watched = is_followed && marks.is_watchable && is_to_be_watched(marks, flags)))
		query->instrument_options |= INSTRUMENT_ROWS;
	qs_drop_if_single_use(query->plannedstmt);
	(previous_start ? previous_start : standard_ExecutorStart) (query, flags);
	if (is_followed)
		begin_call(query, marks, planning_ms, started_at, is_watched);
}

static QsCall *
find_call(const QueryDesc *query)
{
	dlist_iter	iterator;

	dlist_foreach(iterator, &calls)
		if (dlist_container(QsCall, link, iterator.cur)->query == query)
			return dlist_container(QsCall, link, iterator.cur);
	return NULL;
}

static double
jit_time(const EState *estate)
{
	instr_time	total;

	if (estate->es_jit == NULL)
		return 0;
	total = estate->es_jit->instr.generation_counter;
	INSTR_TIME_ADD(total, estate->es_jit->instr.inlining_counter);
	INSTR_TIME_ADD(total, estate->es_jit->instr.optimization_counter);
	INSTR_TIME_ADD(total, estate->es_jit->instr.emission_counter);
	return INSTR_TIME_GET_MILLISEC(total);
}

static void
start_clocks(QsCall *call)
{
	if (call->started || call->running_since == 0 || call->compared)
		call->running_since = qs_milliseconds();
	if (call->running_since > cpu_read_at + CPU_READING_MS)
	{
		cpu_reading = qs_cpu_milliseconds();
		cpu_read_at = call->running_since;
	}
	call->cpu_before = cpu_reading;
	call->started = call->running = true;
}

/* A short run is taken to have had the CPU throughout. */
static void
stop_clocks(QsCall *call)
{
	double		milliseconds = qs_milliseconds() - call->running_since;
	double		cpu_ms = milliseconds > CPU_READING_MS ? Min(qs_cpu_milliseconds() - call->cpu_before, milliseconds) : milliseconds;

	call->running = false;
	call->run_ms += milliseconds;
	call->cpu_ms += cpu_ms;
	call->jit_ms = jit_time(call->query->estate);
}

/* Has the plan no more rows, or will it not be asked for more?  A portal and a function in SQL may come back. */
static bool
is_over(const QueryDesc *query, ScanDirection direction, uint64 count)
{
	return ScanDirectionIsForward(direction) &&
		(count == 0 || query->estate->es_processed < count ||
		 (query->dest->mydest == DestSPI && (ActivePortal == NULL || ActivePortal->queryDesc != query)));
}

static pg_attribute_hot void
on_executor_run(QueryDesc *query, ScanDirection direction, uint64 count QS_ONCE(bool execute_once))
{
	ExecutorRun_hook_type run = previous_run ? previous_run : standard_ExecutorRun;
	QsCall	   *call = find_call(query);

	if (call == NULL || call->recorded)
	{
		run(query, direction, count QS_ONCE(execute_once));
		return;
	}

	/* A call that is cancelled or left unfinished offers no later chance. */
	if (!call->started && !call->marks.is_cheap && (call->entries.deciding->statement.verdict.try_first || call->entries.deciding->stops_early))
		qs_try_if_due(call, count);

	start_clocks(call);
	PG_TRY();
	{
		run(query, direction, count QS_ONCE(execute_once));
	}
	PG_CATCH();
	{
		/* As in pg_stat_statements, a call that fails by itself does not count. */
		stop_clocks(call);
		if (geterrcode() == ERRCODE_QUERY_CANCELED)
			qs_record_call(call, true, false);
		else
			record_error(call, geterrcode());
		call->recorded = true;
		PG_RE_THROW();
	}
	PG_END_TRY();
	stop_clocks(call);

	/* A call that is likely to be left unfinished offers no later chance to be watched. */
	if (call->watcher != NULL && call->entries.deciding->stops_early)
	{
		qs_record_watch(call, false);
		call->watcher = NULL;
	}
	if (is_over(query, direction, count) && qs_record_call(call, false, true))
		qs_finish_call(call, query->estate->es_processed == count ? count : 0);
}

void
qs_calls_init(void)
{
	previous_start = ExecutorStart_hook;
	ExecutorStart_hook = on_executor_start;
	previous_run = ExecutorRun_hook;
	ExecutorRun_hook = on_executor_run;
}
