/*
 * set_functions.c
 *	  Counting the rows of a built-in set-returning function whose arguments are known.
 *
 * PostgreSQL does so for unnest() and a series of integers, and takes most others
 * to return 100 or 1,000 rows.
 */
#include "postgres.h"

#include <math.h>

#include "access/transam.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "utils/fmgrprotos.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

#include "derived/derived.h"

/* A function that must be run to be counted is stopped after so many rows, or so long. */
#define MOST_ROWS 10000
#define MOST_MILLISECONDS 5

typedef struct Counting
{
	PlannerInfo *root;
	FuncExpr   *call;
	double		rows;			/* negative if unknown */
} Counting;

/* Return a bound or a step of a series on one scale, or NaN.  A month has its average length. */
static double
magnitude(const Const *constant)
{
	Datum		value = constant->constvalue;

	switch (constant->consttype)
	{
		case INT4OID:
			return DatumGetInt32(value);
		case INT8OID:
			return DatumGetInt64(value);
		case NUMERICOID:
			return DatumGetFloat8(DirectFunctionCall1(numeric_float8, value));
		case TIMESTAMPOID:
		case TIMESTAMPTZOID:
			return TIMESTAMP_NOT_FINITE(DatumGetTimestamp(value)) ? NAN : (double) DatumGetTimestamp(value);
		case INTERVALOID:
			return DatumGetIntervalP(value)->time + (double) USECS_PER_DAY *
				(DatumGetIntervalP(value)->day + DatumGetIntervalP(value)->month * DAYS_PER_YEAR / MONTHS_PER_YEAR);
		default:
			return NAN;
	}
}

static double
rows_of_series(List *arguments)
{
	double		step = list_length(arguments) > 2 ? magnitude(lthird(arguments)) : 1;
	double		steps = (magnitude(lsecond(arguments)) - magnitude(linitial(arguments))) / step;

	/* A short month must not lose the last row. */
	return isfinite(steps) ? Max(floor(steps + (fabs(step) > 28.0 * USECS_PER_DAY ? 0.1 : 1e-9)) + 1, 0) : -1;
}

static double
rows_of_json_array(const Const *array)
{
	if (array->consttype != JSONBOID && array->consttype != JSONOID)
		return -1;
	return DatumGetInt32(DirectFunctionCall1(array->consttype == JSONBOID ? jsonb_array_length : json_array_length,
											 array->constvalue));
}

static double
rows_by_running(FuncExpr *call)
{
	ExprContext *context = CreateStandaloneExprContext();
	SetExprState *state = ExecInitFunctionResultSet((Expr *) call, context, NULL);
	ExprDoneCond done = ExprMultipleResult;
	bool		isnull;
	int			rows = -1;

	for (; done != ExprEndResult && rows < MOST_ROWS; rows++)
	{
		CHECK_FOR_INTERRUPTS();
		ResetExprContext(context);
		ExecMakeFunctionResultSet(state, context, CurrentMemoryContext, &isnull, &done);
	}
	FreeExprContext(context, true);
	return rows;
}

static void
count(void *arg)
{
	Counting   *counting = arg;
	FuncExpr   *call = copyObject(counting->call);
	const char *name = get_func_name(call->funcid);
	bool		has_null = false;
	ListCell   *document = list_nth_cell(call->args, strstr(name, "_populate_") != NULL);
	ListCell   *cell;

	foreach(cell, call->args)
	{
		/* The first argument of json_populate_recordset() only names a type. */
		if (strstr(name, "_recordset") != NULL && cell != document)
			continue;
		if (qs_code_in(lfirst(cell)) != QS_HARMLESS ||
			!IsA(lfirst(cell) = estimate_expression_value(counting->root, lfirst(cell)), Const))
			return;
		has_null |= lfirst_node(Const, cell)->constisnull;
	}
	if (has_null)
		counting->rows = func_strict(call->funcid) ? 0 : -1;
	else if (strcmp(name, "generate_series") == 0)
		counting->rows = rows_of_series(call->args);
	else if (strstr(name, "_array_elements") != NULL || strstr(name, "_recordset") != NULL)
		counting->rows = rows_of_json_array(lfirst(document));
	else if (func_volatile(call->funcid) == PROVOLATILE_IMMUTABLE)
		counting->rows = rows_by_running(call);
}

static void
confine(void *arg)
{
	bool		timed_out;

	qs_confine(count, arg, MOST_MILLISECONDS, qs_time_left(qs_current_planning) / 2, &timed_out);
}

/* Return a call's rows, which are PostgreSQL's if it cannot be counted. */
static double
rows_of_call(PlannerInfo *root, Node *call)
{
	Counting	counting = {root, (FuncExpr *) call, -1};

	if (IsA(call, FuncExpr) && counting.call->funcretset && counting.call->funcid < FirstNormalObjectId &&
		counting.call->args != NIL && !OidIsValid(get_func_support(counting.call->funcid)) &&
		!contain_var_clause(call) && qs_has_time(qs_current_planning))
		qs_attempt(qs_current_planning, confine, &counting);
	return counting.rows >= 0 ? clamp_row_est(counting.rows) : expression_returns_set_rows(root, call);
}

static bool
find_calls(Node *node, List **calls)
{
	if (node == NULL || !IsA(node, FuncExpr) || !((FuncExpr *) node)->funcretset)
		return node != NULL && expression_tree_walker(node, find_calls, calls);
	*calls = lappend(*calls, node);
	return false;
}

/*
 * Return how many times PostgreSQL's rows the functions among some expressions
 * return.  They run side by side, so the longest decides.
 */
double
qs_set_functions_ratio(PlannerInfo *root, List *expressions)
{
	List	   *calls = NIL;
	double		ours = 1;
	double		theirs = 1;
	ListCell   *cell;

	find_calls((Node *) expressions, &calls);
	foreach(cell, calls)
	{
		double		own = rows_of_call(root, lfirst(cell));

		ours = Max(ours, own);
		theirs = Max(theirs, expression_returns_set_rows(root, lfirst(cell)));
	}
	return ours / theirs;
}
