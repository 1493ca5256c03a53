/*
 * sample.c
 *	  Drawing a sample of a table that is bounded in pages, rows and memory.
 *
 * Pages are drawn, and then rows from them, each independently of the others.
 * The rate for the rows comes from a few pages that are counted first.  A draw
 * that turns out too large or too small is made again.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/transam.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "common/pg_prng.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "storage/lmgr.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "upkeep/upkeep.h"

/* Rows of one page resemble each other, so few are taken from each. */
#define ROWS_PER_PAGE 10

#define COUNTED_PAGES 100

/* A draw may have this share more or fewer rows than were wanted. */
#define SLACK 0.15

/* What a build takes for each value of each row, and for the row, at the peak of either C or Python. */
#define CELL_BYTES 10
#define ROW_BYTES 64

/* So many are kept whatever the memory. */
#define LEAST_ROWS 100

PG_FUNCTION_INFO_V1(qs_sample);

typedef struct Sample
{
	Relation	table;
	List	   *family;			/* the tables that are locked */
	List	   *members;		/* those that hold rows */
	List	   *attnums;		/* those that were asked for */
	Snapshot	snapshot;
	TransactionId analyzed_by;	/* invalid if there are no statistics */
	TransactionId next_xid;
	MemoryContext memory;		/* of one draw, as is all that follows */

	pg_prng_state random;
	double		page_share;
	double		row_share;
	List	   *rankers;
	List	   *names;			/* of their columns */
	int			capacity;
	int			nrows;
	ItemPointer tids;
	double		seen;
	double		next_kept;		/* the number, among those seen, of the next row to keep */
	double		unanalyzed;		/* rows kept that are newer than pg_statistic */
	double		bytes;
} Sample;

/* Return how many things to pass over, so that each is taken with this probability. */
static double
skipped(Sample *sample, double share)
{
	return share < 1 ? floor(log1p(-pg_prng_double(&sample->random)) / log1p(-share)) : 0;
}

static bool
is_too_large(const Sample *sample)
{
	return sample->bytes > maintenance_work_mem * 1024.0 && sample->nrows > 2 * LEAST_ROWS;
}

/* attnums are the slot's. */
static void
keep_row(Sample *sample, TupleTableSlot *slot, const AttrNumber *attnums)
{
	ListCell   *cell;

	if (TTS_IS_BUFFERTUPLE(slot) && TransactionIdIsValid(sample->analyzed_by))
		sample->unanalyzed += qs_is_newer(HeapTupleHeaderGetRawXmin(ExecFetchSlotHeapTuple(slot, false, NULL)->t_data),
										  sample->analyzed_by + 1, sample->next_xid);
	slot_getallattrs(slot);
	foreach(cell, sample->rankers)
	{
		int			index = attnums[foreach_current_index(cell)] - 1;

		sample->bytes += CELL_BYTES +
			qs_keep_value(lfirst(cell), sample->nrows, slot->tts_values[index], slot->tts_isnull[index]);
	}
	sample->bytes += ROW_BYTES;
	sample->tids[sample->nrows++] = slot->tts_tid;
}

/* Return the tables that hold the rows, and their pages, or NIL if one cannot be read by page. */
static List *
find_members(List *family, double *pages)
{
	List	   *members = NIL;
	bool		possible = true;
	ListCell   *cell;

	*pages = 0;
	foreach(cell, family)
	{
		Relation	member = table_open(lfirst_oid(cell), NoLock);

		if (member->rd_tableam != NULL && !RELATION_IS_OTHER_TEMP(member))
		{
			possible &= member->rd_tableam->scan_set_tidrange != NULL && RelationIsScannable(member);
			members = lappend_oid(members, lfirst_oid(cell));
			*pages += RelationGetNumberOfBlocks(member);
		}
		possible &= member->rd_rel->relkind != RELKIND_FOREIGN_TABLE;
		table_close(member, NoLock);
	}
	return possible ? members : NIL;
}

/* No query is planned, so nothing that the table's owner wrote is run. */
static void
read_member(Sample *sample, Oid relid)
{
	Relation	member = table_open(relid, NoLock);
	BlockNumber pages = RelationGetNumberOfBlocks(member);
	TupleTableSlot *slot = table_slot_create(member, NULL);
	AttrNumber *attnums = palloc(list_length(sample->names) * sizeof(AttrNumber));
	TableScanDesc scan = NULL;
	ListCell   *cell;

	foreach(cell, sample->names)
		if ((attnums[foreach_current_index(cell)] = get_attnum(relid, lfirst(cell))) <= 0)
			elog(ERROR, "table \"%s\" lacks a column of its parent", RelationGetRelationName(member));

	for (double page = skipped(sample, sample->page_share); page < pages && !is_too_large(sample);
		 page += 1 + skipped(sample, sample->page_share))
	{
		ItemPointerData first;
		ItemPointerData last;

		CHECK_FOR_INTERRUPTS();
		qs_give_way_if_asked(sample->family);
		ItemPointerSet(&first, (BlockNumber) page, FirstOffsetNumber);
		ItemPointerSet(&last, (BlockNumber) page, MaxOffsetNumber);
		if (scan == NULL)
			scan = table_beginscan_tidrange(member, sample->snapshot, &first, &last);
		else
			table_rescan_tidrange(scan, &first, &last);
		while (table_scan_getnextslot_tidrange(scan, ForwardScanDirection, slot))
			if (sample->seen++ == sample->next_kept && sample->nrows < sample->capacity && !is_too_large(sample))
			{
				keep_row(sample, slot, attnums);
				sample->next_kept += 1 + skipped(sample, sample->row_share);
			}
	}

	ExecDropSingleTupleTableSlot(slot);
	if (scan != NULL)
		table_endscan(scan);
	table_close(member, NoLock);
}

/* Replace the sample.  Past its capacity rows are only counted. */
static void
draw(Sample *sample, double page_share, double row_share, int capacity)
{
	const char *name;
	ListCell   *cell;

	MemoryContextReset(sample->memory);
	sample->rankers = sample->names = NIL;
	sample->seen = sample->unanalyzed = sample->bytes = sample->nrows = 0;
	sample->page_share = Min(page_share, 1);
	sample->row_share = Min(row_share, 1);
	sample->capacity = capacity;
	sample->tids = palloc(capacity * sizeof(ItemPointerData));
	foreach(cell, sample->attnums)
	{
		Form_pg_attribute attribute = TupleDescAttr(RelationGetDescr(sample->table), lfirst_int(cell) - 1);
		QsRanker   *ranker = qs_make_ranker(attribute, capacity);

		if (ranker == NULL)
			continue;
		sample->rankers = lappend(sample->rankers, ranker);
		sample->names = lappend(sample->names, pstrdup(NameStr(attribute->attname)));
	}

	/* The same table gives the same sample, and its copy an independent one. */
	name = qs_table_name(RelationGetRelid(sample->table));
	pg_prng_seed(&sample->random, hash_bytes((const unsigned char *) name, strlen(name)));
	sample->next_kept = skipped(sample, sample->row_share);
	foreach(cell, sample->members)
		read_member(sample, lfirst_oid(cell));
}

/* Draw about so many rows, or all if there are no more, or as many as fit in maintenance_work_mem. */
static void
draw_about(Sample *sample, double wanted, double pages)
{
	double		page_share = Min(wanted / ROWS_PER_PAGE / pages, 1);
	double		fitting = maintenance_work_mem * 1024.0 / (ROW_BYTES + CELL_BYTES * list_length(sample->attnums));
	double		expected;
	bool		counted = false;

	wanted = Min(wanted, Max(fitting * (1 - SLACK), LEAST_ROWS));
	draw(sample, COUNTED_PAGES / pages, 1, 0);
	expected = Max(sample->seen / sample->page_share * page_share, 1);
	for (;;)
	{
		/* A few more rows are worth having them all. */
		draw(sample, page_share, expected <= wanted * (1 + SLACK / 2) ? 1 : wanted / expected,
			 wanted * (1 + SLACK) + LEAST_ROWS);
		if (is_too_large(sample))
		{
			wanted = Min(sample->nrows, wanted) * (1 - SLACK);
			continue;
		}

		/* A count is off only if the pages that it came from were unlike the rest. */
		if (sample->nrows < sample->capacity &&
			(counted || sample->row_share == 1 || (sample->nrows >= wanted * (1 - SLACK) && sample->seen > wanted)))
			return;
		if (counted)
			wanted *= 1 - SLACK;
		expected = sample->seen;
		counted = true;
	}
}

/* Return the transaction that last wrote the statistics of one of these columns, if any did. */
static TransactionId
last_analyzed_by(Oid relid, List *attnums)
{
	ListCell   *cell;

	foreach(cell, attnums)
	{
		HeapTuple	row = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(relid), Int16GetDatum(lfirst_int(cell)),
										  BoolGetDatum(false));
		TransactionId xmin;

		if (!HeapTupleIsValid(row))
			continue;
		xmin = HeapTupleHeaderGetXmin(row->t_data);
		ReleaseSysCache(row);
		return TransactionIdIsNormal(xmin) ? xmin : InvalidTransactionId;
	}
	return InvalidTransactionId;
}

static void
put_columns(ReturnSetInfo *result, const Sample *sample)
{
	MemoryContext scratch = AllocSetContextCreate(sample->memory, "pg_quotsel column", ALLOCSET_DEFAULT_SIZES);
	ListCell   *cell;

	MemoryContextSwitchTo(scratch);
	foreach(cell, sample->rankers)
	{
		Datum		values[QS_SAMPLE_COLUMNS];
		bool		nulls[QS_SAMPLE_COLUMNS] = {false};

		qs_rank(lfirst(cell), sample->nrows, values);
		values[QS_SAMPLE_TABLE_ROWS] = Float8GetDatum(sample->seen / sample->page_share);
		tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
		MemoryContextReset(scratch);
	}
}

/*
 * The row for ctid has the TIDs as its codes, the rows newer than pg_statistic
 * as its size, and the share of the pages that was read as its values.
 */
static void
put_tids(ReturnSetInfo *result, const Sample *sample)
{
	Datum		values[QS_SAMPLE_COLUMNS] = {Int16GetDatum(SelfItemPointerAttributeNumber)};
	bool		nulls[QS_SAMPLE_COLUMNS];

	values[QS_SAMPLE_TABLE_ROWS] = Float8GetDatum(sample->unanalyzed / sample->row_share / sample->page_share);
	values[QS_SAMPLE_CODES] = qs_bytea(sample->tids, sample->nrows * sizeof(ItemPointerData));
	values[QS_SAMPLE_PACKED] = qs_bytea(&sample->page_share, sizeof(double));
	memset(nulls, true, sizeof(nulls));
	nulls[QS_SAMPLE_ATTNUM] = nulls[QS_SAMPLE_TABLE_ROWS] = nulls[QS_SAMPLE_CODES] = nulls[QS_SAMPLE_PACKED] = false;
	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

/* quotsel._sample(rel, inherited, attnums, max_rows): a row for each sortable column, and for ctid. */
Datum
qs_sample(PG_FUNCTION_ARGS)
{
	Oid			relid = PG_GETARG_OID(0);
	bool		inherited = PG_GETARG_BOOL(1);
	List	   *family = qs_lock_family(relid, inherited);
	Sample		sample = {table_open(relid, NoLock), family};
	ArrayIterator attnums = array_create_iterator(PG_GETARG_ARRAYTYPE_P(2), 0, NULL);
	MemoryContext caller;
	QsIdentity	before;
	double		pages;
	Datum		attnum;
	bool		isnull;
	ListCell   *cell;

	InitMaterializedSRF(fcinfo, 0);
	while (array_iterate(attnums, &attnum, &isnull))
		if (!isnull && DatumGetInt16(attnum) > 0 && DatumGetInt16(attnum) <= RelationGetNumberOfAttributes(sample.table))
			sample.attnums = lappend_int(sample.attnums, DatumGetInt16(attnum));
	sample.members = find_members(family, &pages);
	sample.analyzed_by = last_analyzed_by(relid, sample.attnums);
	sample.next_xid = ReadNextTransactionId();
	sample.snapshot = RegisterSnapshot(GetLatestSnapshot());
	sample.memory = AllocSetContextCreate(CurrentMemoryContext, "pg_quotsel sample",
										  0, ALLOCSET_DEFAULT_INITSIZE, 256 * 1024);

	/* As in ANALYZE, a type's own functions run as the table's owner. */
	before = qs_become(sample.table->rd_rel->relowner, 0);
	caller = MemoryContextSwitchTo(sample.memory);
	draw_about(&sample, Max(PG_GETARG_INT32(3), 1), Max(pages, 1));

	/* Ranking needs only the copies.  The writer checks, before it stores, that the table is still the same. */
	UnregisterSnapshot(sample.snapshot);
	table_close(sample.table, NoLock);
	foreach(cell, family)
		UnlockRelationOid(lfirst_oid(cell), AccessShareLock);
	if (sample.nrows > 0)
		put_columns((ReturnSetInfo *) fcinfo->resultinfo, &sample);
	if (sample.nrows > 0 && !inherited)
		put_tids((ReturnSetInfo *) fcinfo->resultinfo, &sample);
	MemoryContextSwitchTo(caller);
	qs_resume(before);

	MemoryContextDelete(sample.memory);
	return (Datum) 0;
}
