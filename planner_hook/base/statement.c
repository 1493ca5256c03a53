/*
 * statement.c
 *	  Turning a caller's text into one query, and starting its plan.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "parser/parser.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "base/base.h"

PG_FUNCTION_INFO_V1(qs_filter_query_sql);

/* Positions are in the caller's text, not in the statement that passed it. */
static void
locate_error(void *text)
{
	int			position = geterrposition();

	if (position > 0)
	{
		errposition(0);
		internalerrposition(position);
		internalerrquery(text);
	}
}

/* Return the one plannable query that this text is, after rewriting. */
Query *
qs_analyze_statement(const char *text)
{
	ErrorContextCallback locator = {error_context_stack, locate_error, unconstify(char *, text)};
	List	   *statements;
	List	   *queries;

	error_context_stack = &locator;
	statements = pg_parse_query(text);
	if (list_length(statements) != 1)
		ereport(ERROR,
				(errcode(ERRCODE_SYNTAX_ERROR),
				 errmsg("expected one query, but found %d statements", list_length(statements))));
	queries = pg_analyze_and_rewrite_fixedparams(linitial(statements), text, NULL, 0, NULL);
	error_context_stack = locator.previous;

	if (list_length(queries) != 1 || linitial_node(Query, queries)->commandType == CMD_UTILITY)
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("the statement is not one SELECT, INSERT, UPDATE, DELETE or MERGE")));
	return linitial(queries);
}

/* The grammar's mode for an expression also takes the clauses of a SELECT. */
static bool
is_one_expression(const SelectStmt *select)
{
	return list_length(select->targetList) == 1 &&
		linitial_node(ResTarget, select->targetList)->name == NULL &&
		select->distinctClause == NIL && select->fromClause == NIL && select->whereClause == NULL &&
		select->groupClause == NIL && select->havingClause == NULL && select->windowClause == NIL &&
		select->sortClause == NIL && select->limitOffset == NULL && select->limitCount == NULL &&
		select->lockingClause == NIL;
}

/* Return a query for a table's rows under a predicate, having checked that it is only that. */
char *
qs_filter_query(Oid relid, const char *predicate)
{
	ErrorContextCallback locator = {error_context_stack, locate_error, unconstify(char *, predicate)};
	RawStmt    *parsed;

	error_context_stack = &locator;
	parsed = linitial(raw_parser(predicate, RAW_PARSE_PLPGSQL_EXPR));
	error_context_stack = locator.previous;

	if (!is_one_expression(castNode(SelectStmt, parsed->stmt)))
		ereport(ERROR,
				(errcode(ERRCODE_SYNTAX_ERROR),
				 errmsg("predicate is not a single boolean expression: \"%s\"", predicate)));

	/* The line break ends a trailing comment. */
	return psprintf("SELECT FROM %s WHERE (%s\n)", qs_table_name(relid), predicate);
}

Datum
qs_filter_query_sql(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(cstring_to_text(qs_filter_query(PG_GETARG_OID(0),
													 text_to_cstring(PG_GETARG_TEXT_PP(1)))));
}

/* This is also where the caller's privileges on the query's tables are checked. */
QueryDesc *
qs_start_statement(PlannedStmt *statement, const char *text, int flags)
{
	QueryDesc  *query = CreateQueryDesc(statement, text, GetActiveSnapshot(), InvalidSnapshot,
										None_Receiver, NULL, NULL, 0);

	ExecutorStart(query, flags);
	return query;
}

void
qs_end_statement(QueryDesc *query)
{
	ExecutorEnd(query);
	FreeQueryDesc(query);
}
