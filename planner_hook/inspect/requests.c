/*
 * requests.c
 *	  Returning what the hook asks Python while it plans a query.
 *
 * quotsel.record() is made from this.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/tuplestore.h"

#include "upkeep/upkeep.h"

PG_FUNCTION_INFO_V1(qs_requests);

/*
 * A synopsis has every column of its sampled rows, whichever the query names.  It
 * also favours the rows that the owner's other tables refer to, which tells of those.
 */
static void
require_whole_table(Oid relid)
{
	qs_check_owner(relid);
	if (!qs_caller_may_read(relid, NULL))
		ereport(ERROR,
				(errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				 errmsg("permission denied to record a query of table %s", qs_table_name(relid)),
				 errdetail("A recording samples all its rows and columns, which you may not read.")));
}

/* quotsel._requests(query): a row for each synopsis, and then one for each request. */
Datum
qs_requests(PG_FUNCTION_ARGS)
{
	char	   *sql = text_to_cstring(PG_GETARG_TEXT_PP(0));
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	ParamListInfo values;
	ParamListInfo nulls;
	Query	   *query = qs_analyze_with_parameters(sql, &values, &nulls);
	QsRecording recording = {CurrentMemoryContext};
	QsPlanning	planning = {.recording = &recording, .parameters = values};
	PlannedStmt *statement;
	ListCell   *cell;

	/* A remembered reply would hide its request. */
	qs_forget_replies();
	statement = qs_plan(&planning, query, sql, CURSOR_OPT_PARALLEL_OK);
	qs_end_statement(qs_start_statement(statement, sql, values != NULL ? values : nulls, EXEC_FLAG_EXPLAIN_ONLY));
	foreach(cell, recording.tables)
		require_whole_table(lfirst_oid(cell));

	InitMaterializedSRF(fcinfo, 0);
	foreach(cell, recording.messages)
	{
		QsRecorded *message = lfirst(cell);
		Datum		row[] = {Int64GetDatum(message->serial), PointerGetDatum(message->data), PointerGetDatum(message->reply)};
		bool		isnull[] = {message->serial == 0, false, message->reply == NULL};

		tuplestore_putvalues(result->setResult, result->setDesc, row, isnull);
	}
	return (Datum) 0;
}
