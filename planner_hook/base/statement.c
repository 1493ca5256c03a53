/*
 * statement.c
 *	  Turning a caller's text into one query, and starting its plan.
 */
#include "postgres.h"

#include "commands/prepare.h"
#include "executor/executor.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parse_coerce.h"
#include "parser/parse_collate.h"
#include "parser/parse_expr.h"
#include "parser/parser.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "base/base.h"

PG_FUNCTION_INFO_V1(qs_filter_query_sql);
PG_FUNCTION_INFO_V1(qs_planned_rows_sql);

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

static Query *
only_query(List *queries)
{
	if (list_length(queries) != 1 || linitial_node(Query, queries)->commandType == CMD_UTILITY)
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("the statement is not one SELECT, INSERT, UPDATE, DELETE or MERGE")));
	return linitial(queries);
}

static RawStmt *
only_statement(const char *text)
{
	List	   *statements = pg_parse_query(text);

	if (list_length(statements) != 1)
		ereport(ERROR,
				(errcode(ERRCODE_SYNTAX_ERROR),
				 errmsg("expected one query, but found %d statements", list_length(statements))));
	return linitial(statements);
}

/* Return the one plannable query that this text is, after rewriting. */
Query *
qs_analyze_statement(const char *text)
{
	ErrorContextCallback locator = {error_context_stack, locate_error, unconstify(char *, text)};
	List	   *queries;

	error_context_stack = &locator;
	queries = pg_analyze_and_rewrite_fixedparams(only_statement(text), text, NULL, 0, NULL);
	error_context_stack = locator.previous;
	return only_query(queries);
}

static ParamListInfo
null_parameters(const Oid *types, int count)
{
	ParamListInfo parameters = makeParamList(count);

	for (int i = 0; i < count; i++)
		parameters->params[i] = (ParamExternData) {.isnull = true, .pflags = PARAM_FLAG_CONST, .ptype = types[i]};
	return parameters;
}

static ParamListInfo
evaluate_arguments(ExecuteStmt *execute, const CachedPlanSource *source, const char *text)
{
	ParamListInfo parameters = null_parameters(source->param_types, source->num_params);
	ParseState *parser = make_parsestate(NULL);

	if (list_length(execute->params) != source->num_params)
		ereport(ERROR,
				(errcode(ERRCODE_SYNTAX_ERROR),
				 errmsg("prepared statement \"%s\" takes %d parameters, not %d", execute->name,
						source->num_params, list_length(execute->params))));
	parser->p_sourcetext = text;
	for (int i = 0; i < source->num_params; i++)
	{
		ParamExternData *parameter = &parameters->params[i];
		Node	   *given = transformExpr(parser, list_nth(execute->params, i), EXPR_KIND_EXECUTE_PARAMETER);
		Node	   *cast = coerce_to_target_type(parser, given, exprType(given), parameter->ptype, -1,
												 COERCION_ASSIGNMENT, COERCE_IMPLICIT_CAST, -1);
		Const	   *value;

		if (cast == NULL)
			ereport(ERROR,
					(errcode(ERRCODE_DATATYPE_MISMATCH),
					 errmsg("parameter $%d must be of type %s, not %s", i + 1,
							format_type_be(parameter->ptype), format_type_be(exprType(given)))));
		assign_expr_collations(parser, cast);
		value = (Const *) evaluate_expr(expression_planner((Expr *) cast), parameter->ptype, -1, InvalidOid);
		parameter->value = value->constvalue;
		parameter->isnull = value->constisnull;
	}
	return parameters;
}

/*
 * Like qs_analyze_statement(), but the text may have parameters or be an EXECUTE.
 * *values are those that EXECUTE gives, or NULL.  *nulls has a NULL for each.
 */
Query *
qs_analyze_with_parameters(const char *text, ParamListInfo *values, ParamListInfo *nulls)
{
	ErrorContextCallback locator = {error_context_stack, locate_error, unconstify(char *, text)};
	RawStmt    *statement;
	List	   *queries;
	Oid		   *types = NULL;
	int			count = 0;

	error_context_stack = &locator;
	statement = only_statement(text);
	*values = NULL;
	if (IsA(statement->stmt, ExecuteStmt))
	{
		ExecuteStmt *execute = (ExecuteStmt *) statement->stmt;
		CachedPlanSource *source = FetchPreparedStatement(execute->name, true)->plansource;

		/* The arguments may run anything, even DEALLOCATE, so work from a copy. */
		source = CopyCachedPlan(source);
		*values = evaluate_arguments(execute, source, text);
		types = source->param_types;
		count = source->num_params;
		error_context_stack = locator.previous;
		queries = source->raw_parse_tree == NULL ? NIL :
			pg_analyze_and_rewrite_fixedparams(copyObject(source->raw_parse_tree), source->query_string,
											   types, count, NULL);
	}
	else
		queries = pg_analyze_and_rewrite_varparams(statement, text, &types, &count, NULL);
	error_context_stack = locator.previous;
	*nulls = null_parameters(types, count);
	return only_query(queries);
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
qs_start_statement(PlannedStmt *statement, const char *text, ParamListInfo parameters, int flags)
{
	QueryDesc  *query = CreateQueryDesc(statement, text, GetActiveSnapshot(), InvalidSnapshot,
										None_Receiver, parameters, NULL, 0);

	ExecutorStart(query, flags);
	return query;
}

void
qs_end_statement(QueryDesc *query)
{
	ExecutorEnd(query);
	FreeQueryDesc(query);
}

Datum
qs_planned_rows_sql(PG_FUNCTION_ARGS)
{
	char	   *sql = text_to_cstring(PG_GETARG_TEXT_PP(0));
	PlannedStmt *statement = pg_plan_query(qs_analyze_statement(sql), sql, CURSOR_OPT_PARALLEL_OK, NULL);

	qs_end_statement(qs_start_statement(statement, sql, NULL, EXEC_FLAG_EXPLAIN_ONLY));
	PG_RETURN_FLOAT8(statement->planTree->plan_rows);
}
