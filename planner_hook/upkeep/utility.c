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
#include "miscadmin.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "upkeep/upkeep.h"

typedef struct Change
{
	bool		analyzed;		/* otherwise it lost something: */
	QsLoss		loss;
	int			attnum;
	List	   *lineage;		/* the table and its ancestors, as they were */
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
note(Statement *statement, Oid relid, Change what)
{
	char		kind = get_rel_relkind(relid);
	MemoryContext caller;
	Change	   *change;

	if (relid < FirstNormalObjectId ||
		(kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE && kind != RELKIND_MATVIEW))
		return;

	caller = MemoryContextSwitchTo(statement->memory);
	change = palloc(sizeof(Change));
	*change = what;
	change->lineage = qs_lineage(relid);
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

/* A parallel restore truncates each new table before filling it, perhaps after its facts are back. */
static bool
never_had_rows(Oid relid)
{
	return qs_catalog_rows(relid) < 0 && qs_history(relid).changes == 0 &&
		get_rel_relkind(relid) == RELKIND_RELATION;
}

static void
on_object_access(ObjectAccessType access, Oid class, Oid relid, int attnum, void *arg)
{
	if (previous_object_access)
		previous_object_access(access, class, relid, attnum, arg);

	/* A temporary table can go with no statement, when a transaction or a connection ends. */
	if (running == NULL && access == OAT_DROP && qs_enabled_temporary_table)
		qs_sweep_after_commit();

	if (running == NULL || class != RelationRelationId ||
		(access != OAT_DROP && access != OAT_TRUNCATE && access != OAT_POST_ALTER) ||
		!qs_extension_exists())
		return;

	if (access == OAT_TRUNCATE && !never_had_rows(relid))
		note(running, relid, (Change) {.loss = QS_LOST_ROWS});
	else if (access == OAT_DROP && attnum == 0)
		note(running, relid, (Change) {.loss = QS_LOST_TABLE});
	else if (access != OAT_TRUNCATE && attnum > 0 && (access == OAT_DROP || retypes(running->tree, relid, attnum)))
		note(running, relid, (Change) {.loss = QS_LOST_COLUMN, .attnum = attnum});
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
			note(statement, lfirst_oid(cell), (Change) {.analyzed = true});
}

static bool
changes_hierarchy(Node *tree)
{
	return (IsA(tree, CreateStmt) && ((CreateStmt *) tree)->inhRelations != NIL) ||
		alterations(tree, AT_AttachPartition) != NIL || alterations(tree, AT_DetachPartition) != NIL ||
		alterations(tree, AT_AddInherit) != NIL || alterations(tree, AT_DropInherit) != NIL;
}

static void
note_named(Statement *statement, RangeVar *name, QsLoss loss)
{
	note(statement, RangeVarGetRelid(name, NoLock, true), (Change) {.loss = loss});
}

/* Add what only the statement's own text tells. */
static void
note_statement(Statement *statement)
{
	Node	   *tree = statement->tree;
	List	   *disinherited = alterations(tree, AT_DropInherit);
	ListCell   *cell;

	if (IsA(tree, VacuumStmt) && analyzes((VacuumStmt *) tree))
		note_analyzed(statement, (VacuumStmt *) tree);
	if (IsA(tree, RefreshMatViewStmt))
		note_named(statement, ((RefreshMatViewStmt *) tree)->relation, QS_REPLACED_ROWS);
	if (alterations(tree, AT_DetachPartition) != NIL)
		note_named(statement, ((AlterTableStmt *) tree)->relation, QS_LOST_DESCENDANT);
	foreach(cell, disinherited)
		note_named(statement, (RangeVar *) lfirst_node(AlterTableCmd, cell)->def, QS_LOST_DESCENDANT);
	if (changes_hierarchy(tree))
		qs_sweep_after_commit();
}

/* Erase what enabled tables lost, and leave only the changes that call for a rebuild now. */
static void
erase_losses(void *arg)
{
	Statement  *statement = arg;
	List	   *ancestors = NIL;
	ListCell   *cell;

	note_statement(statement);
	foreach(cell, statement->changes)
		if (!OidIsValid(qs_first_enabled(((Change *) lfirst(cell))->lineage)))
			statement->changes = foreach_delete_current(statement->changes, cell);

	foreach(cell, statement->changes)
	{
		Change	   *change = lfirst(cell);

		if (change->analyzed)
			continue;
		qs_erase(linitial_oid(change->lineage), change->loss, change->attnum);
		if (change->loss != QS_LOST_COLUMN)
			ancestors = list_concat_unique_oid(ancestors, list_copy_tail(change->lineage, 1));
		if (change->loss == QS_LOST_COLUMN || ancestors != NIL)
			qs_sweep_after_commit();
		if (change->loss != QS_REPLACED_ROWS)
			statement->changes = foreach_delete_current(statement->changes, cell);
	}
	foreach(cell, ancestors)
		qs_erase(lfirst_oid(cell), QS_LOST_DESCENDANT, 0);
}

/*
 * The writer's SQL would see old rows under a transaction-wide snapshot, and
 * could make a serializable transaction fail.  Then the worker does it.
 */
static bool
rebuild(Oid relid)
{
	return !IsolationUsesXactSnapshot() && !XactReadOnly &&
		qs_try_writing("refresh", relid, NULL) != NULL;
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
	if ((error = qs_guard(erase_losses, statement)) != NULL)
	{
		ereport(LOG, (errmsg("pg_quotsel left its upkeep for later: %s", error)));
		statement->changes = NIL;
		qs_sweep_after_commit();
	}
	foreach(cell, statement->changes)
		if (!rebuild(linitial_oid(((Change *) lfirst(cell))->lineage)))
			qs_sweep_after_commit();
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
