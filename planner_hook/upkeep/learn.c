/*
 * learn.c
 *	  Running a query to store its counts: quotsel.learn() and quotsel.relearn().
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/objectaddress.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/guc.h"

#include "upkeep/upkeep.h"

PG_FUNCTION_INFO_V1(qs_learn);
PG_FUNCTION_INFO_V1(qs_relearn);

/* Refuse before running a query from which the caller could learn nothing. */
static void
require_own_enabled_table(const QsPlanning *planning)
{
	Oid			someone_elses = InvalidOid;
	ListCell   *cell;

	foreach(cell, planning->levels)
	{
		QsLevel    *level = lfirst(cell);

		for (int rti = 1; rti < level->nscans; rti++)
		{
			QsScan	   *scan = level->scans[rti];

			if (scan == NULL || scan->table == NULL)
				continue;
			if (qs_owns_table(scan->rte->relid, planning->learner))
				return;
			someone_elses = scan->rte->relid;
		}
	}

	if (OidIsValid(someone_elses))
		qs_check_owner(someone_elses);
	ereport(ERROR,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("the query reads no enabled table"),
			 errhint("Call quotsel.enable() on its tables first.")));
}

/* Return the counts of a query's scans and joins as JSON, or NULL if none was complete. */
static char *
count_rows(const char *sql, bool only_own_code)
{
	QsPlanning	planning = {.learning = true, .learner = GetUserId()};
	Query	   *query = qs_analyze_statement(sql);
	PlannedStmt *statement;
	QueryDesc  *running;
	char	   *counts;

	if (query->commandType != CMD_SELECT || query->hasModifyingCTE || query->hasForUpdate)
		ereport(ERROR,
				(errcode(ERRCODE_READ_ONLY_SQL_TRANSACTION),
				 errmsg("quotsel.learn() runs only a SELECT that neither writes nor locks rows")));

	if (only_own_code && qs_has_strangers_code((Node *) query, GetUserId()))
		ereport(ERROR,
				(errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				 errmsg("the query could run code of another role than the table's owner"),
				 errhint("If you trust that code, use quotsel.learn().")));

	/* With no workers, every node sees all of its rows. */
	statement = qs_plan(&planning, query, sql, 0);
	require_own_enabled_table(&planning);

	running = qs_start_statement(statement, sql, NULL, 0);
	ExecutorRun(running, ForwardScanDirection, 0 QS_ONCE(true));
	ExecutorFinish(running);
	counts = qs_counts_seen(running, 1);
	qs_end_statement(running);
	return counts;
}

/* Run a query read-only as the current user, store its counts, and return those as JSON. */
static text *
learn(const char *sql, bool only_own_code)
{
	char	   *volatile counts = NULL;
	int			guc_level;

	PreventCommandIfReadOnly("quotsel.learn()");

	/*
	 * The setting cannot be changed for the length of a function, so its
	 * variable is.  PostgreSQL 15 lets a query reset it, and then whatever the
	 * query wrote is undone by an error.
	 */
	guc_level = NewGUCNestLevel();
	XactReadOnly = true;
	PG_TRY();
	{
		counts = count_rows(sql, only_own_code);
		if (!XactReadOnly)
			ereport(ERROR,
					(errcode(ERRCODE_READ_ONLY_SQL_TRANSACTION),
					 errmsg("the query of quotsel.learn() must stay read-only")));
		AtEOXact_GUC(false, guc_level);
	}
	PG_FINALLY();
	{
		XactReadOnly = false;
	}
	PG_END_TRY();

	return cstring_to_text(counts != NULL ? qs_write("learn", InvalidOid, NULL, counts) : "[]");
}

Datum
qs_learn(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(learn(text_to_cstring(PG_GETARG_TEXT_PP(0)), false));
}

/*
 * quotsel._relearn(rel, query), for a query that someone else wrote.  Even planning
 * it can run the functions of its tables' owner, so it gets that role's privileges alone.
 */
Datum
qs_relearn(PG_FUNCTION_ARGS)
{
	QsIdentity	before;
	text	   *counts;

	qs_open_own_table(PG_GETARG_OID(0));
	before = qs_become(qs_table_owner(PG_GETARG_OID(0)), 0);
	counts = learn(text_to_cstring(PG_GETARG_TEXT_PP(1)), true);
	qs_resume(before);
	PG_RETURN_TEXT_P(counts);
}
