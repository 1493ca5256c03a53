/*
 * utility.c
 *	  Keeping what is stored right through ANALYZE, TRUNCATE, DROP and ALTER.
 *
 * Changes are noted while a statement runs and acted on when it is done.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/transam.h"
#include "access/xact.h"
#include "catalog/namespace.h"
#include "catalog/objectaccess.h"
#include "catalog/objectaddress.h"
#include "catalog/pg_class.h"
#include "catalog/pg_database.h"
#include "catalog/pg_type.h"
#include "commands/defrem.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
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
	Oid			renamed_table;
	List	   *renamed_in;		/* renames.c's */
	List	   *to_rebuild;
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

/* Does the statement give a column another type or expression? */
static bool
replaces_column(Node *tree, Oid relid, int attnum)
{
	List	   *commands = IsA(tree, AlterTableStmt) ? ((AlterTableStmt *) tree)->cmds : NIL;
	ListCell   *cell;

	foreach(cell, commands)
		if (qs_replaces_column(lfirst_node(AlterTableCmd, cell)) &&
			get_attnum(relid, lfirst_node(AlterTableCmd, cell)->name) == attnum)
			return true;
	return false;
}

/* A parallel restore truncates each new table before filling it, perhaps after its facts are back. */
static QsLoss
loss_by_truncation(Oid relid)
{
	Relation	table = get_rel_relkind(relid) == RELKIND_RELATION ? qs_open_if_free(relid) : NULL;
	bool		is_empty = table != NULL && !RELATION_IS_OTHER_TEMP(table) && RelationGetNumberOfBlocks(table) == 0;

	if (table != NULL)
		table_close(table, AccessShareLock);
	return is_empty ? QS_REPLACED_ROWS : QS_LOST_ROWS;
}

static pg_attribute_hot void
on_object_access(ObjectAccessType access, Oid class, Oid relid, int attnum, void *arg)
{
	if (previous_object_access)
		previous_object_access(access, class, relid, attnum, arg);

	/* A temporary table can go with no statement, when a transaction or a connection ends. */
	if (running == NULL && access == OAT_DROP && qs_enabled_temporary_table)
		qs_sweep_after_commit();

	if (access == OAT_DROP && class == DatabaseRelationId)
	{
		qs_purge_synopses(relid, InvalidOid);
		qs_remove_entries(relid, 0);
	}

	/* This may be a rewrite, such as CLUSTER's.  The worker will see if the table has a new file. */
	if (access == OAT_POST_ALTER && class == RelationRelationId && attnum == 0 && qs_tally(relid).epoch != 0)
		qs_sweep_after_commit();

	if (running == NULL || class != RelationRelationId ||
		(access != OAT_DROP && access != OAT_TRUNCATE && access != OAT_POST_ALTER) ||
		!qs_extension_exists())
		return;

	if (access == OAT_DROP && relid == qs_store_registry())
	{
		qs_purge_synopses(MyDatabaseId, InvalidOid);
		qs_remove_entries(MyDatabaseId, 0);
		qs_begin_choosing();
	}
	else if (access == OAT_TRUNCATE)
		note(running, relid, (Change) {.loss = loss_by_truncation(relid)});
	else if (access == OAT_DROP && attnum == 0)
		note(running, relid, (Change) {.loss = QS_LOST_TABLE});
	else if (attnum > 0 && (access == OAT_DROP || replaces_column(running->tree, relid, attnum)))
		note(running, relid, (Change) {.loss = QS_LOST_COLUMN, .attnum = attnum});
}

static bool
has_option(const VacuumStmt *vacuum, const char *name)
{
	bool		set = false;
	ListCell   *cell;

	foreach(cell, vacuum->options)
		if (strcmp(lfirst_node(DefElem, cell)->defname, name) == 0)
			set = defGetBoolean(lfirst(cell));
	return set;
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
			tables = qs_add_family(tables, DatumGetObjectId(qs_store_value(&scan, "rel", REGCLASSOID)));
		qs_store_end(&scan);
	}
	foreach(cell, vacuum->rels)
		tables = qs_add_family(tables,
							RangeVarGetRelid(lfirst_node(VacuumRelation, cell)->relation, NoLock, true));

	/* ANALYZE skipped the others, with a warning. */
	foreach(cell, tables)
		if (OidIsValid(qs_table_owner(lfirst_oid(cell))) && qs_may_analyze(lfirst_oid(cell), GetUserId()))
			note(statement, lfirst_oid(cell), (Change) {.analyzed = true});
}

static bool
changes_hierarchy(Node *tree)
{
	return (IsA(tree, CreateStmt) && ((CreateStmt *) tree)->inhRelations != NIL) ||
		alterations(tree, AT_AttachPartition) != NIL || alterations(tree, AT_DetachPartition) != NIL ||
		alterations(tree, AT_AddInherit) != NIL || alterations(tree, AT_DropInherit) != NIL;
}

/* Return the materialized view that a statement creates or refreshes, if any. */
static RangeVar *
filled_view(Node *tree)
{
	if (IsA(tree, CreateTableAsStmt) && ((CreateTableAsStmt *) tree)->objtype == OBJECT_MATVIEW)
		return ((CreateTableAsStmt *) tree)->into->rel;
	return IsA(tree, RefreshMatViewStmt) ? ((RefreshMatViewStmt *) tree)->relation : NULL;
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

	if (IsA(tree, VacuumStmt) && (!((VacuumStmt *) tree)->is_vacuumcmd || has_option((VacuumStmt *) tree, "analyze")))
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

/* Erase what enabled tables lost, and list those that may need a rebuild. */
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

		if (change->analyzed || IsA(statement->tree, RefreshMatViewStmt))
			statement->to_rebuild = lappend_oid(statement->to_rebuild, linitial_oid(change->lineage));
		if (change->analyzed)
			continue;
		qs_erase(linitial_oid(change->lineage), change->loss, change->attnum);
		if (change->loss != QS_LOST_COLUMN)
			ancestors = list_concat_unique_oid(ancestors, list_copy_tail(change->lineage, 1));
		if (change->loss == QS_LOST_COLUMN || ancestors != NIL)
			qs_sweep_after_commit();
	}
	foreach(cell, ancestors)
		qs_erase(lfirst_oid(cell), QS_LOST_DESCENDANT, 0);
}

static void
prepare_for_renames(void *arg)
{
	Statement  *statement = arg;

	statement->renamed_table = qs_before_name_change(statement->tree);
	statement->renamed_in = qs_before_rename(statement->tree);
}

static void
follow_changes(void *arg)
{
	Statement  *statement = arg;
	RangeVar   *view = filled_view(statement->tree);

	if (view != NULL)
		qs_restore_postponed(RangeVarGetRelid(view, NoLock, true), IsA(statement->tree, RefreshMatViewStmt));
	erase_losses(statement);
	qs_after_rename(statement->renamed_in);
	if (OidIsValid(statement->renamed_table))
		qs_after_name_change(statement->renamed_table);
}

/* Upkeep rides on the user's statement, and must not fail it. */
static bool
try_upkeep(QsWork work, Statement *statement)
{
	char	   *error;

	if (!qs_extension_exists())
		return false;
	PushActiveSnapshot(GetTransactionSnapshot());
	error = qs_catch(work, statement);
	PopActiveSnapshot();
	if (error != NULL)
	{
		ereport(LOG, (errmsg("pg_quotsel left its upkeep for later: %s", error)));
		qs_sweep_after_commit();
	}
	return error == NULL;
}

static void
act_on_changes(Statement *statement, ProcessUtilityContext context)
{
	VacuumStmt *vacuum = IsA(statement->tree, VacuumStmt) ? (VacuumStmt *) statement->tree : NULL;

	if (vacuum != NULL)
		MemoryContextSwitchTo(statement->memory);
	CommandCounterIncrement();
	if (!try_upkeep(follow_changes, statement) || statement->to_rebuild == NIL)
		return;
	PushActiveSnapshot(GetTransactionSnapshot());
	qs_rebuild(statement->to_rebuild, vacuum != NULL && !IsInTransactionBlock(context == PROCESS_UTILITY_TOPLEVEL),
			   vacuum != NULL && !has_option(vacuum, "skip_locked"));
	PopActiveSnapshot();
}

/* Every dump creates our schema, but a superuser must create the extension before an owner restores one. */
static PlannedStmt *
allowing_our_schema(PlannedStmt *planned)
{
	CreateSchemaStmt *create = (CreateSchemaStmt *) planned->utilityStmt;

	if (!IsA(create, CreateSchemaStmt) || create->schemaname == NULL || strcmp(create->schemaname, QS_SCHEMA) != 0 ||
		create->schemaElts != NIL || !qs_extension_exists())
		return planned;
	planned = copyObject(planned);
	((CreateSchemaStmt *) planned->utilityStmt)->if_not_exists = true;
	return planned;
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
	bool		needs_upkeep = watched &&
		(IsA(tree, VacuumStmt) || filled_view(tree) != NULL || changes_hierarchy(tree));

	/* Running a statement may change its tree. */
	if (watched && (needs_upkeep || IsA(tree, AlterTableStmt)))
		statement.tree = copyObject(tree);
	if (watched && !XactReadOnly &&
		(IsA(tree, RenameStmt) || IsA(tree, AlterObjectSchemaStmt) || IsA(tree, AlterEnumStmt) || IsA(tree, DropStmt)))
		needs_upkeep = try_upkeep(prepare_for_renames, &statement) &&
			(statement.renamed_in != NIL || OidIsValid(statement.renamed_table));

	running = watched ? &statement : NULL;
	PG_TRY();
	{
		(previous_utility ? previous_utility : standard_ProcessUtility)
			(allowing_our_schema(planned), text, read_only_tree, context, parameters, environment, receiver,
			 completion);
	}
	PG_FINALLY();
	{
		running = outer;
	}
	PG_END_TRY();

	if (needs_upkeep || statement.changes != NIL)
		act_on_changes(&statement, context);
}

void
qs_utility_init(void)
{
	previous_utility = ProcessUtility_hook;
	ProcessUtility_hook = on_utility;
	previous_object_access = object_access_hook;
	object_access_hook = on_object_access;
}
