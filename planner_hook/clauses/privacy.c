/*
 * privacy.c
 *	  Deciding whose queries may use stored values, and whose may add to them.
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

static bool
find_strangers_code(Node *node, Oid *owner)
{
	List	   *operators = NIL;
	ListCell   *cell;

	if (node == NULL)
		return false;
	if (IsA(node, RestrictInfo))
		return find_strangers_code((Node *) ((RestrictInfo *) node)->clause, owner);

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
	if (!IsA(node, List) && !IsA(node, CaseWhen) && !IsA(node, Var) &&
		!is_trusted(TYPEOID, Anum_pg_type_typowner, exprType(node), *owner))
		return true;
	return check_functions_in_node(node, is_strangers_function, owner) ||
		expression_tree_walker(node, find_strangers_code, owner);
}

/*
 * Do these durable clauses name a function, operator or type that belongs to
 * someone else?  Their text is offered to the table's owner to run.
 */
bool
qs_has_strangers_code(List *clauses, Oid relid)
{
	Oid			owner = qs_table_owner(relid);

	return find_strangers_code((Node *) clauses, &owner);
}
