/*
 * subqueries.c
 *	  Finding the query behind a relation, and the expressions behind its columns.
 *
 * A subquery is planned before the level that reads it, and its PlannerInfo is
 * left as it is until set_plan_references(), which comes after all our hooks.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/pathnode.h"
#include "optimizer/tlist.h"
#include "parser/parsetree.h"

#include "derived/derived.h"

/* Each level may multiply the size of an expression. */
#define MOST_NODES 2000

typedef struct Substitution
{
	Index		rti;
	List	   *targets;
} Substitution;

static PlannerInfo *
cte_root(PlannerInfo *root, RangeTblEntry *rte)
{
	ListCell   *cell;

	for (Index up = rte->ctelevelsup; up > 0 && root != NULL; up--)
		root = root->parent_root;
	if (root == NULL || rte->self_reference)
		return NULL;

	foreach(cell, root->parse->cteList)
	{
		CommonTableExpr *cte = lfirst(cell);
		int			number = foreach_current_index(cell);

		if (strcmp(cte->ctename, rte->ctename) == 0 && !cte->cterecursive &&
			number < list_length(root->cte_plan_ids) && list_nth_int(root->cte_plan_ids, number) > 0)
			return list_nth(root->glob->subroots, list_nth_int(root->cte_plan_ids, number) - 1);
	}
	return NULL;
}

/*
 * Return the planning of a subquery or CTE, unless its columns must stay hidden or
 * mean nothing.  A view's LIMIT or GROUP BY hides rows as well as a barrier does.
 */
PlannerInfo *
qs_subroot(PlannerInfo *root, RelOptInfo *rel)
{
	RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	PlannerInfo *subroot = rte->rtekind == RTE_CTE ? cte_root(root, rte) :
		rte->rtekind == RTE_SUBQUERY && !rte->inh ? rel->subroot : NULL;

	return subroot != NULL && !rte->security_barrier && subroot->parse->commandType == CMD_SELECT &&
		!subroot->hasRecursion && qs_caller_may_read_level(subroot) ? subroot : NULL;
}

/* Is this an enabled table, or does it get its rows from one? */
bool
qs_reads_enabled_table(PlannerInfo *root, RelOptInfo *rel)
{
	QsScan	   *scan = qs_scan_of(qs_level_of(root), rel->relid);
	PlannerInfo *subroot = qs_subroot(root, rel);
	List	   *parts = NIL;
	ListCell   *cell;

	if (rel->rtekind == RTE_RELATION)
		return scan != NULL && scan->table != NULL;
	if (root->simple_rte_array[rel->relid]->security_barrier)
		return false;
	if (subroot != NULL && subroot->parse->setOperations == NULL)
		return qs_level_of(subroot) != NULL && qs_level_of(subroot)->has_enabled_table;

	if (subroot != NULL)
		parts = qs_leaves(subroot, subroot->parse->setOperations);
	else
		foreach(cell, root->append_rel_list)
			if (lfirst_node(AppendRelInfo, cell)->parent_relid == rel->relid)
				parts = lappend(parts, root->simple_rel_array[lfirst_node(AppendRelInfo, cell)->child_relid]);
	foreach(cell, parts)
		if (lfirst(cell) != NULL && qs_reads_enabled_table(subroot != NULL ? subroot : root, lfirst(cell)))
			return true;
	return false;
}

static Node *
substitute(Node *node, Substitution *substitution)
{
	if (node != NULL && IsA(node, Var))
	{
		TargetEntry *target = get_tle_by_resno(substitution->targets, ((Var *) node)->varattno);

		Assert(((Var *) node)->varno == (int) substitution->rti && target != NULL);
		return qs_bare((Node *) target->expr);
	}
	return expression_tree_mutator(node, substitute, substitution);
}

static bool
check_rewritten(Node *node, int *size)
{
	if (node == NULL)
		return false;
	if (++*size > MOST_NODES)
		ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("an expression grew too large")));

	/* Any estimator would run it, on a constant that the query may never give it. */
	if (!IsA(node, List) && !contain_var_clause(node) && !contain_agg_clause(node) && !contain_window_function(node))
	{
		if (qs_code_in(node) != QS_HARMLESS && !contain_volatile_functions(node))
			ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg("a user's function would be called")));
	}
	return expression_tree_walker(node, check_rewritten, size);
}

/* Raise an error unless expressions in which we have replaced columns are safe to estimate. */
List *
qs_checked(List *expressions)
{
	int			size = 0;

	check_rewritten((Node *) expressions, &size);
	return expressions;
}

/*
 * Write bare expressions on a relation's columns in terms of the query behind it.
 * They may have no subquery, no other relation's column and no whole row.
 */
List *
qs_seen_from_within(List *expressions, RelOptInfo *rel, PlannerInfo *subroot)
{
	Substitution substitution = {rel->relid, subroot->parse->targetList};

	return qs_checked((List *) substitute((Node *) expressions, &substitution));
}

/* Return the relations that a set operation takes its rows from: all of a UNION, else the left. */
List *
qs_leaves(PlannerInfo *root, Node *operation)
{
	SetOperationStmt *step = (SetOperationStmt *) operation;

	check_stack_depth();
	if (IsA(operation, RangeTblRef))
		return list_make1(root->simple_rel_array[((RangeTblRef *) operation)->rtindex]);
	return list_concat(qs_leaves(root, step->larg), step->op == SETOP_UNION ? qs_leaves(root, step->rarg) : NIL);
}

/* Return the bare expressions of a GROUP BY, DISTINCT or PARTITION BY. */
List *
qs_grouping_keys(PlannerInfo *root, List *clauses)
{
	return (List *) qs_bare((Node *) get_sortgrouplist_exprs(clauses, root->parse->targetList));
}

static EquivalenceClass *
class_of(PlannerInfo *root, Node *expression)
{
	ListCell   *each;
	ListCell   *cell;

	foreach(each, root->eq_classes)
		foreach(cell, lfirst_node(EquivalenceClass, each)->ec_members)
			if (equal(qs_strip_relabel((Node *) lfirst_node(EquivalenceMember, cell)->em_expr), expression) &&
				list_length(lfirst_node(EquivalenceClass, each)->ec_members) > 1)
				return lfirst(each);
	return NULL;
}

/* Leave out the expressions that have one value, or that a query equates with an earlier one. */
List *
qs_unequal(PlannerInfo *root, List *expressions)
{
	List	   *kept = NIL;
	List	   *classes = NIL;
	ListCell   *cell;

	foreach(cell, expressions)
	{
		Node	   *expression = qs_strip_relabel(lfirst(cell));
		EquivalenceClass *eclass = class_of(root, expression);

		if (eclass != NULL ? eclass->ec_has_const || list_member_ptr(classes, eclass) :
			!contain_var_clause(expression) && !contain_volatile_functions(expression))
			continue;
		kept = list_append_unique(kept, expression);
		classes = lappend(classes, eclass);
	}
	return kept;
}

/* Is a node anything but a function of one row's columns? */
bool
qs_is_opaque(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, Var))
		return ((Var *) node)->varattno <= 0 || ((Var *) node)->varlevelsup > 0;
	return IsA(node, Aggref) || IsA(node, WindowFunc) || IsA(node, GroupingFunc) || IsA(node, SubPlan) ||
		IsA(node, AlternativeSubPlan) || (IsA(node, FuncExpr) && ((FuncExpr *) node)->funcretset) ||
		expression_tree_walker(node, qs_is_opaque, context);
}

/* Return those that are of one relation alone, and leave the others in the list. */
List *
qs_take_those_of(PlannerInfo *root, int rti, List **expressions)
{
	List	   *own = NIL;
	List	   *others = NIL;
	ListCell   *cell;
	int			only;

	foreach(cell, *expressions)
	{
		if (!qs_is_opaque(lfirst(cell), NULL) &&
			bms_get_singleton_member(pull_varnos(root, lfirst(cell)), &only) && only == rti)
			own = lappend(own, lfirst(cell));
		else
			others = lappend(others, lfirst(cell));
	}
	*expressions = others;
	return own;
}

/* Return the planning of a set operation's leaf, if its columns have the types of the whole. */
PlannerInfo *
qs_leaf_root(PlannerInfo *root, RelOptInfo *leaf)
{
	PlannerInfo *subroot = leaf != NULL ? qs_subroot(root, leaf) : NULL;

	if (subroot == NULL || fetch_upper_rel(subroot, UPPERREL_FINAL, NULL)->cheapest_total_path == NULL)
		return NULL;
	for (int i = 0; i < list_length(root->parse->targetList); i++)
		if (exprType((Node *) list_nth_node(TargetEntry, root->parse->targetList, i)->expr) !=
			exprType((Node *) list_nth_node(TargetEntry, subroot->parse->targetList, i)->expr))
			return NULL;
	return subroot;
}

double
qs_leaf_rows(PlannerInfo *subroot)
{
	return fetch_upper_rel(subroot, UPPERREL_FINAL, NULL)->cheapest_total_path->rows;
}
