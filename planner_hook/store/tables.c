/*
 * tables.c
 *	  This connection's cache of what is stored about each table.
 *
 * Invalidations only mark entries.  An entry is reloaded at most once in a
 * round (one call of the outermost planner), and entries are evicted only
 * between rounds, so a pointer into it is good while the planner runs.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "catalog/pg_attribute.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/hsearch.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/syscache.h"
#include "utils/timestamp.h"

#include "store/store.h"

uint64		qs_catalog_generation = 0;
bool		qs_cache_grew = false;

static MemoryContext cache_memory = NULL;
static HTAB *cache = NULL;
static uint64 round_number = 0;
static uint64 generation = 0;
static List *pinning = NIL;		/* the tables whose synopses this round uses */

static void
invalidate_all(void)
{
	HASH_SEQ_STATUS status;
	QsTable    *table;

	hash_seq_init(&status, cache);
	while ((table = hash_seq_search(&status)) != NULL)
		table->valid = false;
}

static void
on_relation_change(Oid relid)
{
	if (cache == NULL)
		return;
	if (!OidIsValid(relid) || relid == qs_store_registry())
	{
		invalidate_all();
		return;
	}
	for (uint32 inherited = 0; inherited <= 1; inherited++)
	{
		QsTableKey	key = {relid, inherited};
		QsTable    *table = hash_search(cache, &key, HASH_FIND, NULL);

		if (table != NULL)
			table->valid = false;
	}
}

static void
on_catalog_change(Datum arg, int cacheid, uint32 hashvalue)
{
	qs_catalog_generation++;
}

void
qs_tables_init(void)
{
	qs_on_relation_change(on_relation_change);
	CacheRegisterSyscacheCallback(STATRELATTINH, on_catalog_change, (Datum) 0);
	CacheRegisterSyscacheCallback(STATEXTDATASTXOID, on_catalog_change, (Datum) 0);
	CacheRegisterSyscacheCallback(PROCOID, on_catalog_change, (Datum) 0);
}

static int
older_first(const ListCell *a, const ListCell *b)
{
	uint64		one = ((QsTable *) lfirst(a))->checked_in;
	uint64		other = ((QsTable *) lfirst(b))->checked_in;

	return (one > other) - (one < other);
}

static Size
bytes_of(const QsTable *table)
{
	return sizeof(QsTable) + (table->memory != NULL ? MemoryContextMemAllocated(table->memory, true) : 0);
}

static void
evict(QsTable *table)
{
	if (table->memory != NULL)
		MemoryContextDelete(table->memory);
	hash_search(cache, &table->key, HASH_REMOVE, NULL);
}

/*
 * Evict the entries that are out of date, as those of dropped tables are, and then
 * those that were used longest ago.  The last round's stay, unless nothing may.
 */
static void
trim_cache(void)
{
	Size		bytes = 0;
	List	   *tables = NIL;
	HASH_SEQ_STATUS status;
	QsTable    *table;
	ListCell   *cell;

	hash_seq_init(&status, cache);
	while ((table = hash_seq_search(&status)) != NULL)
	{
		/* The next reload must know of a synopsis that it then fails to find. */
		if (!table->valid && !table->has_synopsis)
			evict(table);
		else
		{
			bytes += bytes_of(table);
			tables = lappend(tables, table);
		}
	}
	if (bytes / 1024 >= (Size) qs_cache_size)
		list_sort(tables, older_first);
	foreach(cell, tables)
	{
		table = lfirst(cell);
		if (bytes / 1024 < (Size) qs_cache_size || (table->checked_in == round_number && qs_cache_size > 0))
			break;
		bytes -= bytes_of(table);
		evict(table);
	}
	list_free(tables);
}

pg_attribute_hot void
qs_tables_begin_round(void)
{
	if (qs_cache_grew)
		trim_cache();
	qs_cache_grew = false;
	round_number++;
}

pg_attribute_hot void
qs_tables_end_round(void)
{
	ListCell   *cell;

	if (pinning == NIL)
		return;
	foreach(cell, pinning)
		((QsTable *) lfirst(cell))->synopsis = NULL;
	list_free(pinning);
	pinning = NIL;
	qs_unpin_synopses();
}

static Bitmapset *
attnum_set(Datum array)
{
	Bitmapset  *set = NULL;
	Datum	   *attnums;
	int			count;

	deconstruct_array(DatumGetArrayTypeP(array), INT2OID, sizeof(int16), true, TYPALIGN_SHORT,
					  &attnums, NULL, &count);
	for (int i = 0; i < count; i++)
		set = bms_add_member(set, DatumGetInt16(attnums[i]));
	return set;
}

/* Read the columns that quotsel.enable() was given, as this table numbers them. */
static void
read_columns(QsTable *table, Oid enabled)
{
	QsStoreScan scan;
	bool		found;

	qs_store_begin_unordered(&scan, "_tables", enabled);
	found = qs_store_next(&scan);
	table->builds = found && DatumGetBool(qs_store_value(&scan, "build", BOOLOID));
	if (found && !qs_store_is_null(&scan, "columns"))
	{
		Bitmapset  *chosen = attnum_set(qs_store_value(&scan, "columns", INT2ARRAYOID));
		int			attnum = -1;

		/* No column is numbered 0; it keeps the set from meaning "all". */
		table->columns = bms_make_singleton(0);
		while ((attnum = bms_next_member(chosen, attnum)) >= 0)
		{
			char	   *name = get_attname(enabled, attnum, true);

			if (name != NULL)
				table->columns = bms_add_member(table->columns,
												Max(get_attnum(table->key.relid, name), 0));
		}
	}
	qs_store_end(&scan);
}

static double
synopsis_lag(QsTable *table, QsHistory history)
{
	const QsMark *mark = &table->mark;
	double		rows = qs_catalog_rows(table->key.relid);

	if (history.analyzed_at > mark->built_at && history.changes >= mark->changes)
		return qs_lag(mark->changes, history.changes_at_analyze, mark->rows);

	/* Without counters, as on a standby, only a change of size shows. */
	if ((history.analyzed_at == 0 || history.changes < mark->changes) && !table->key.inherited &&
		rows >= 0 && rows != mark->catalog_rows)
		return qs_lag(0, (int64) fabs(rows - mark->rows), mark->rows);
	return 0;
}

static void
read_values(QsTable *table, QsStoreScan *row)
{
	Bitmapset  *columns = attnum_set(qs_store_value(row, "columns", INT2ARRAYOID));
	int			attnum = -1;
	Datum	   *values;
	int			count;

	if (qs_store_is_null(row, "distinct_values") || bms_is_empty(columns))
		return;
	deconstruct_array(DatumGetArrayTypeP(qs_store_value(row, "distinct_values", FLOAT8ARRAYOID)),
					  FLOAT8OID, sizeof(float8), FLOAT8PASSBYVAL, TYPALIGN_DOUBLE, &values, NULL, &count);
	table->nvalues = bms_prev_member(columns, -1) + 1;
	table->values = palloc0(table->nvalues * sizeof(double));
	for (int i = 0; i < count && (attnum = bms_next_member(columns, attnum)) >= 0; i++)
		if (!bms_is_member(attnum, table->retired))
			table->values[attnum] = DatumGetFloat8(values[i]);
}

/* Return a column's distinct values when its synopsis was built, or 0.  This needs no Python. */
double
qs_stored_values(const QsTable *table, AttrNumber attnum)
{
	return attnum > 0 && attnum < table->nvalues ? table->values[attnum] : 0;
}

static void
read_enabled_table(QsTable *table, Oid enabled)
{
	QsHistory	history = qs_history(table->key.relid);
	QsStoreScan scan;

	table->analyzed_at = history.analyzed_at;
	read_columns(table, enabled);

	table->has_synopsis = qs_find_synopsis(&scan, table->key);
	if (table->has_synopsis)
	{
		table->synopsis_key = qs_synopsis_key(&scan, table->key);
		table->mark = qs_stored_mark(&scan);
		table->synopsis_rows = table->mark.rows;
		table->retired = attnum_set(qs_store_value(&scan, "retired", INT2ARRAYOID));
		read_values(table, &scan);
		table->lag = synopsis_lag(table, history);
		if (history.analyzed_at <= table->mark.built_at && !qs_store_is_null(&scan, "drift"))
			table->drift = DatumGetFloat8(qs_store_value(&scan, "drift", FLOAT8OID));
		if (!table->key.inherited)
			qs_watch_writes(table->key.relid);
		qs_store_end(&scan);
	}

	qs_read_facts(table, history, table->mark.built_at, table->mark.changes);
}

/* Read a table's entry again.  This may fail, so run it under qs_catch(). */
void
qs_table_reload(void *entry)
{
	QsTable    *table = entry;
	bool		had_synopsis = table->has_synopsis;
	Oid			enabled;

	if (table->memory != NULL)
		MemoryContextDelete(table->memory);
	*table = (QsTable) {.key = table->key};
	table->generation = ++generation;
	table->catalog_generation = qs_catalog_generation;
	qs_cache_grew = true;

	/* Set first, so that an invalidation during the reads is not lost. */
	table->valid = true;

	/* A new connection takes a while to open pg_inherits. */
	enabled = qs_first_enabled(list_make1_oid(table->key.relid));
	if (!OidIsValid(enabled))
		enabled = qs_first_enabled(list_delete_first(qs_lineage(table->key.relid)));
	if (OidIsValid(enabled))
	{
		MemoryContext caller;

		table->memory = AllocSetContextCreate(cache_memory, "pg_quotsel table", ALLOCSET_SMALL_SIZES);
		caller = MemoryContextSwitchTo(table->memory);
		read_enabled_table(table, enabled);
		MemoryContextSwitchTo(caller);
	}

	/* On a standby, and after COMMIT PREPARED, this is the only sign of it. */
	if (had_synopsis && !table->has_synopsis)
		qs_purge_synopses(MyDatabaseId, table->key.relid);

	table->enabled = OidIsValid(enabled);
	table->checked_in = round_number;
}

static void
create_cache(void)
{
	HASHCTL		control = {.keysize = sizeof(QsTableKey), .entrysize = sizeof(QsTable)};

	if (cache_memory == NULL)
		cache_memory = AllocSetContextCreate(TopMemoryContext, "pg_quotsel tables",
											 ALLOCSET_SMALL_SIZES);
	control.hcxt = cache_memory;
	cache = hash_create("pg_quotsel table index", 64, &control,
						HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
}

/*
 * Return a table's entry, and whether it can be used without qs_table_reload().
 * The extension must exist.
 */
QsTable *
qs_table(Oid relid, bool inherited, bool *current)
{
	QsTableKey	key = {relid, inherited};
	QsTable    *table;
	bool		found;

	if (cache == NULL)
		create_cache();
	table = hash_search(cache, &key, HASH_ENTER, &found);
	if (!found)
	{
		*table = (QsTable) {.key = key};
		qs_cache_grew = true;
	}

	/* An ANALYZE need not invalidate its table, and does not say which one it was. */
	if (table->enabled && table->catalog_generation != qs_catalog_generation)
	{
		table->catalog_generation = qs_catalog_generation;
		table->valid &= qs_history(relid).analyzed_at == table->analyzed_at;
	}

	/* checked_in stays 0 if a reload does not finish. */
	*current = table->checked_in != 0 && (table->valid || table->checked_in == round_number);
	if (*current)
		table->checked_in = round_number;
	return table;
}

/* DDL that ran without this library left no mark, so ask the catalog. */
static bool
is_unchanged(Oid relid, const QsColumnMessage *about)
{
	HeapTuple	row = SearchSysCacheAttNum(relid, about->attnum);
	Form_pg_attribute attribute;
	bool		unchanged;

	if (!HeapTupleIsValid(row))
		return false;
	attribute = (Form_pg_attribute) GETSTRUCT(row);
	unchanged = attribute->atttypid == about->type && attribute->atttypmod == about->typmod &&
		attribute->attcollation == about->collation;
	ReleaseSysCache(row);
	return unchanged;
}

/* The stored one may be newer than the entry, and then waits for the next round. */
static void
load_synopsis(QsTable *table)
{
	QsStoreScan scan;

	if (qs_find_synopsis(&scan, table->key))
	{
		QsSynopsisKey stored = qs_synopsis_key(&scan, table->key);

		if (qs_same_synopsis(&stored, &table->synopsis_key))
			table->damaged = (table->synopsis = qs_synopsis_load(&scan, &stored, &table->hint)) == NULL;
		else
			table->valid = false;
		qs_store_end(&scan);
	}
}

/* Return the table's synopsis, if it has a usable one.  This may start Python. */
QsSynopsis *
qs_table_synopsis(QsTable *table)
{
	if (table->synopsis == NULL && table->has_synopsis && !table->damaged)
	{
		MemoryContext caller = MemoryContextSwitchTo(cache_memory);

		pinning = lappend(pinning, table);
		MemoryContextSwitchTo(caller);
		if ((table->synopsis = qs_pin_synopsis(&table->synopsis_key, &table->hint)) == NULL)
			load_synopsis(table);
	}
	return table->synopsis;
}

/* Return a column of the table's synopsis, if it has one that still applies. */
QsColumn *
qs_table_column(QsTable *table, AttrNumber attnum)
{
	QsSynopsis *synopsis = qs_table_synopsis(table);

	if (synopsis == NULL || attnum <= 0 || bms_is_member(attnum, table->retired))
		return NULL;

	for (int i = 0; i < synopsis->ncolumns; i++)
	{
		QsColumn   *column = &synopsis->columns[i];

		if (column->about.attnum == attnum)
			return is_unchanged(table->key.relid, &column->about) ? column : NULL;
	}
	return NULL;
}
