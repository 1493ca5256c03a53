/*
 * functions.c
 *	  Deciding which of a clause's functions may be called while planning.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "commands/proclang.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "clauses/clauses.h"

/* One call, such as that of a function which returns the current tenant, may take this long. */
#define FOLDING_MILLISECONDS 20

typedef struct Folding
{
	PlannerInfo *root;
	Node	   *clause;
} Folding;

/* Most other languages never look for a cancel. */
static bool
is_interruptible(Oid language)
{
	return language == INTERNALlanguageId || language == ClanguageId || language == SQLlanguageId ||
		language == get_language_oid("plpgsql", true);
}

static bool
check_function(Oid function, void *worst)
{
	char		volatility = func_volatile(function);
	QsCode		code = QS_UNSAFE;

	if (function < FirstNormalObjectId && volatility != PROVOLATILE_VOLATILE)
		code = QS_BUILT_IN;
	else if (volatility == PROVOLATILE_IMMUTABLE &&
			 is_interruptible(GetSysCacheOid1(PROCOID, Anum_pg_proc_prolang, ObjectIdGetDatum(function))))
		code = QS_IMMUTABLE;
	*(QsCode *) worst = Max(*(QsCode *) worst, code);
	return false;
}

static bool
find_code(Node *node, QsCode *worst)
{
	if (node == NULL)
		return false;

	/* A domain's checks are code that the expression does not show. */
	if (IsA(node, CoerceToDomain))
		*worst = QS_UNSAFE;
	check_functions_in_node(node, check_function, worst);
	return expression_tree_walker(node, find_code, worst);
}

/* Return the least harmless kind of code in an expression. */
QsCode
qs_code_in(Node *expression)
{
	QsCode		worst = QS_BUILT_IN;

	find_code(expression, &worst);
	return worst;
}

/* Fold the side of each comparison that has no column, looking only through AND, OR and NOT. */
static Node *
fold_comparands(PlannerInfo *root, Node *node)
{
	List	   *args = IsA(node, BoolExpr) ? ((BoolExpr *) node)->args :
		IsA(node, OpExpr) || IsA(node, DistinctExpr) ? ((OpExpr *) node)->args :
		IsA(node, ScalarArrayOpExpr) ? ((ScalarArrayOpExpr *) node)->args : NIL;
	ListCell   *cell;

	if (qs_code_in(node) == QS_BUILT_IN)
		return estimate_expression_value(root, node);
	foreach(cell, args)
	{
		if (IsA(node, BoolExpr))
			lfirst(cell) = fold_comparands(root, lfirst(cell));
		else if (!contain_var_clause(lfirst(cell)) && contain_var_clause(node))
			lfirst(cell) = estimate_expression_value(root, lfirst(cell));
	}
	return node;
}

static void
fold(void *arg)
{
	Folding    *folding = arg;

	folding->clause = fold_comparands(folding->root, copyObject(folding->clause));
}

/*
 * Return a clause with parameters and stable calls replaced by their values.
 *
 * A user's function is called only where PostgreSQL's own estimators call it.
 * Anywhere else, such as in one branch of a CASE, the query might never reach
 * it.
 */
Expr *
qs_fold(QsScan *scan, Expr *clause)
{
	QsPlanning *planning = scan->level->planning;
	Folding		folding = {scan->level->root, (Node *) clause};

	if (qs_code_in((Node *) clause) == QS_BUILT_IN)
		return (Expr *) estimate_expression_value(folding.root, (Node *) clause);

	/* One who asks to learn a count wants the clause's value however long that takes. */
	qs_confine(fold, &folding, PG_INT32_MAX, OidIsValid(planning->learner) ? PG_INT32_MAX :
			   Max(qs_time_left(planning) / 4, Min(qs_time_left(planning), FOLDING_MILLISECONDS)),
			   &scan->timed_out);
	return (Expr *) folding.clause;
}
