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

/* With fewer calls each way, their means say too little. */
#define LEAST_CALLS 5

enum
{
	QUERYID, ROLE, QUERY, PLANNER, REASON, QUOTSEL_CALLS, QUOTSEL_MS, POSTGRES_CALLS, POSTGRES_MS, CANCELLED,
	TRIALS, TRIAL_MS, SAVED_MS, DECIDED_AT, NUM_COLUMNS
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
	QsStatement deciding;
	double		ratio;
	Datum		values[NUM_COLUMNS];
	bool		nulls[NUM_COLUMNS] = {false};
	bool		is_cheap = qs_total_calls(calls) == 0;
	bool		is_visible;

	if (statement->key.database != MyDatabaseId || qs_total_calls(calls) + calls->totals[QS_CHEAP_CALLS].calls == 0 ||
		qs_is_family(statement))
		return;
	deciding = with_verdict(statement);
	ratio = measured_ratio(&deciding);

	/* This is the rule of pg_stat_statements. */
	is_visible = statement->key.role == GetUserId() || has_privs_of_role(GetUserId(), ROLE_PG_READ_ALL_STATS);
	values[QUERYID] = Int64GetDatum((int64) statement->key.queryid);
	nulls[QUERYID] = !is_visible;
	values[ROLE] = ObjectIdGetDatum(statement->key.role);
	values[QUERY] = CStringGetTextDatum(is_visible ? text : "<insufficient privilege>");
	values[PLANNER] = CStringGetTextDatum(is_cheap || deciding.verdict.planner == QS_POSTGRES ? "postgres" : "quotsel");
	values[REASON] = CStringGetTextDatum(is_cheap ? "its calls are too cheap to gain what their estimates would cost" :
										 deciding.verdict.reason);
	nulls[REASON] = !is_visible;
	values[QUOTSEL_CALLS] = Int64GetDatum(calls->totals[QS_QUOTSEL].calls);
	values[QUOTSEL_MS] = Float8GetDatum(calls->totals[QS_QUOTSEL].ms);
	values[POSTGRES_CALLS] = Int64GetDatum(calls->totals[QS_POSTGRES].calls + calls->totals[QS_CHEAP_CALLS].calls);
	values[POSTGRES_MS] = Float8GetDatum(calls->totals[QS_POSTGRES].ms + calls->totals[QS_CHEAP_CALLS].ms);
	values[CANCELLED] = Int64GetDatum(calls->totals[QS_QUOTSEL].cancelled + calls->totals[QS_POSTGRES].cancelled +
									  calls->totals[QS_CHEAP_CALLS].cancelled);
	values[TRIALS] = Int64GetDatum(calls->trials);
	values[TRIAL_MS] = Float8GetDatum(calls->trial_ms);
	values[SAVED_MS] = Float8GetDatum((ratio - 1) * calls->totals[QS_QUOTSEL].ms - calls->trial_ms);
	nulls[SAVED_MS] = ratio == 0;
	values[DECIDED_AT] = TimestampTzGetDatum(deciding.decided_at);
	nulls[DECIDED_AT] = deciding.decided_at == 0;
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
