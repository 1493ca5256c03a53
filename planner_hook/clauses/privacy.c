/*
 * privacy.c
 *	  Deciding whose queries may use stored values, and whose may add to them.
 *
 * One rule covers every place where a value from a table meets code: the code
 * may see only what the user's query could have shown it.  So
 *
 * - the query must be able to read every row of the columns (qs_may_read), or
 *   with quotsel.allow_leakproof the code must be leakproof;
 * - where we run a user's function, or take a clause or a value further than the
 *   planner does, the user must be able to read the table
 *   with no view's help (qs_caller_may_read);
 * - harmless code may then run on any stored value, row-bound code only on the
 *   rows that the query could give it (reach.c), and unsafe code on none.
 *
 * These are the places.  "Confined" is qs_confine().
 *
 * clauses/evaluate.c    a scan's predicates, confined
 * clauses/sampled.c     join clauses, group keys, sums and fetched rows, confined
 * clauses/heap_rows.c   a scan's predicates on rows from the table or its index, confined
 * model/keys.c, model/probes.c
 *                       one table's keys, which choose the rows of another that are tested
 * derived/contents.c    a filter moved into a subquery, past qs_subroot(); it then
 *                       meets PostgreSQL's estimators, and evaluate.c
 * derived/statistics.c  a subquery's statistics, past qs_subroot() too; and those of
 *                       sampled pages, for leakproof operators alone
 * query/extremes.c      pg_statistic's values as parameters: a base type's input
 *                       function, and then a trial plan in silence
 * clauses/locate.c, store/recent.c, model/new_keys.c, upkeep/ranks.c, scan/unanalyzed.c, positions/walk.c
 *                       an operator class's functions, which only a superuser can name
 * upkeep/renames.c, upkeep/manage.c
 *                       a stored fact's constants and functions, as the table's owner
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "access/transam.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/acl.h"
#include "utils/rls.h"
#include "utils/selfuncs.h"
#include "utils/syscache.h"

#include "clauses/clauses.h"

/* May the current user, with no view's help, read every row of these columns? */
bool
qs_caller_may_read(Oid relid, Bitmapset *columns)
{
	int			member = -1;

	if (check_enable_rls(relid, InvalidOid, true) == RLS_ENABLED)
		return false;
	if (pg_class_aclcheck(relid, GetUserId(), ACL_SELECT) == ACLCHECK_OK)
		return true;

	while ((member = bms_next_member(columns, member)) >= 0)
	{
		AttrNumber	attnum = member + FirstLowInvalidHeapAttributeNumber;

		if (attnum <= 0 || pg_attribute_aclcheck(relid, attnum, GetUserId(), ACL_SELECT) != ACLCHECK_OK)
			return false;
	}
	return !bms_is_empty(columns);
}

/* May the current user read, with no view's help, all the tables that a query level names? */
bool
qs_caller_may_read_level(PlannerInfo *root)
{
	for (int rti = 1; rti < root->simple_rel_array_size; rti++)
	{
		RelOptInfo *rel = root->simple_rel_array[rti];
		AppendRelInfo *link = root->append_rel_array != NULL ? root->append_rel_array[rti] : NULL;

		/* The executor checks the user's own tables, and a partition goes by its parent. */
		if (rel == NULL || rel->rtekind != RTE_RELATION || !OidIsValid(rel->userid) || rel->userid == GetUserId() ||
			(link != NULL && OidIsValid(link->parent_reloid)))
			continue;
		if (!qs_caller_may_read(root->simple_rte_array[rti]->relid, NULL))
			return false;
	}
	return true;
}

/* A level does not record which subquery it is, so any barrier beside it counts too. */
static bool
may_be_behind_barrier(PlannerInfo *root)
{
	for (root = root->parent_root; root != NULL; root = root->parent_root)
	{
		ListCell   *cell;

		foreach(cell, root->parse->rtable)
			if (lfirst_node(RangeTblEntry, cell)->security_barrier)
				return true;
	}
	return false;
}

/*
 * This is PostgreSQL's test for its own statistics, and one more: behind a
 * security barrier, the view owner's privileges do not count.  An estimate
 * from a sample tells more about single rows than one from a histogram.
 */
bool
qs_may_read(const QsScan *scan, Bitmapset *columns)
{
	PlannerInfo *root = scan->level->root;

	return all_rows_selectable(root, scan->rel->relid, columns) &&
		(!may_be_behind_barrier(root) || qs_caller_may_read(scan->rte->relid, columns));
}

/* Could only a superuser or this owner have defined the object? */
static bool
is_trusted(int cache, AttrNumber owner_column, Oid object, Oid trusted)
{
	Oid			owner;

	if (object < FirstNormalObjectId)
		return true;
	owner = GetSysCacheOid1(cache, owner_column, ObjectIdGetDatum(object));
	return owner == trusted || superuser_arg(owner);
}

static bool
is_strangers_function(Oid function, void *owner)
{
	return !is_trusted(PROCOID, Anum_pg_proc_proowner, function, *(Oid *) owner);
}

/* The type of any other node comes from its inputs, or from a table. */
static bool
names_a_type(Node *node)
{
	return IsA(node, Const) || IsA(node, FuncExpr) || IsA(node, OpExpr) || IsA(node, RelabelType) ||
		IsA(node, CoerceViaIO) || IsA(node, CoerceToDomain) || IsA(node, ArrayCoerceExpr) || IsA(node, ArrayExpr) ||
		IsA(node, RowExpr) || IsA(node, ConvertRowtypeExpr);
}

static bool
find_strangers_code(Node *node, Oid *owner)
{
	List	   *operators = NIL;
	ListCell   *cell;

	if (node == NULL)
		return false;
	if (IsA(node, RestrictInfo))
		return find_strangers_code((Node *) ((RestrictInfo *) node)->clause, owner);

	if (IsA(node, Query))
		return query_tree_walker((Query *) node, find_strangers_code, owner, QTW_EXAMINE_RTES_BEFORE);

	/* A view, a policy or an index brings its owner's code. */
	if (IsA(node, RangeTblEntry))
		return OidIsValid(((RangeTblEntry *) node)->relid) && qs_table_owner(((RangeTblEntry *) node)->relid) != *owner;

	if (IsA(node, OpExpr) || IsA(node, DistinctExpr) || IsA(node, NullIfExpr))
		operators = list_make1_oid(((OpExpr *) node)->opno);
	else if (IsA(node, ScalarArrayOpExpr))
		operators = list_make1_oid(((ScalarArrayOpExpr *) node)->opno);
	else if (IsA(node, RowCompareExpr))
		operators = ((RowCompareExpr *) node)->opnos;
	foreach(cell, operators)
		if (!is_trusted(OPEROID, Anum_pg_operator_oprowner, lfirst_oid(cell), *owner))
			return true;

	/* Reading a constant back runs its domain's checks. */
	if (names_a_type(node) && !is_trusted(TYPEOID, Anum_pg_type_typowner, exprType(node), *owner))
		return true;
	return qs_calls_unsafe_built_in(node) || check_functions_in_node(node, is_strangers_function, owner) ||
		expression_tree_walker(node, find_strangers_code, owner);
}

/*
 * Could these storable clauses, or this query, run the code of anyone but a
 * superuser or this owner?  Their text is offered to the owner to run.
 */
bool
qs_has_strangers_code(Node *node, Oid owner)
{
	return find_strangers_code(node, &owner);
}
