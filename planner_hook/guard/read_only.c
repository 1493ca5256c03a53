/*
 * read_only.c
 *	  Making a SELECT that reads what a statement reads, and does nothing else.
 *
 * Plans differ in how they find their rows.  So to compare those of
 *
 *	  UPDATE t SET n = nextval('s') WHERE a = 1 AND random() < 0.9
 *
 * it is enough to time "SELECT NULL, ctid FROM t WHERE a = 1" both ways.  A volatile
 * call is taken out only if it is in a condition of WHERE, or in a value that no
 * other part of the statement looks at.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/sysattr.h"
#include "access/transam.h"
#include "catalog/pg_aggregate.h"
#include "catalog/pg_class.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "guard/guard.h"

static bool has_effects(Node *node, void *context);
static bool make_read_only(Query *query, bool is_output);

/* An aggregate is marked immutable, whatever its functions are. */
static bool
is_volatile(Oid function, void *context)
{
	HeapTuple	row = function >= FirstNormalObjectId ? SearchSysCacheCopy1(AGGFNOID, ObjectIdGetDatum(function)) : NULL;

	if (HeapTupleIsValid(row))
	{
		Form_pg_aggregate aggregate = (Form_pg_aggregate) GETSTRUCT(row);
		Oid			parts[] = {aggregate->aggtransfn, aggregate->aggfinalfn, aggregate->aggcombinefn, aggregate->aggserialfn,
		aggregate->aggdeserialfn, aggregate->aggmtransfn, aggregate->aggminvtransfn, aggregate->aggmfinalfn};

		for (size_t i = 0; i < lengthof(parts); i++)
			if (OidIsValid(parts[i]) && func_volatile(parts[i]) == PROVOLATILE_VOLATILE)
				return true;
	}
	return func_volatile(function) == PROVOLATILE_VOLATILE;
}

static bool
has_volatile_check(Oid domain)
{
	DomainConstraintRef *checks = palloc(sizeof(DomainConstraintRef));
	ListCell   *cell;

	InitDomainConstraintRef(domain, checks, CurrentMemoryContext, false);
	foreach(cell, checks->constraints)
		if (has_effects((Node *) ((DomainConstraintState *) lfirst(cell))->check_expr, NULL))
			return true;
	return false;
}

/* Only the planner puts a function's defaults into its call. */
static bool
has_volatile_default(const FuncExpr *call)
{
	HeapTuple	row = SearchSysCacheCopy1(PROCOID, ObjectIdGetDatum(call->funcid));

	return HeapTupleIsValid(row) && ((Form_pg_proc) GETSTRUCT(row))->pronargs > list_length(call->args) &&
		has_effects((Node *) expand_function_arguments(call->args, false, call->funcresulttype, row), NULL);
}

/* Is this node itself one that must not be run again?  Only a write has old and new rows. */
static bool
is_effect(Node *node)
{
	return IsA(node, NextValueExpr) || qs_is_old_or_new(node) || check_functions_in_node(node, is_volatile, NULL) ||
		(IsA(node, FuncExpr) && has_volatile_default((FuncExpr *) node)) ||
		(IsA(node, CoerceToDomain) && has_volatile_check(((CoerceToDomain *) node)->resulttype));
}

static bool
has_effects(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return ((Query *) node)->commandType != CMD_SELECT || ((Query *) node)->rowMarks != NIL ||
			query_tree_walker((Query *) node, has_effects, context, 0);
	return is_effect(node) || expression_tree_walker(node, has_effects, context);
}

/* Without its volatile conditions, a policy or a barrier would show a user's functions the rows that it hides. */
static bool
has_effects_in_barrier(Node *node, void *context)
{
	RangeTblEntry *rte = (RangeTblEntry *) node;

	if (node == NULL)
		return false;
	if (IsA(node, RangeTblEntry))
		return has_effects((Node *) rte->securityQuals, NULL) || (rte->security_barrier && has_effects((Node *) rte->subquery, NULL));
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, has_effects_in_barrier, context, QTW_EXAMINE_RTES_BEFORE);
	return expression_tree_walker(node, has_effects_in_barrier, context);
}

/* Replace the volatile calls in a value that only goes to the client, or into a row. */
static Node *
without_volatile_calls(Node *node, void *context)
{
	if (node == NULL)
		return NULL;
	if (IsA(node, Query))
	{
		make_read_only((Query *) node, true);
		return node;
	}
	if (is_effect(node) && !expression_returns_set(node) && !IsA(node, Aggref) && !IsA(node, WindowFunc))
		return (Node *) makeNullConst(exprType(node), exprTypmod(node), exprCollation(node));
	return expression_tree_mutator(node, without_volatile_calls, context);
}

static bool
descend(Node *node, void *context)
{
	if (node != NULL && IsA(node, Query))
		return !make_read_only((Query *) node, false);
	return expression_tree_walker(node, descend, context);
}

static Node *
without_volatile_conditions(Node *condition)
{
	List	   *conditions = make_ands_implicit((Expr *) condition);
	ListCell   *cell;

	foreach(cell, conditions)
		if (has_effects(lfirst(cell), NULL))
			conditions = foreach_delete_current(conditions, cell);
	return conditions != NIL ? (Node *) make_ands_explicit(conditions) : NULL;
}

/* Return the rows that would be written.  Fetching the ctid keeps the plan from reading an index alone. */
static bool
select_instead(Query *query, bool is_cte)
{
	RangeTblEntry *target = rt_fetch(query->resultRelation, query->rtable);
	List	   *values = is_cte ? query->returningList : query->targetList;
	ListCell   *cell;

	if (query->commandType == CMD_MERGE || (is_cte && query->commandType == CMD_INSERT))
		return false;
	foreach(cell, values)
	{
		TargetEntry *entry = lfirst(cell);

		if (IsA(entry->expr, SubLink) && ((SubLink *) entry->expr)->subLinkType == MULTIEXPR_SUBLINK)
			return false;
		entry->resno = foreach_current_index(cell) + 1;
		entry->resjunk = false;
	}
	if (query->commandType != CMD_INSERT && !is_cte &&
		(target->relkind == RELKIND_RELATION || target->relkind == RELKIND_PARTITIONED_TABLE))
	{
		Var		   *ctid = makeVar(query->resultRelation, SelfItemPointerAttributeNumber, TIDOID, -1, InvalidOid, 0);

		values = lappend(values, makeTargetEntry((Expr *) ctid, list_length(values) + 1, NULL, false));
	}
	query->commandType = CMD_SELECT;
	query->targetList = values;
	query->resultRelation = 0;
	query->returningList = query->withCheckOptions = NIL;
	query->onConflict = NULL;
	return true;
}

/* Change a query in place.  is_output says that no other part of the statement looks at its values. */
static bool
make_read_only(Query *query, bool is_output)
{
	bool		inserts = query->commandType == CMD_INSERT;
	ListCell   *cell;

	/* Only the top level and its CTEs can write. */
	if (query->commandType != CMD_SELECT && !select_instead(query, !is_output))
		return false;
	query->rowMarks = NIL;
	query->hasForUpdate = query->hasModifyingCTE = false;

	foreach(cell, query->cteList)
	{
		CommonTableExpr *cte = lfirst(cell);

		/* A SELECT that nothing refers to would not be run, and a harmless one would be merged into its user. */
		if (has_effects(cte->ctequery, NULL))
			cte->ctematerialized = CTEMaterializeAlways;
		if (castNode(Query, cte->ctequery)->commandType != CMD_SELECT && cte->cterefcount == 0)
			return false;
	}

	/* What cannot be mended here is found again by the last test for effects. */
	foreach(cell, query->rtable)
		if (inserts && lfirst_node(RangeTblEntry, cell)->rtekind == RTE_SUBQUERY)
			make_read_only(lfirst_node(RangeTblEntry, cell)->subquery, true);
	foreach(cell, query->targetList)
	{
		TargetEntry *entry = lfirst(cell);

		if (is_output && entry->ressortgroupref == 0)
			entry->expr = (Expr *) without_volatile_calls((Node *) entry->expr, NULL);
	}
	if (query_tree_walker(query, descend, NULL, 0))
		return false;
	query->jointree->quals = without_volatile_conditions(query->jointree->quals);
	return true;
}

/* Return the query itself if it only reads, or else a changed copy, or NULL if there is no such SELECT. */
Query *
qs_read_only_query(Query *query)
{
	if (!has_effects((Node *) query, NULL))
		return query;
	if (has_effects_in_barrier((Node *) query, NULL))
		return NULL;
	query = copyObject(query);
	return make_read_only(query, true) && !has_effects((Node *) query, NULL) ? query : NULL;
}
