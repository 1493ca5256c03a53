/*
 * successors.c
 *	  Enabling a table that is renamed to take an enabled one's place.
 *
 * A connection remembers the names that enabled tables gave up in it.  Nothing
 * needs undoing on a rollback: what is remembered of a name stays until the
 * name is next given up.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/indexing.h"
#include "catalog/namespace.h"
#include "catalog/pg_type.h"
#include "utils/array.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/rel.h"

#include "upkeep/upkeep.h"

#define MOST_VACANCIES 256

typedef struct Vacancy
{
	char	   *name;			/* qualified */
	Oid			relid;
	Oid			owner;
	List	   *columns;		/* names; NIL for all */
	Datum		build;
	Datum		budget_kb;
	Datum		sample_rows;
} Vacancy;

static List *vacancies = NIL;

static Vacancy *
find_vacancy(const char *name)
{
	ListCell   *cell;

	foreach(cell, vacancies)
		if (strcmp(((Vacancy *) lfirst(cell))->name, name) == 0)
			return lfirst(cell);
	return NULL;
}

static void
free_vacancy(Vacancy *vacancy)
{
	if (vacancy == NULL)
		return;
	vacancies = list_delete_ptr(vacancies, vacancy);
	pfree(vacancy->name);
	list_free_deep(vacancy->columns);
	pfree(vacancy);
}

/* An empty name stands for a column that is gone, and keeps the list from meaning "all". */
static List *
chosen_columns(QsStoreScan *row, Oid relid)
{
	List	   *names = list_make1("");
	ArrayIterator attnums;
	Datum		attnum;
	bool		isnull;

	if (qs_store_is_null(row, "columns"))
		return NIL;
	attnums = array_create_iterator(DatumGetArrayTypeP(qs_store_value(row, "columns", INT2ARRAYOID)), 0, NULL);
	while (array_iterate(attnums, &attnum, &isnull))
		if (!isnull && get_attname(relid, DatumGetInt16(attnum), true) != NULL)
			names = lappend(names, get_attname(relid, DatumGetInt16(attnum), false));
	return names;
}

static void
remember(Vacancy found)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
	Vacancy    *vacancy = memcpy(palloc(sizeof(Vacancy)), &found, sizeof(Vacancy));
	ListCell   *cell;

	vacancy->name = pstrdup(found.name);
	vacancy->columns = NIL;
	foreach(cell, found.columns)
		vacancy->columns = lappend(vacancy->columns, pstrdup(lfirst(cell)));
	if (list_length(vacancies) == MOST_VACANCIES)
		free_vacancy(linitial(vacancies));
	vacancies = lappend(vacancies, vacancy);
	MemoryContextSwitchTo(caller);
}

static Oid
vacate(RangeVar *name)
{
	Oid			relid = RangeVarGetRelid(name, NoLock, true);
	char		kind = get_rel_relkind(relid);
	QsStoreScan scan;

	if ((kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE && kind != RELKIND_MATVIEW) ||
		get_rel_persistence(relid) == RELPERSISTENCE_TEMP)
		return InvalidOid;
	free_vacancy(find_vacancy(qs_table_name(relid)));
	qs_store_begin(&scan, "_tables", relid);
	if (qs_store_next(&scan))
		remember((Vacancy) {
			qs_table_name(relid), relid, qs_table_owner(relid), chosen_columns(&scan, relid),
				qs_store_value(&scan, "build", BOOLOID), qs_store_value(&scan, "budget_kb", INT4OID),
				qs_store_value(&scan, "sample_rows", INT4OID)
		});
	qs_store_end(&scan);
	return relid;
}

static bool
is_table(ObjectType type)
{
	return type == OBJECT_TABLE || type == OBJECT_MATVIEW;
}

/* Note the names that a statement will give up.  Return the table that will get another, if any. */
Oid
qs_before_name_change(Node *statement)
{
	ListCell   *cell;

	if (IsA(statement, RenameStmt) && is_table(((RenameStmt *) statement)->renameType))
		return vacate(((RenameStmt *) statement)->relation);
	if (IsA(statement, AlterObjectSchemaStmt) && is_table(((AlterObjectSchemaStmt *) statement)->objectType))
		return vacate(((AlterObjectSchemaStmt *) statement)->relation);
	if (IsA(statement, DropStmt) && is_table(((DropStmt *) statement)->removeType))
		foreach(cell, ((DropStmt *) statement)->objects)
			vacate(makeRangeVarFromNameList(lfirst(cell)));
	return InvalidOid;
}

static Datum
attnums_of(Oid relid, List *names)
{
	Datum	   *attnums = palloc(list_length(names) * sizeof(Datum));
	int			count = 0;
	ListCell   *cell;

	foreach(cell, names)
		if (get_attnum(relid, lfirst(cell)) > 0)
			attnums[count++] = Int16GetDatum(get_attnum(relid, lfirst(cell)));
	return PointerGetDatum(construct_array(attnums, count, INT2OID, sizeof(int16), true, TYPALIGN_SHORT));
}

/* The statement's lock is a strong one, so the synopsis is left to the worker. */
static void
enable_like(Oid relid, const Vacancy *vacancy)
{
	Datum		values[] = {
		ObjectIdGetDatum(relid), attnums_of(relid, vacancy->columns), vacancy->build, vacancy->budget_kb,
		vacancy->sample_rows
	};
	bool		nulls[lengthof(values)] = {false, vacancy->columns == NIL};
	List	   *family = qs_add_family(NIL, relid);
	QsStoreScan scan;
	ListCell   *cell;

	qs_store_begin_erasing(&scan, "_tables", relid);
	if (RelationGetNumberOfAttributes(scan.table) != lengthof(values))
		elog(ERROR, "quotsel._tables has been changed");
	CatalogTupleInsert(scan.table, heap_form_tuple(RelationGetDescr(scan.table), values, nulls));
	qs_store_end(&scan);
	foreach(cell, family)
		qs_invalidate_table(lfirst_oid(cell));
	CommandCounterIncrement();
	qs_sweep_after_commit();
}

void
qs_after_name_change(Oid relid)
{
	Vacancy    *vacancy = OidIsValid(qs_table_owner(relid)) ? find_vacancy(qs_table_name(relid)) : NULL;

	/* The same table may have been disabled meanwhile. */
	if (vacancy == NULL || vacancy->relid == relid || OidIsValid(qs_first_enabled(qs_lineage(relid))))
		return;
	if (vacancy->owner != qs_table_owner(relid))
		ereport(NOTICE,
				(errmsg("table %s is not enabled for pg_quotsel, unlike the one that had its name", vacancy->name),
				 errdetail("They have different owners."), errhint("Call quotsel.enable() on it.")));
	else
	{
		enable_like(relid, vacancy);
		ereport(NOTICE,
				(errmsg("table %s is now enabled for pg_quotsel, like the one that had its name", vacancy->name),
				 errdetail("Stored counts are not carried over.")));
	}
}
