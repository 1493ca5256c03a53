/*
 * cleanup.c
 *	  Erasing what DDL has made wrong.
 *
 * Like a catalog update, this sees the latest rows at any isolation level and
 * takes no predicate locks.  It never waits either.  The statement's lock keeps
 * other writers from its own table's rows, and the rest are only estimates.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "upkeep/upkeep.h"

PG_FUNCTION_INFO_V1(qs_erase_unlogged);

static void
delete_row(QsStoreScan *scan)
{
	TM_FailureData failure;

	table_tuple_delete(scan->table, &scan->row->t_self, GetCurrentCommandId(true), SnapshotSelf,
					   InvalidSnapshot, false, &failure, false);
	qs_invalidate_table(DatumGetObjectId(qs_store_value(scan, "rel", REGCLASSOID)));
}

static bool
is_set(QsStoreScan *scan, const char *column)
{
	return DatumGetBool(qs_store_value(scan, column, BOOLOID));
}

/* Does an array of column numbers or of tables have this one? */
static bool
contains(QsStoreScan *scan, const char *column, Oid type, Oid wanted)
{
	ArrayIterator items;
	Datum		item;
	bool		isnull;

	if (qs_store_is_null(scan, column))
		return false;
	items = array_create_iterator(DatumGetArrayTypeP(qs_store_value(scan, column, type)), 0, NULL);
	while (array_iterate(items, &item, &isnull))
		if (!isnull && (type == INT2ARRAYOID ? (Oid) DatumGetInt16(item) : DatumGetObjectId(item)) == wanted)
			return true;
	return false;
}

/* Mark the column, since rebuilding now would hold the table's lock for longer. */
static void
retire_column(QsStoreScan *scan, AttrNumber attnum)
{
	ArrayType  *retired = DatumGetArrayTypeP(qs_store_value(scan, "retired", INT2ARRAYOID));
	int			place = ArrayGetNItems(ARR_NDIM(retired), ARR_DIMS(retired)) + 1;

	qs_store_update(scan, "retired", array_set_element(PointerGetDatum(retired), 1, &place, Int16GetDatum(attnum),
													   false, -1, sizeof(int16), true, TYPALIGN_SHORT));
}

static void
erase_synopses(const char *store, Oid relid, QsLoss loss, AttrNumber attnum)
{
	QsStoreScan scan;

	qs_store_begin_erasing(&scan, store, relid);
	while (qs_store_next(&scan))
	{
		if (loss != QS_LOST_COLUMN)
		{
			if (loss != QS_LOST_DESCENDANT || is_set(&scan, "inherited"))
				delete_row(&scan);
		}
		else if (contains(&scan, "columns", INT2ARRAYOID, attnum) &&
				 !contains(&scan, "retired", INT2ARRAYOID, attnum))
			retire_column(&scan, attnum);
	}
	qs_store_end(&scan);
}

/* quotsel._erase_unlogged(rel).  A DELETE would miss a row that is newer than the transaction's snapshot. */
Datum
qs_erase_unlogged(PG_FUNCTION_ARGS)
{
	qs_purge_synopses(MyDatabaseId, PG_GETARG_OID(0));
	erase_synopses(QS_UNLOGGED_SYNOPSES, PG_GETARG_OID(0), QS_LOST_ROWS, 0);
	CommandCounterIncrement();
	PG_RETURN_VOID();
}

static bool
is_lost(QsStoreScan *fact, Oid relid, QsLoss loss, AttrNumber attnum)
{
	/* Which columns a join read is not recorded. */
	if (!qs_store_is_null(fact, "joined"))
		return contains(fact, "joined", REGCLASSARRAYOID, relid);
	if (DatumGetObjectId(qs_store_value(fact, "rel", REGCLASSOID)) != relid)
		return false;

	switch (loss)
	{
		case QS_LOST_COLUMN:
			return contains(fact, "columns", INT2ARRAYOID, attnum);
		case QS_LOST_DESCENDANT:
			return is_set(fact, "inherited") && !is_set(fact, "declared");
		case QS_REPLACED_ROWS:
			return !is_set(fact, "declared");
		default:
			return true;
	}
}

/* attnum matters only for QS_LOST_COLUMN. */
void
qs_erase(Oid relid, QsLoss loss, AttrNumber attnum)
{
	QsStoreScan scan;

	qs_purge_synopses(MyDatabaseId, relid);
	erase_synopses("_synopses", relid, loss, attnum);
	if (qs_store_has(QS_UNLOGGED_SYNOPSES))
		erase_synopses(QS_UNLOGGED_SYNOPSES, relid, loss, attnum);

	/* A join's count may be stored under any of its tables. */
	qs_store_begin_erasing(&scan, "_facts", InvalidOid);
	while (qs_store_next(&scan))
		if (is_lost(&scan, relid, loss, attnum))
			delete_row(&scan);
	qs_store_end(&scan);

	if (loss == QS_LOST_TABLE)
	{
		qs_store_begin_erasing(&scan, "_tables", relid);
		while (qs_store_next(&scan))
			delete_row(&scan);
		qs_store_end(&scan);
	}
	CommandCounterIncrement();
}

/* Erase what these tables, and their ancestors, lost by a TRUNCATE that no hook saw. */
void
qs_erase_truncated(void *relids)
{
	ListCell   *each;
	ListCell   *cell;

	foreach(each, (List *) relids)
	{
		List	   *lineage = qs_lineage(lfirst_oid(each));

		if (OidIsValid(qs_first_enabled(lineage)))
			foreach(cell, lineage)
				qs_erase(lfirst_oid(cell), foreach_current_index(cell) == 0 ? QS_LOST_ROWS : QS_LOST_DESCENDANT, 0);
	}
}
