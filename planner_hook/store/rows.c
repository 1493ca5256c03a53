/*
 * rows.c
 *	  Reading the extension's tables from inside the planner.
 *
 * They are read like catalogs: with no privilege check, and as last committed.
 * SnapshotSelf is not an MVCC snapshot, so it takes no predicate lock and
 * cannot cause a serialization failure.  It can miss a row that is replaced
 * during the scan, but every write invalidates the table it is about, after
 * which the row is read again.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/stratnum.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "catalog/indexing.h"
#include "catalog/namespace.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "commands/extension.h"
#include "commands/trigger.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "storage/lmgr.h"
#include "utils/fmgroids.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "store/store.h"

PG_FUNCTION_INFO_V1(qs_invalidate);

static bool registry_known = false;
static Oid	registry = InvalidOid;	/* quotsel._tables, if the extension exists */

static void
forget_registry(Oid relid)
{
	if (!OidIsValid(registry) || !OidIsValid(relid) || relid == registry)
		registry_known = false;
}

void
qs_store_init(void)
{
	qs_on_relation_change(forget_registry);
}

/* Return the OID of one of our tables, which is invalid if this database's version lacks it. */
Oid
qs_store_table(const char *name)
{
	return get_relname_relid(name, get_namespace_oid(QS_SCHEMA, true));
}

/* Anyone could make a schema of our name, so it counts only with the extension. */
bool
qs_extension_exists(void)
{
	while (!registry_known)
	{
		/* Set first, so that an invalidation during the lookups repeats them. */
		registry_known = true;
		registry = InvalidOid;
		PG_TRY();
		{
			Oid			table = qs_store_table("_tables");

			if (OidIsValid(table) && OidIsValid(get_extension_oid("pg_quotsel", true)))
				registry = table;
		}
		PG_CATCH();
		{
			registry_known = false;
			PG_RE_THROW();
		}
		PG_END_TRY();
	}
	return OidIsValid(registry);
}

/* Return the OID that qs_extension_exists() last found. */
Oid
qs_store_registry(void)
{
	return registry;
}

/* Wait for a table's lock, so that no scan of it in this transaction fails for that. */
void
qs_store_wait_for(const char *name)
{
	Oid			table = qs_store_table(name);

	if (OidIsValid(table))
		LockRelationOid(table, AccessShareLock);
}

static void
lock_without_waiting(Oid relid, LOCKMODE mode, const char *name)
{
	if (!OidIsValid(relid) || !ConditionalLockRelationOid(relid, mode))
		ereport(ERROR,
				(errcode(ERRCODE_LOCK_NOT_AVAILABLE),
				 errmsg("table %s.%s is locked or missing", QS_SCHEMA, name)));
}

/* A table of fewer pages than those given is read whole, which is quicker than to open its index. */
static void
begin_scan(QsStoreScan *scan, const char *name, Oid relid, LOCKMODE mode, BlockNumber indexed_pages)
{
	Oid			table = qs_store_table(name);
	ScanKeyData key;

	scan->mode = mode;
	lock_without_waiting(table, mode, name);
	scan->table = table_open(table, NoLock);
	scan->index = InvalidOid;
	if (indexed_pages == 0 || RelationGetNumberOfBlocks(scan->table) >= indexed_pages)
	{
		scan->index = qs_primary_key(scan->table);
		lock_without_waiting(scan->index, mode, name);
	}

	ScanKeyInit(&key, 1, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(relid));
	scan->scan = systable_beginscan(scan->table, scan->index, OidIsValid(scan->index), SnapshotSelf,
									OidIsValid(relid) ? 1 : 0, &key);
}

/* Scan the rows about relid, or all rows if that is invalid. */
void
qs_store_begin(QsStoreScan *scan, const char *name, Oid relid)
{
	begin_scan(scan, name, relid, AccessShareLock, 1);
}

/*
 * Likewise, for a caller that does not need them in the primary key's order.  A heap
 * scan can miss a row whose update commits meanwhile.  Only a planner can afford that,
 * since the update's invalidation makes it read again.
 */
void
qs_store_begin_unordered(QsStoreScan *scan, const char *name, Oid relid)
{
	begin_scan(scan, name, relid, AccessShareLock, qs_current_planning != NULL ? 2 : 1);
}

/* Like qs_store_begin(), with the locks for writing, which last for the transaction. */
void
qs_store_begin_erasing(QsStoreScan *scan, const char *name, Oid relid)
{
	begin_scan(scan, name, relid, RowExclusiveLock, 0);
}

bool
qs_store_next(QsStoreScan *scan)
{
	scan->row = systable_getnext(scan->scan);
	return HeapTupleIsValid(scan->row);
}

/* Columns are found by name, so that an update of the extension may add some. */
Datum
qs_store_value(QsStoreScan *scan, const char *column, Oid type)
{
	TupleDesc	descriptor = RelationGetDescr(scan->table);
	int			attnum = SPI_fnumber(descriptor, column);
	bool		isnull = true;
	Datum		value = (Datum) 0;

	if (attnum > 0 && TupleDescAttr(descriptor, attnum - 1)->atttypid == type)
		value = heap_getattr(scan->row, attnum, descriptor, &isnull);
	if (isnull)
		ereport(ERROR,
				(errcode(ERRCODE_DATA_CORRUPTED),
				 errmsg("column \"%s\" of %s.%s is missing or null",
						column, QS_SCHEMA, RelationGetRelationName(scan->table))));
	return value;
}

/* Return a bigint, or 0 if it is null or this version of the extension lacks the column. */
int64
qs_store_number(QsStoreScan *scan, const char *column)
{
	return qs_store_is_null(scan, column) ? 0 : DatumGetInt64(qs_store_value(scan, column, INT8OID));
}

bool
qs_store_is_null(QsStoreScan *scan, const char *column)
{
	TupleDesc	descriptor = RelationGetDescr(scan->table);
	int			attnum = SPI_fnumber(descriptor, column);

	return attnum <= 0 || heap_attisnull(scan->row, attnum, descriptor);
}

/*
 * Set one column of the row, as a catalog is updated, unless another transaction
 * has it.  The scan must have been begun for erasing.
 */
bool
qs_store_update(QsStoreScan *scan, const char *column, Datum value)
{
	TupleDesc	descriptor = RelationGetDescr(scan->table);
	int			attnum = SPI_fnumber(descriptor, column);
	bool		isnull = false;
	TupleTableSlot *slot = table_slot_create(scan->table, NULL);
	TM_FailureData failure;
	TM_Result	locked = table_tuple_lock(scan->table, &scan->row->t_self, SnapshotSelf, slot, GetCurrentCommandId(true),
										  LockTupleNoKeyExclusive, LockWaitSkip, 0, &failure);

	ExecDropSingleTupleTableSlot(slot);
	if (locked != TM_Ok)
		return false;
	CatalogTupleUpdate(scan->table, &scan->row->t_self,
					   heap_modify_tuple_by_cols(scan->row, descriptor, 1, &attnum, &value, &isnull));
	qs_invalidate_table(DatumGetObjectId(qs_store_value(scan, "rel", REGCLASSOID)));
	return true;
}

void
qs_store_end(QsStoreScan *scan)
{
	systable_endscan(scan->scan);
	if (scan->mode == AccessShareLock && OidIsValid(scan->index))
		UnlockRelationOid(scan->index, AccessShareLock);
	table_close(scan->table, scan->mode == AccessShareLock ? AccessShareLock : NoLock);
}

static bool
find_synopsis_in(QsStoreScan *scan, const char *name, QsTableKey key)
{
	qs_store_begin_unordered(scan, name, key.relid);
	while (qs_store_next(scan))
		if (DatumGetBool(qs_store_value(scan, "inherited", BOOLOID)) == key.inherited)
			return true;
	qs_store_end(scan);
	return false;
}

/* Find the synopsis that a standby or a crash would have.  The caller ends the scan only if there is one. */
bool
qs_find_logged_synopsis(QsStoreScan *scan, QsTableKey key)
{
	return find_synopsis_in(scan, "_synopses", key);
}

/* Likewise for the newest synopsis. */
bool
qs_find_synopsis(QsStoreScan *scan, QsTableKey key)
{
	return (!RecoveryInProgress() && qs_store_has(QS_UNLOGGED_SYNOPSES) && find_synopsis_in(scan, QS_UNLOGGED_SYNOPSES, key)) ||
		qs_find_logged_synopsis(scan, key);
}

/* Return a table and its ancestors, nearest first. */
List *
qs_lineage(Oid relid)
{
	Relation	inherits = table_open(InheritsRelationId, AccessShareLock);
	List	   *lineage = list_make1_oid(relid);

	for (int i = 0; i < list_length(lineage); i++)
	{
		ScanKeyData key;
		SysScanDesc scan;
		HeapTuple	row;

		ScanKeyInit(&key, Anum_pg_inherits_inhrelid, BTEqualStrategyNumber, F_OIDEQ,
					ObjectIdGetDatum(list_nth_oid(lineage, i)));
		scan = systable_beginscan(inherits, InheritsRelidSeqnoIndexId, true, NULL, 1, &key);
		while (HeapTupleIsValid(row = systable_getnext(scan)))
			lineage = list_append_unique_oid(lineage,
											 ((Form_pg_inherits) GETSTRUCT(row))->inhparent);
		systable_endscan(scan);
	}
	table_close(inherits, AccessShareLock);
	return lineage;
}

/* Return the first of these tables that quotsel.enable() was called on, if any. */
Oid
qs_first_enabled(List *relids)
{
	ListCell   *cell;

	foreach(cell, relids)
	{
		QsStoreScan scan;
		bool		found;

		qs_store_begin_unordered(&scan, "_tables", lfirst_oid(cell));
		found = qs_store_next(&scan);
		qs_store_end(&scan);
		if (found)
			return lfirst_oid(cell);
	}
	return InvalidOid;
}

/* This reaches our cache and cached plans, in every connection and on standbys. */
void
qs_invalidate_table(Oid relid)
{
	HeapTuple	row = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));

	if (HeapTupleIsValid(row))
	{
		CacheInvalidateRelcacheByTuple(row);
		ReleaseSysCache(row);
	}
}

/* The trigger on each stored table, whose first column names the table that a row is about. */
Datum
qs_invalidate(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = (TriggerData *) fcinfo->context;
	TupleDesc	descriptor;
	List	   *relids;
	ListCell   *cell;
	bool		isnull;
	bool		of_synopses;
	Oid			relid;

	if (!CALLED_AS_TRIGGER(fcinfo))
		elog(ERROR, "quotsel._invalidate() must be called as a trigger");

	of_synopses = strstr(RelationGetRelationName(trigger->tg_relation), "_synopses") != NULL;
	if (!TRIGGER_FIRED_FOR_ROW(trigger->tg_event))
	{
		if (of_synopses)
			qs_purge_synopses(MyDatabaseId, InvalidOid);
		CacheInvalidateRelcacheAll();
		return PointerGetDatum(NULL);
	}

	descriptor = RelationGetDescr(trigger->tg_relation);
	if (descriptor->natts < 1 || TupleDescAttr(descriptor, 0)->atttypid != REGCLASSOID)
		elog(ERROR, "quotsel._invalidate() needs a table whose first column is a regclass");
	relid = DatumGetObjectId(heap_getattr(trigger->tg_trigtuple, 1, descriptor, &isnull));

	if (of_synopses)
		qs_purge_synopses(MyDatabaseId, relid);

	/* Being enabled is inherited. */
	if (qs_extension_exists() && RelationGetRelid(trigger->tg_relation) == registry &&
		OidIsValid(qs_table_owner(relid)))
		relids = find_all_inheritors(relid, AccessShareLock, NULL);
	else
		relids = list_make1_oid(relid);

	foreach(cell, relids)
		qs_invalidate_table(lfirst_oid(cell));
	return PointerGetDatum(NULL);
}
