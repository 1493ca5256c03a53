/*
 * sampled.c
 *	  Running any expression on a synopsis's rows, or on pairs of rows from two synopses.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"

#include "clauses/clauses.h"

typedef struct Input
{
	Var		   *var;
	bool		is_second;
	const QsColumn *column;
	const Datum *values;
} Input;

struct QsEvaluator
{
	QsScan	   *first;
	QsScan	   *second;
	bool		fetches;		/* are its rows the fetched ones? */
	List	   *inputs;			/* each is the parameter with its place for a number */
	ExprState  *state;
	ExprContext *context;
};

typedef struct Confinement
{
	QsWork		work;
	void	   *arg;
	double		allowance;
	double		limit;
	bool		timed_out;
} Confinement;

/*
 * May a bare expression be run on a table's sampled rows, as far as that table
 * goes?  This may start Python.
 */
bool
qs_is_sampled(QsScan *scan, Node *expression)
{
	Bitmapset  *columns = qs_columns_of(scan, expression);
	int			member = -1;
	bool		storable;

	qs_clause_key(expression, NULL, &storable);
	if (!storable || qs_code_in(expression) == QS_UNSAFE)
		return false;
	if (!(scan->readable && qs_may_read(scan, columns)) &&
		(!qs_allow_leakproof || contain_leaked_vars(expression)))
		return false;

	qs_start_python_for(scan->level->planning);
	while ((member = bms_next_member(columns, member)) >= 0)
		if (qs_table_column(scan->table, member + FirstLowInvalidHeapAttributeNumber) == NULL)
			return false;
	return !bms_is_empty(columns);
}

static Node *
bind_columns(Node *node, QsEvaluator *evaluator)
{
	Input	   *input;
	QsScan	   *scan;
	Param	   *param;

	if (node == NULL || !IsA(node, Var))
		return expression_tree_mutator(node, bind_columns, evaluator);

	input = palloc(sizeof(Input));
	input->var = (Var *) node;
	input->is_second = input->var->varno != (int) evaluator->first->rel->relid;
	scan = input->is_second ? evaluator->second : evaluator->first;
	if (scan == NULL || input->var->varno != (int) scan->rel->relid || input->var->varlevelsup != 0)
		elog(ERROR, "an expression has a column of an unexpected relation");
	input->column = (evaluator->fetches ? qs_fetched_column : qs_table_column) (scan->table, input->var->varattno);
	if (input->column == NULL)
		elog(ERROR, "an expression has a column that was not sampled");
	input->values = input->column->values;

	param = (Param *) qs_vars_to_params(node, PARAM_EXEC);
	param->paramid = list_length(evaluator->inputs);
	evaluator->inputs = lappend(evaluator->inputs, input);
	return (Node *) param;
}

static QsEvaluator *
prepare(Node *expression, QsEvaluator settings)
{
	QsEvaluator *evaluator = memcpy(palloc(sizeof(settings)), &settings, sizeof(settings));

	expression = bind_columns(expression, evaluator);
	fix_opfuncids(expression);
	evaluator->state = ExecInitExpr((Expr *) expression, NULL);
	evaluator->context = CreateStandaloneExprContext();
	evaluator->context->ecxt_param_exec_vals = palloc0(list_length(evaluator->inputs) * sizeof(ParamExecData));
	return evaluator;
}

/* The expression must have passed qs_is_sampled() for each of its tables.  second may be NULL. */
QsEvaluator *
qs_make_evaluator(Node *expression, QsScan *first, QsScan *second)
{
	return prepare(expression, (QsEvaluator) {first, second});
}

/* Likewise on fetched rows.  Each column must have passed qs_may_fetch(). */
QsEvaluator *
qs_make_fetching_evaluator(Node *expression, QsScan *scan)
{
	return prepare(expression, (QsEvaluator) {scan, .fetches = true});
}

/* Were all the columns of a fetched row to be had? */
bool
qs_has_row(const QsEvaluator *evaluator, int row)
{
	ListCell   *cell;

	foreach(cell, evaluator->inputs)
		if (((Input *) lfirst(cell))->column->codes[row] == QS_NOT_FETCHED)
			return false;
	return true;
}

/* Return the value for a row of each table.  It lasts until the next call. */
Datum
qs_value_in_rows(QsEvaluator *evaluator, int first, int second, bool *isnull)
{
	ListCell   *cell;

	CHECK_FOR_INTERRUPTS();
	ResetExprContext(evaluator->context);
	foreach(cell, evaluator->inputs)
	{
		Input	   *input = lfirst(cell);
		ParamExecData *slot = &evaluator->context->ecxt_param_exec_vals[foreach_current_index(cell)];
		int			code = input->column->codes[input->is_second ? second : first];

		slot->isnull = code >= input->column->about.nvalues;
		slot->value = slot->isnull ? (Datum) 0 : input->values[code];
	}
	return ExecEvalExprSwitchContext(evaluator->state, evaluator->context, isnull);
}

static void
confine(void *arg)
{
	Confinement *confinement = arg;

	qs_confine(confinement->work, confinement->arg, confinement->allowance, confinement->limit, &confinement->timed_out);
}

static bool
run_confined(QsPlanning *planning, double allowance, QsWork work, void *arg)
{
	Confinement confinement = {work, arg, allowance, qs_time_left(planning) / 2};
	bool		allowed = qs_has_time(planning) && allowance > 0;

	if (allowed && qs_attempt(planning, confine, &confinement) == NULL)
		return true;
	qs_count(allowed && !confinement.timed_out ? QS_PREDICATE_FAILED : QS_PREDICATE_COSTLY, 1);
	return false;
}

/* Do work that runs an expression so many times, if that is worth it.  Return whether it was done. */
bool
qs_run_on_samples(QsScan *scan, Node *expression, int calls, QsWork work, void *arg)
{
	return run_confined(scan->level->planning, qs_allowance(scan, list_make1(expression), calls), work, arg);
}

/* Likewise for work that tests a bounded number of rows from the table. */
bool
qs_run_on_rows(QsScan *scan, QsWork work, void *arg)
{
	return run_confined(scan->level->planning, QS_LEAST_ALLOWANCE + qs_allowance(scan, NIL, 0), work, arg);
}
