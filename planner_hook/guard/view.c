/*
 * view.c
 *	  The functions behind quotsel.statements.
 */
#include "postgres.h"

#include "catalog/pg_authid.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"
#include "utils/tuplestore.h"

#include "guard/guard.h"

PG_FUNCTION_INFO_V1(qs_statements);
PG_FUNCTION_INFO_V1(qs_reset_statements);
PG_FUNCTION_INFO_V1(qs_unlearn);

/* With fewer calls each way, their means say too little. */
#define LEAST_CALLS 5

enum
{
	QUERYID, ROLE, QUERY, PLANNER, REASON, QUOTSEL_CALLS, QUOTSEL_MS, POSTGRES_CALLS, POSTGRES_MS, CANCELLED,
	TRIALS, TRIAL_MS, SAVED_MS, DECIDED_AT, LEARNT, LEARNT_CALLS, BEFORE_MS, AFTER_MS, NUM_COLUMNS
};

/* Return PostgreSQL's time over ours, by the trials or else by the calls that each has planned, or 0. */
static double
measured_ratio(const QsStatement *statement)
{
	const QsTotals *ours = &statement->calls.totals[QS_QUOTSEL];
	const QsTotals *theirs = &statement->calls.totals[QS_POSTGRES];

	if (statement->verdict.ratio > 0)
		return statement->verdict.ratio;
	if (Min(ours->calls, theirs->calls) < LEAST_CALLS || ours->cancelled + theirs->cancelled > 0 || ours->ms <= 0)
		return 0;
	return theirs->ms / theirs->calls / (ours->ms / ours->calls);
}

static QsStatement
with_verdict(const QsStatement *statement)
{
	QsEntries	entries = {.own_key = statement->key};
	QsStatement deciding = *statement;

	qs_find_entries(&entries);
	if (entries.deciding != NULL && qs_lock_entry(entries.deciding, &entries.deciding_key))
	{
		deciding = entries.deciding->statement;
		qs_unlock_entry(entries.deciding);
	}
	return deciding;
}

static void
put_statement(const QsStatement *statement, const char *text, void *arg)
{
	ReturnSetInfo *result = arg;
	const QsCalls *calls = &statement->calls;
	const QsTotals *learnt = &calls->totals[QS_LEARNT_CALLS];
	QsStatement deciding;
	double		ratio;
	Datum		values[NUM_COLUMNS];
	bool		nulls[NUM_COLUMNS] = {false};
	bool		is_cheap = qs_total_calls(calls) + learnt->calls == 0;
	bool		is_visible;

	if (statement->key.database != MyDatabaseId || (is_cheap && calls->totals[QS_CHEAP_CALLS].calls == 0) || qs_is_family(statement))
		return;
	deciding = with_verdict(statement);
	ratio = measured_ratio(&deciding);

	/* This is the rule of pg_stat_statements. */
	is_visible = statement->key.role == GetUserId() || has_privs_of_role(GetUserId(), ROLE_PG_READ_ALL_STATS);
	values[QUERYID] = Int64GetDatum((int64) statement->key.queryid);
	nulls[QUERYID] = !is_visible;
	values[ROLE] = ObjectIdGetDatum(statement->key.role);
	values[QUERY] = CStringGetTextDatum(is_visible ? text : "<insufficient privilege>");
	values[PLANNER] = CStringGetTextDatum(is_cheap || (deciding.verdict.planner == QS_POSTGRES && !deciding.course.is_kept) ? "postgres" : "quotsel");
	values[REASON] = CStringGetTextDatum(is_cheap ? "its calls are too cheap to gain what their estimates would cost" :
										 deciding.course.is_kept ? "what was learnt from its calls made it faster" : deciding.verdict.reason);
	nulls[REASON] = !is_visible;
	values[QUOTSEL_CALLS] = Int64GetDatum(calls->totals[QS_QUOTSEL].calls + learnt->calls);
	values[QUOTSEL_MS] = Float8GetDatum(calls->totals[QS_QUOTSEL].ms + learnt->ms);
	values[POSTGRES_CALLS] = Int64GetDatum(calls->totals[QS_POSTGRES].calls + calls->totals[QS_CHEAP_CALLS].calls);
	values[POSTGRES_MS] = Float8GetDatum(calls->totals[QS_POSTGRES].ms + calls->totals[QS_CHEAP_CALLS].ms);
	values[CANCELLED] = Int64GetDatum(calls->totals[QS_QUOTSEL].cancelled + calls->totals[QS_POSTGRES].cancelled +
									  calls->totals[QS_CHEAP_CALLS].cancelled + learnt->cancelled);
	values[TRIALS] = Int64GetDatum(calls->trials);
	values[TRIAL_MS] = Float8GetDatum(calls->trial_ms);
	values[SAVED_MS] = Float8GetDatum((ratio - 1) * calls->totals[QS_QUOTSEL].ms - calls->trial_ms +
									  learnt->calls * deciding.course.before_ms * (deciding.verdict.planner == QS_POSTGRES ? 1 : ratio) - learnt->ms);
	nulls[SAVED_MS] = ratio == 0 || (learnt->calls > 0 && deciding.course.before_ms == 0);
	values[DECIDED_AT] = TimestampTzGetDatum(deciding.decided_at);
	nulls[DECIDED_AT] = deciding.decided_at == 0;
	values[LEARNT] = CStringGetTextDatum(deciding.is_unlearnt ? "nothing, by unlearn()" : deciding.course.summary);
	nulls[LEARNT] = !is_visible || !(deciding.course.is_kept || deciding.is_unlearnt);
	values[LEARNT_CALLS] = Int64GetDatum(learnt->calls);
	values[BEFORE_MS] = Float8GetDatum(deciding.course.before_ms);
	nulls[BEFORE_MS] = !deciding.course.is_kept;
	values[AFTER_MS] = Float8GetDatum(qs_after_ms(&deciding));
	nulls[AFTER_MS] = qs_after_ms(&deciding) == 0;
	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

/* quotsel._statements(): a row for each statement of this database and each role that has run it. */
Datum
qs_statements(PG_FUNCTION_ARGS)
{
	InitMaterializedSRF(fcinfo, 0);
	qs_visit_entries(put_statement, fcinfo->resultinfo);
	return (Datum) 0;
}

/* quotsel.reset_statements(queryid) */
Datum
qs_reset_statements(PG_FUNCTION_ARGS)
{
	qs_remove_entries(MyDatabaseId, PG_ARGISNULL(0) ? 0 : (uint64) PG_GETARG_INT64(0));
	PG_RETURN_VOID();
}

typedef struct Unlearning
{
	uint64		queryid;
	bool		found;
} Unlearning;

static void
unlearn_if_named(const QsStatement *statement, const char *text, void *arg)
{
	Unlearning *unlearning = arg;

	if (statement->key.database != MyDatabaseId || statement->key.queryid != unlearning->queryid)
		return;
	qs_end_course(statement->key);
	unlearning->found = true;
}

/* quotsel.unlearn(queryid) */
Datum
qs_unlearn(PG_FUNCTION_ARGS)
{
	Unlearning	unlearning = {0};

	if (PG_ARGISNULL(0))
		ereport(ERROR, (errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("queryid must not be null")));
	unlearning.queryid = PG_GETARG_INT64(0);
	qs_visit_entries(unlearn_if_named, &unlearning);
	if (!unlearning.found)
		ereport(ERROR,
				(errcode(ERRCODE_UNDEFINED_OBJECT),
				 errmsg("quotsel.statements has no statement with queryid " INT64_FORMAT, PG_GETARG_INT64(0))));
	PG_RETURN_VOID();
}
