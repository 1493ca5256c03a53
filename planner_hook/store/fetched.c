/*
 * fetched.c
 *	  Reading columns of a few hundred random rows from a table.
 *
 * This serves what a synopsis cannot keep: large documents, and types with no
 * order.  The values stay in the connection's cache, and are never stored.
 */
#include "postgres.h"

#include "access/detoast.h"
#include "access/heapam.h"
#include "access/table.h"
#include "access/tableam.h"
#include "common/pg_prng.h"
#include "storage/bufmgr.h"
#include "utils/datum.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "store/store.h"

/* Of one column.  Documents of 20 kB still give a hundred rows. */
#define MOST_BYTES (2 * 1024 * 1024)

/* Choose an item on each of some random pages.  Most are rows. */
static ItemPointer
draw_items(Relation heap, BlockNumber pages, MemoryContext memory)
{
	ItemPointerData tids[QS_FETCHED_ROWS];
	pg_prng_state random;

	pg_prng_seed(&random, pages);
	for (int i = 0; i < QS_FETCHED_ROWS; i++)
	{
		BlockNumber block = pg_prng_uint64_range(&random, 0, pages - 1);
		Buffer		buffer = qs_lock_page(heap, block);
		OffsetNumber last = PageGetMaxOffsetNumber(BufferGetPage(buffer));

		UnlockReleaseBuffer(buffer);
		ItemPointerSet(&tids[i], block, last > 0 ? pg_prng_uint64_range(&random, 1, last) : InvalidOffsetNumber);
	}
	return memcpy(MemoryContextAlloc(memory, sizeof(tids)), tids, sizeof(tids));
}

/* The snapshot that saw a row also protects its values that are stored out of line. */
static void
read_column(QsColumn *column, ItemPointer tids, Relation heap, BlockNumber pages)
{
	Form_pg_attribute attribute = TupleDescAttr(RelationGetDescr(heap), column->about.attnum - 1);
	uint16	   *codes = palloc(QS_FETCHED_ROWS * sizeof(uint16));
	Size		bytes = 0;

	column->codes = codes;
	column->values = palloc(QS_FETCHED_ROWS * sizeof(Datum));
	column->about.nvalues = QS_FETCHED_ROWS;
	for (int i = 0; i < QS_FETCHED_ROWS; i++)
	{
		HeapTuple	row = bytes < MOST_BYTES ? qs_fetch_row(heap, pages, &tids[i]) : NULL;
		bool		isnull;
		Datum		value;

		codes[i] = QS_NOT_FETCHED;
		if (row == NULL)
			continue;
		value = heap_getattr(row, attribute->attnum, RelationGetDescr(heap), &isnull);
		bytes += !isnull && attribute->attlen == -1 ? toast_raw_datum_size(value) : 0;
		if (isnull)
			codes[i] = QS_FETCHED_ROWS;
		else if (bytes < MOST_BYTES)
		{
			codes[i] = i;
			column->values[i] = attribute->attlen == -1 ? PointerGetDatum(PG_DETOAST_DATUM_COPY(value)) :
				datumCopy(value, attribute->attbyval, attribute->attlen);
		}
		heap_freetuple(row);
	}
}

/* Has the owner let us keep values of this column? */
bool
qs_may_fetch(QsTable *table, AttrNumber attnum)
{
	return attnum > 0 && table->builds && !table->key.inherited &&
		(table->columns == NULL || bms_is_member(attnum, table->columns));
}

/* Return a column that qs_may_fetch() allows, with QS_FETCHED_ROWS codes.  The planner holds the lock. */
QsColumn *
qs_fetched_column(QsTable *table, AttrNumber attnum)
{
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext memory;
	QsColumn   *column;
	Relation	heap;
	BlockNumber pages;
	ListCell   *cell;

	foreach(cell, table->fetched)
		if (((QsColumn *) lfirst(cell))->about.attnum == attnum)
			return lfirst(cell);

	heap = table_open(table->key.relid, NoLock);
	if (heap->rd_tableam != GetHeapamTableAmRoutine() || (pages = RelationGetNumberOfBlocks(heap)) == 0)
		ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg("the table has no pages to read")));
	if (table->fetched_tids == NULL)
		table->fetched_tids = draw_items(heap, pages, table->memory);

	/* The column is the caller's until it is whole, so that an error leaves nothing behind. */
	memory = AllocSetContextCreate(caller, "pg_quotsel fetched column", ALLOCSET_START_SMALL_SIZES);
	MemoryContextSwitchTo(memory);
	column = palloc0(sizeof(QsColumn));
	column->about.attnum = attnum;
	read_column(column, table->fetched_tids, heap, pages);
	table_close(heap, NoLock);

	MemoryContextSetParent(memory, table->memory);
	MemoryContextSwitchTo(table->memory);
	table->fetched = lappend(table->fetched, column);
	MemoryContextSwitchTo(caller);
	qs_cache_grew = true;
	return column;
}
