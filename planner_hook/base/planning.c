/*
 * planning.c
 *	  The state of one call of the planner, and its time limit.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "utils/snapmgr.h"

#include "base/base.h"

#define LEARNER_MILLISECONDS 30000

QsPlanning *qs_current_planning = NULL;

static QsPlanning *requested = NULL;	/* qs_plan()'s, for the call on this query: */
static Query *requested_query = NULL;
static bool busy = false;		/* inside qs_attempt() */

static double
milliseconds_since(instr_time start)
{
	instr_time	now;

	INSTR_TIME_SET_CURRENT(now);
	INSTR_TIME_SUBTRACT(now, start);
	return INSTR_TIME_GET_MILLISEC(now);
}

double
qs_time_left(const QsPlanning *planning)
{
	/* What an owner asks us to store must not be lost because the machine is busy. */
	double		limit = Max(qs_max_planning_time, OidIsValid(planning->learner) ? LEARNER_MILLISECONDS : 0);

	return limit - planning->spent -
		(busy ? milliseconds_since(planning->attempt_start) : 0);
}

/* Like qs_time_left() > 0, for work that is dropped if not. */
bool
qs_has_time(QsPlanning *planning)
{
	if (qs_time_left(planning) > 0)
		return true;
	planning->cut_short = true;
	return false;
}

/* Put the time since then on the statement's clock, for work outside qs_attempt(). */
void
qs_charge_time(QsPlanning *planning, instr_time since)
{
	Assert(!busy);
	planning->spent += milliseconds_since(since);
}

/* Take the time since then off the statement's clock. */
void
qs_refund_time(QsPlanning *planning, instr_time since)
{
	planning->spent -= milliseconds_since(since);
}

/*
 * Run work that may fail, on the statement's clock.  Return its error message
 * or NULL.  Queries that it causes are planned without us.  It may nest.
 */
char *
qs_attempt(QsPlanning *planning, QsWork work, void *arg)
{
	char	   *volatile error = NULL;
	double		elapsed;

	if (busy)
		return qs_catch(work, arg);

	INSTR_TIME_SET_CURRENT(planning->attempt_start);
	busy = true;
	PG_TRY();
	{
		error = qs_catch(work, arg);
	}
	PG_FINALLY();
	{
		busy = false;
	}
	PG_END_TRY();

	elapsed = milliseconds_since(planning->attempt_start);
	planning->spent += elapsed;
	qs_count(QS_MICROSECONDS, (uint64) (elapsed * 1000));
	if (error != NULL)
		ereport(DEBUG1, (errmsg("pg_quotsel kept PostgreSQL's estimate: %s", error)));
	return error;
}

pg_attribute_hot QsLevel *
qs_level_of(PlannerInfo *root)
{
	if (qs_current_planning == NULL)
		return NULL;

	/* Subqueries are planned before the paths of their parent, so look from the end. */
	for (int i = list_length(qs_current_planning->levels) - 1; i >= 0; i--)
	{
		QsLevel    *level = list_nth(qs_current_planning->levels, i);

		if (level->root == root)
			return level;
	}
	return NULL;
}

/* Is the planner being called by an estimate of ours? */
bool
qs_is_attempting(void)
{
	return busy;
}

pg_attribute_hot bool
qs_may_take_part(void)
{
	/* A subtransaction cannot start in parallel mode. */
	return !busy && !qs_is_confining() && IsNormalProcessingMode() && !IsBinaryUpgrade && !IsInParallelMode() &&
		!HistoricSnapshotActive() && ActiveSnapshotSet();
}

/* Return the planning that qs_plan() wants for this query, if any. */
pg_attribute_hot QsPlanning *
qs_requested_planning(const Query *query)
{
	return query == requested_query ? requested : NULL;
}

/*
 * Plan a query, and leave what the hooks saw in *planning.  Its QsTables may
 * be gone once anything else has been planned.
 */
PlannedStmt *
qs_plan(QsPlanning *planning, Query *query, const char *text, int options)
{
	QsPlanning *outer = requested;
	Query	   *outer_query = requested_query;
	PlannedStmt *volatile statement = NULL;

	if (!qs_may_take_part())
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("pg_quotsel cannot plan a query inside an estimator or a parallel query")));

	requested = planning;
	requested_query = query;
	PG_TRY();
	{
		statement = planner(query, text, options, planning->parameters);
	}
	PG_FINALLY();
	{
		requested = outer;
		requested_query = outer_query;
	}
	PG_END_TRY();
	return statement;
}
