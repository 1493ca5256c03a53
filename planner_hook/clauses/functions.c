/*
 * functions.c
 *	  Deciding which of a clause's functions may be called while planning.
 *
 * privacy.c says on which values each kind of code may run.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "commands/proclang.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/builtins.h"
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

/* The calls that one node of an expression makes. */
typedef struct Calls
{
	Node	   *node;
	bool		only_foreign;	/* look only for built-ins that can run other code? */
	QsCode		worst;
} Calls;

/* Most other languages never look for a cancel. */
static bool
is_interruptible(Oid language)
{
	return language == INTERNALlanguageId || language == ClanguageId || language == SQLlanguageId ||
		language == get_language_oid("plpgsql", true);
}

static List *
arguments_of(Node *call)
{
	return IsA(call, FuncExpr) ? ((FuncExpr *) call)->args :
		IsA(call, OpExpr) || IsA(call, DistinctExpr) || IsA(call, NullIfExpr) ? ((OpExpr *) call)->args :
		IsA(call, ScalarArrayOpExpr) ? ((ScalarArrayOpExpr *) call)->args : NIL;
}

/* Is this size, exponent or format a constant that asks for little? */
static bool
is_modest(Node *size)
{
	Const	   *constant = (Const *) size;
	int			digits = 0;

	if (!IsA(size, Const) || constant->constisnull)
		return IsA(size, Const);
	if (constant->consttype == INT4OID)
		return DatumGetInt32(constant->constvalue) < 10000;
	if (constant->consttype != TEXTOID)
		return constant->consttype == NUMERICOID;
	for (const char *next = TextDatumGetCString(constant->constvalue); *next != '\0'; next++)
		if (*next == '*' || (digits = isdigit((unsigned char) *next) ? digits + 1 : 0) > 4)
			return false;
	return true;
}

/*
 * Can a built-in's work grow with a number, as that of lpad(v, size) does?  It
 * cannot be interrupted, and the query may never reach the row with a huge size.
 */
static bool
is_unbounded(Form_pg_proc function, Node *call)
{
	static const struct
	{
		const char *name;
		int			size_argument;
	}			growing[] = {
		{"array_fill", 1}, {"bit", 1}, {"bpchar", 1}, {"factorial", 0}, {"format", 0}, {"lpad", 1},
		{"numeric_power", 1}, {"pow", 1}, {"power", 1}, {"repeat", 1}, {"rpad", 1},
	};
	List	   *arguments = arguments_of(call);

	for (size_t i = 0; i < lengthof(growing) && function->prorettype != FLOAT8OID; i++)
		if (strcmp(NameStr(function->proname), growing[i].name) == 0)
			return growing[i].size_argument < list_length(arguments) &&
				!is_modest(list_nth(arguments, growing[i].size_argument));
	return false;
}

static bool
has_users_type(Node *call)
{
	List	   *typed = lappend(list_copy(arguments_of(call)), call);
	ListCell   *cell;

	foreach(cell, typed)
	{
		Oid			type = exprType(lfirst(cell));

		if (type >= FirstNormalObjectId || type == RECORDOID || type == RECORDARRAYOID)
			return true;
	}
	return false;
}

/* Can a stable built-in run code that the expression does not show? */
static bool
runs_other_code(Form_pg_proc function, Node *call)
{
	/* Reading an array, a range or a row runs the checks of the domains in it. */
	if (IsA(call, CoerceViaIO))
		return exprType(call) >= FirstNormalObjectId && !type_is_enum(exprType(call));

	/* So do domain_in() and pg_input_is_valid().  Those that run a query, as table_to_xml() does, are not parallel safe. */
	if (function->proparallel != PROPARALLEL_SAFE || strncmp(NameStr(function->proname), "pg_input_", 9) == 0 ||
		(function->pronargs > 0 && function->proargtypes.values[0] == CSTRINGOID))
		return true;

	/* to_json() calls a type's cast to json, and json_populate_record() checks domains. */
	return strstr(NameStr(function->proname), "json") != NULL && has_users_type(call);
}

static bool
check_function(Oid oid, void *arg)
{
	Calls	   *calls = arg;
	HeapTuple	row = SearchSysCache1(PROCOID, ObjectIdGetDatum(oid));
	Form_pg_proc function;
	QsCode		code = QS_HARMLESS;

	if (!HeapTupleIsValid(row))
		elog(ERROR, "cache lookup failed for function %u", oid);
	function = (Form_pg_proc) GETSTRUCT(row);

	if (oid >= FirstNormalObjectId)
	{
		if (!calls->only_foreign)
			code = function->provolatile == PROVOLATILE_IMMUTABLE && is_interruptible(function->prolang) ?
				QS_ROW_BOUND : QS_UNSAFE;
	}
	else if (function->provolatile == PROVOLATILE_VOLATILE ||
			 (function->provolatile == PROVOLATILE_STABLE && runs_other_code(function, calls->node)))
		code = QS_UNSAFE;
	else if (!calls->only_foreign && is_unbounded(function, calls->node))
		code = QS_UNSAFE;
	ReleaseSysCache(row);
	calls->worst = Max(calls->worst, code);
	return false;
}

static bool
find_code(Node *node, Calls *calls)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, find_code, calls, 0);

	/* A domain's checks are code that the expression does not show. */
	if (IsA(node, CoerceToDomain))
		calls->worst = QS_UNSAFE;
	calls->node = node;
	check_functions_in_node(node, check_function, calls);
	return expression_tree_walker(node, find_code, calls);
}

/* Return the least harmless kind of code in an expression. */
QsCode
qs_code_in(Node *expression)
{
	Calls		calls = {.worst = QS_HARMLESS};

	find_code(expression, &calls);
	return calls.worst;
}

/* Does this one node call a built-in that is volatile, or that can run anyone's code? */
bool
qs_calls_unsafe_built_in(Node *node)
{
	Calls		calls = {node, .only_foreign = true, .worst = QS_HARMLESS};

	check_functions_in_node(node, check_function, &calls);
	return calls.worst == QS_UNSAFE;
}

/* Fold the side of each comparison that has no column, looking only through AND, OR and NOT. */
static Node *
fold_comparands(PlannerInfo *root, Node *node)
{
	List	   *args = IsA(node, BoolExpr) ? ((BoolExpr *) node)->args :
		IsA(node, OpExpr) || IsA(node, DistinctExpr) ? ((OpExpr *) node)->args :
		IsA(node, ScalarArrayOpExpr) ? ((ScalarArrayOpExpr *) node)->args : NIL;
	ListCell   *cell;

	if (qs_code_in(node) == QS_HARMLESS)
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

	if (qs_code_in((Node *) clause) == QS_HARMLESS)
		return (Expr *) estimate_expression_value(folding.root, (Node *) clause);

	/* One who asks to learn a count wants the clause's value however long that takes. */
	qs_confine(fold, &folding, PG_INT32_MAX, OidIsValid(planning->learner) ? PG_INT32_MAX :
			   Max(qs_time_left(planning) / 4, Min(qs_time_left(planning), FOLDING_MILLISECONDS)),
			   &scan->timed_out);
	return (Expr *) folding.clause;
}
