/*
 * privacy.c
 *	  Deciding whose queries may be estimated from stored values.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/rls.h"
#include "utils/selfuncs.h"

#include "planning.h"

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
