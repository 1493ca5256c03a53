/*
 * enabled.c
 *	  Telling whether a statement reads an enabled table.
 *
 * A statement that does not is left as it is.  In one that does, functions and
 * other tables are estimated too, since they decide how the enabled one is read.
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/pg_class.h"
#include "catalog/pg_inherits.h"
#include "nodes/nodeFuncs.h"

#include "scan/scan.h"

/* Call this within a round of the tables' cache. */
bool
qs_is_enabled_table(const RangeTblEntry *rte)
{
	QsTable    *table;
	bool		current;

	if (rte->rtekind != RTE_RELATION || rte->relid < FirstNormalObjectId || rte->relkind == RELKIND_VIEW ||
		!qs_extension_exists())
		return false;
	table = qs_table(rte->relid, rte->inh && has_subclass(rte->relid), &current);
	return (current || qs_catch(qs_table_reload, table) == NULL) && table->enabled;
}

static bool
find_enabled_table(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, RangeTblEntry))
		return qs_is_enabled_table((RangeTblEntry *) node);
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, find_enabled_table, context,
								 QTW_EXAMINE_RTES_BEFORE | QTW_IGNORE_JOINALIASES);
	return expression_tree_walker(node, find_enabled_table, context);
}

/* A subquery that has left the statement's tree has been planned, and has had its say then. */
bool
qs_statement_reads_enabled_table(QsLevel *level)
{
	QsPlanning *planning = level->planning;

	for (PlannerInfo *root = level->root; root != NULL && !planning->reads_enabled; root = root->parent_root)
		planning->reads_enabled = find_enabled_table((Node *) root->parse, NULL);
	return planning->reads_enabled;
}
