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

#define NOT_FOLLOWED (-1)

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

/* Add a call to the ledger, and return whether more may be due.  This is safe while an error is handled. */
pg_attribute_hot bool
qs_record_call(QsCall *call, bool cancelled, bool finished)
{
	QsEntry    *entry = call->entry;
	QsCalls    *record = &entry->statement.calls;
	QsTotals   *totals = call->is_cheap ? &record->cheap : &record->totals[call->planner];
	double		milliseconds = call->planning_ms + call->run_ms;
	bool		is_due;

	call->recorded = true;
	if (!qs_lock_entry(entry, &call->key))
		return false;
	entry->statement.used_at = GetCurrentStatementStartTimestamp();
	totals->calls++;
	totals->cancelled += cancelled;
	totals->ms += milliseconds;

	/* Its plan was PostgreSQL's at no cost, so there is nothing to compare. */
	if (call->is_cheap)
	{
		qs_unlock_entry(entry);
		return false;
	}
	entry->stops_early = !finished && !cancelled;
	if (call->run_ms >= entry->statement.verdict.slow_from_ms)
		record->slow_ms += milliseconds;
	if (record->recent_planner != call->planner)
		record->nrecent = record->overruns = 0;
	record->recent_planner = call->planner;
	record->recent_ms[record->nrecent++ % QS_RECENT_CALLS] = milliseconds;

	/* A quarter allows for a busy machine, and for a plan that reads from disk. */
	if (cancelled && call->cpu_ms >= call->run_ms / 4)
	{
		record->overruns++;
		record->overrun_ms = milliseconds;
	}
	else
		record->overruns = 0;
	if (call->compared)
		qs_add_comparison(entry, call, cancelled);
	entry->needs_review |= !call->chosen && (cancelled || qs_total_ms(record) >= entry->statement.verdict.review_at_ms);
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
	if (call->running)
		call->run_ms += qs_milliseconds() - call->running_since;
	if (call->started && !call->recorded)
		qs_record_call(call, call->running, false);
}

/* Return who made a plan, or NOT_FOLLOWED if the guard does not follow it. */
static int
planner_of(const PlannedStmt *plan)
{
	return qs_has_tag(plan, qs_statement_tag(plan->queryId, QS_POSTGRES)) ? QS_POSTGRES :
		qs_has_tag(plan, qs_statement_tag(plan->queryId, QS_QUOTSEL)) ? QS_QUOTSEL : NOT_FOLLOWED;
}

/* EXPLAIN ANALYZE slows a plan down, and is no call of the application's. */
static bool
is_explained(const QueryDesc *query)
{
	return query->instrument_options != 0 && ActivePortal != NULL && ActivePortal->commandTag == CMDTAG_EXPLAIN &&
		query->dest->mydest != DestSPI && query->dest->mydest != DestSQLFunction;
}

static void
begin_call(QueryDesc *query, QsPlanner planner, double planning_ms, double started_at)
{
	QsStatementKey key = {MyDatabaseId, GetUserId(), query->plannedstmt->queryId};
	QsEntry    *entry = qs_find_entry(&key);
	int			choice = OidIsValid(qs_choices_table(started_at)) ? qs_choice_of(key.queryid) : QS_NO_CHOICE;
	QsCall	   *call;

	/* A plan is out of date if it was cached for another role, or made just as the verdict changed. */
	if (planning_ms == 0 && (entry == NULL || (int) planner != (choice != QS_NO_CHOICE ? choice : entry->statement.verdict.planner)))
		qs_drop_plans(qs_statement_tag(key.queryid, planner));
	if (entry == NULL)
		return;

	call = MemoryContextAllocZero(query->estate->es_query_cxt, sizeof(QsCall));
	call->query = query;
	call->key = key;
	call->entry = entry;
	call->planner = planner;
	call->chosen = choice != QS_NO_CHOICE;
	call->is_cheap = qs_has_tag(query->plannedstmt, QS_CHEAP_TAG);
	call->planning_ms = planning_ms;
	call->run_ms = qs_milliseconds() - started_at;
	call->on_end = (MemoryContextCallback) {.func = end_call, .arg = call};
	MemoryContextRegisterResetCallback(query->estate->es_query_cxt, &call->on_end);
	dlist_push_head(&calls, &call->link);
}

static pg_attribute_hot void
on_executor_start(QueryDesc *query, int flags)
{
	int			planner = query->plannedstmt->queryId != 0 ? planner_of(query->plannedstmt) : NOT_FOLLOWED;
	double		planning_ms = 0;
	double		started_at = 0;

	if (planner != NOT_FOLLOWED)
	{
		planning_ms = planned_queryid == (uint64) query->plannedstmt->queryId ? planned_ms : 0;
		planned_queryid = 0;
		started_at = qs_milliseconds();
	}
	(previous_start ? previous_start : standard_ExecutorStart) (query, flags);
	if (planner != NOT_FOLLOWED && qs_enabled && qs_guard && !(flags & EXEC_FLAG_EXPLAIN_ONLY) && !is_explained(query) &&
		!qs_is_trying() && !qs_is_confining() && !IsParallelWorker())
		begin_call(query, planner, planning_ms, started_at);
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

	call->running = false;
	call->run_ms += milliseconds;
	call->cpu_ms += milliseconds > CPU_READING_MS ? Min(qs_cpu_milliseconds() - call->cpu_before, milliseconds) : milliseconds;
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
	if (!call->started && !call->is_cheap && (call->entry->statement.verdict.try_first || call->entry->stops_early))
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
		call->recorded = true;
		PG_RE_THROW();
	}
	PG_END_TRY();
	stop_clocks(call);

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
