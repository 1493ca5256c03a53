/*
 * utility.c
 *	  Keeping what is stored right through ANALYZE, TRUNCATE, DROP and ALTER.
 *
 * Changes are noted while a statement runs and acted on when it is done.
 * Renaming needs nothing, since tables and columns are stored by number.
 */
#include "postgres.h"

#include "access/transam.h"
#include "access/xact.h"
#include "catalog/namespace.h"
#include "catalog/objectaccess.h"
#include "catalog/objectaddress.h"
#include "catalog/pg_class.h"
#include "catalog/pg_database.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "commands/defrem.h"
#include "lib/stringinfo.h"
#include "miscadmin.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "quotsel.h"

typedef struct Change
{
	const char *action;			/* for the steward */
	List	   *lineage;		/* the table and its ancestors, as they were */
	int			attnum;
} Change;

typedef struct Statement
{
	Node	   *tree;
	MemoryContext memory;		/* outlasts any transaction that the statement ends */
	List	   *changes;
} Statement;

static ProcessUtility_hook_type previous_utility;
static object_access_hook_type previous_object_access;
static Statement *running = NULL;

static void
note(Statement *statement, const char *action, Oid relid, int attnum)
{
	char		kind = get_rel_relkind(relid);
	MemoryContext caller;
	Change	   *change;

	if (relid < FirstNormalObjectId ||
		(kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE && kind != RELKIND_MATVIEW))
		return;

	caller = MemoryContextSwitchTo(statement->memory);
	change = palloc(sizeof(Change));
	*change = (Change) {action, qs_lineage(relid), attnum};
	statement->changes = lappend(statement->changes, change);
	MemoryContextSwitchTo(caller);
}

/* Return the subcommands of this type, if the statement is an ALTER TABLE. */
static List *
alterations(Node *tree, AlterTableType type)
{
	List	   *commands = IsA(tree, AlterTableStmt) ? ((AlterTableStmt *) tree)->cmds : NIL;
	List	   *found = NIL;
	ListCell   *cell;

	foreach(cell, commands)
		if (lfirst_node(AlterTableCmd, cell)->subtype == type)
			found = lappend(found, lfirst(cell));
	return found;
}

static bool
retypes(Node *tree, Oid relid, int attnum)
{
	List	   *commands = alterations(tree, AT_AlterColumnType);
	ListCell   *cell;

	foreach(cell, commands)
		if (get_attnum(relid, lfirst_node(AlterTableCmd, cell)->name) == attnum)
			return true;
	return false;
}

static void
on_object_access(ObjectAccessType access, Oid class, Oid relid, int attnum, void *arg)
{
	if (previous_object_access)
		previous_object_access(access, class, relid, attnum, arg);

	if (running == NULL || class != RelationRelationId ||
		(access != OAT_DROP && access != OAT_TRUNCATE && access != OAT_POST_ALTER) ||
		!qs_extension_exists())
		return;

	if (access == OAT_TRUNCATE)
		note(running, "emptied", relid, 0);
	else if (access == OAT_DROP && attnum == 0)
		note(running, "dropped", relid, 0);
	else if (attnum > 0 && (access == OAT_DROP || retypes(running->tree, relid, attnum)))
		note(running, "column_changed", relid, attnum);
}

static bool
analyzes(const VacuumStmt *vacuum)
{
	ListCell   *cell;

	foreach(cell, vacuum->options)
		if (strcmp(lfirst_node(DefElem, cell)->defname, "analyze") == 0)
			return defGetBoolean(lfirst(cell));
	return !vacuum->is_vacuumcmd;
}

/* Return a table and its descendants without locking them, which could wait. */
static List *
add_family(List *family, Oid relid)
{
	int			next = list_length(family);

	for (family = list_append_unique_oid(family, relid); next < list_length(family); next++)
		if (OidIsValid(qs_table_owner(list_nth_oid(family, next))))
			family = list_concat_unique_oid(family,
											find_inheritance_children(list_nth_oid(family, next), NoLock));
	return family;
}

static void
note_analyzed(Statement *statement, VacuumStmt *vacuum)
{
	List	   *tables = NIL;
	ListCell   *cell;

	if (vacuum->rels == NIL)
	{
		QsStoreScan scan;

		qs_store_begin(&scan, "_tables", InvalidOid);
		while (qs_store_next(&scan))
			tables = add_family(tables, DatumGetObjectId(qs_store_value(&scan, "rel", REGCLASSOID)));
		qs_store_end(&scan);
	}
	foreach(cell, vacuum->rels)
		tables = add_family(tables,
							RangeVarGetRelid(lfirst_node(VacuumRelation, cell)->relation, NoLock, true));

	/* ANALYZE skipped the others, with a warning. */
	foreach(cell, tables)
		if (OidIsValid(qs_table_owner(lfirst_oid(cell))) &&
			(qs_owns_table(lfirst_oid(cell), GetUserId()) || qs_owns_database(GetUserId())))
			note(statement, "refresh", lfirst_oid(cell), 0);
}

static bool
changes_hierarchy(Node *tree)
{
	return alterations(tree, AT_AttachPartition) != NIL || alterations(tree, AT_DetachPartition) != NIL ||
		alterations(tree, AT_AddInherit) != NIL || alterations(tree, AT_DropInherit) != NIL;
}

/* Add what the statement's own text tells, and keep only the changes to enabled tables. */
static void
find_changes(void *arg)
{
	Statement  *statement = arg;
	Node	   *tree = statement->tree;
	ListCell   *cell;

	if (IsA(tree, VacuumStmt) && analyzes((VacuumStmt *) tree))
		note_analyzed(statement, (VacuumStmt *) tree);
	else if (IsA(tree, RefreshMatViewStmt))
		note(statement, "replaced", RangeVarGetRelid(((RefreshMatViewStmt *) tree)->relation, NoLock, true), 0);
	else if (changes_hierarchy(tree))
		qs_sweep_after_commit();

	foreach(cell, statement->changes)
		if (!OidIsValid(qs_first_enabled(((Change *) lfirst(cell))->lineage)))
			statement->changes = foreach_delete_current(statement->changes, cell);
}

static void
act_on_changes(Statement *statement)
{
	char	   *error;
	ListCell   *cell;

	CommandCounterIncrement();
	if (!qs_extension_exists())
		return;

	PushActiveSnapshot(GetTransactionSnapshot());
	if ((error = qs_guard(find_changes, statement)) != NULL)
	{
		ereport(LOG, (errmsg("pg_quotsel left its upkeep for later: %s", error)));
		statement->changes = NIL;
		qs_sweep_after_commit();
	}

	foreach(cell, statement->changes)
	{
		Change	   *change = lfirst(cell);
		Oid			relid = linitial_oid(change->lineage);
		StringInfoData arguments;

		initStringInfo(&arguments);
		appendStringInfo(&arguments, "{\"attnum\":%d,\"ancestors\":[", change->attnum);
		for (int i = 1; i < list_length(change->lineage); i++)
			appendStringInfo(&arguments, "%s%u", i > 1 ? "," : "", list_nth_oid(change->lineage, i));
		appendStringInfoString(&arguments, "]}");

		/* The steward answers if it left a synopsis for the worker to build. */
		if (qs_steward_try(change->action, relid, arguments.data, NULL) != NULL)
			qs_sweep_after_commit();
	}
	PopActiveSnapshot();
}

static void
on_utility(PlannedStmt *planned, const char *text, bool read_only_tree, ProcessUtilityContext context,
		   ParamListInfo parameters, QueryEnvironment *environment, DestReceiver *receiver,
		   QueryCompletion *completion)
{
	Node	   *tree = planned->utilityStmt;
	Statement  *outer = running;
	Statement	statement = {tree, CurrentMemoryContext, NIL};

	/* These only end transactions, or run statements that come through here themselves. */
	bool		watched = !IsBinaryUpgrade && !IsA(tree, TransactionStmt) && !IsA(tree, DoStmt) &&
		!IsA(tree, CallStmt);
	bool		telling = watched &&
		(IsA(tree, VacuumStmt) || IsA(tree, RefreshMatViewStmt) || changes_hierarchy(tree));

	/* Running a statement may change its tree. */
	if (watched && (telling || IsA(tree, AlterTableStmt)))
		statement.tree = copyObject(tree);

	running = watched ? &statement : NULL;
	PG_TRY();
	{
		(previous_utility ? previous_utility : standard_ProcessUtility)
			(planned, text, read_only_tree, context, parameters, environment, receiver, completion);
	}
	PG_FINALLY();
	{
		running = outer;
	}
	PG_END_TRY();

	if (telling || statement.changes != NIL)
		act_on_changes(&statement);
}

void
qs_utility_init(void)
{
	previous_utility = ProcessUtility_hook;
	ProcessUtility_hook = on_utility;
	previous_object_access = object_access_hook;
	object_access_hook = on_object_access;
}
