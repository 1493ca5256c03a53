/*
 * recent.c
 *	  Sampling, while planning, the rows that are newer than a synopsis.
 *
 * A row is newer if its xmin is, or if its page lies beyond the table's old
 * end.  That needs no counters, so it holds after a crash and on a standby.  A
 * sample reads about a hundred pages at most, and serves until the table has
 * changed by a good part of what it describes.
 *
 * Pages are read as an index probe of the planner's own reads them: with no
 * MVCC snapshot, so with no predicate lock and no serialization failure.
 */
#include "postgres.h"

#include <math.h>

#include "access/detoast.h"
#include "access/heapam.h"
#include "access/htup_details.h"
#include "access/tableam.h"
#include "access/transam.h"
#include "access/visibilitymap.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "common/pg_prng.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"
#include "utils/typcache.h"

#include "store/store.h"

/* The pages read beyond the old end, and before it among those changed since a vacuum and the rest. */
#define TAIL_PAGES 48
#define CHANGED_PAGES 32
#define CLEAN_PAGES 16
#define VISIBILITY_PROBES 1024

/* The rows kept from each of the three parts.  Every plan tests its predicates on them. */
#define PART_ROWS 576

/* A sample is replaced once the writes have grown by this share, or at all after this long. */
#define GROWTH 0.2
#define KEEP_MILLISECONDS 1000

#define SWEEP_REQUEST_MILLISECONDS 10000

typedef struct Sampler
{
	QsPlanning *planning;
	Relation	heap;
	QsRecent   *recent;
	const QsMark *mark;
	BlockNumber old_pages;		/* every row from here on is new */
	pg_prng_state random;
} Sampler;

/* Keep some new rows of a page that stands for so many.  Return the old rows that they all have. */
static double
read_page(Sampler *sampler, BlockNumber block, double pages, int quota)
{
	QsRecent   *recent = sampler->recent;
	HeapTupleData found[MaxHeapTuplesPerPage];
	int			nfound = 0;
	int			old = 0;
	Buffer		buffer;

	if (!qs_has_time(sampler->planning))
		ereport(ERROR,
				(errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("new rows took too long to read")));

	buffer = qs_lock_page(sampler->heap, block);
	for (int offset = Min(PageGetMaxOffsetNumber(BufferGetPage(buffer)), MaxHeapTuplesPerPage);
		 offset >= FirstOffsetNumber; offset--)
	{
		if (!qs_find_row(sampler->heap, SnapshotSelf, buffer, offset, &found[nfound]))
			continue;
		if (block >= sampler->old_pages ||
			qs_is_after_mark(HeapTupleHeaderGetRawXmin(found[nfound].t_data), sampler->mark, recent->next_xid))
			nfound++;
		else
			old++;
	}

	/* One row at random from each stretch, since a fixed stride could fall in with the data's. */
	quota = Min(quota, nfound);
	for (int i = 0; i < quota; i++)
	{
		int			first = i * nfound / quota;
		int			end = (i + 1) * nfound / quota;
		double		weight = pages * (end - first);

		recent->rows[recent->nrows] = heap_copytuple(&found[pg_prng_uint64_range(&sampler->random,
																				 first, end - 1)]);
		recent->weights[recent->nrows++] = weight;
		recent->total += weight;
		recent->coarsest = Max(recent->coarsest, weight - 1);
	}
	UnlockReleaseBuffer(buffer);
	return old * pages;
}

static bool
is_empty(Relation heap, BlockNumber block)
{
	Buffer		buffer = qs_lock_page(heap, block);
	bool		empty = PageGetMaxOffsetNumber(BufferGetPage(buffer)) == 0;

	UnlockReleaseBuffer(buffer);
	return empty;
}

/* A table may be extended by many pages at once.  Return the end of those that are in use. */
static BlockNumber
end_of_rows(Relation heap, BlockNumber first, BlockNumber end)
{
	BlockNumber low = Max(first + 512, end) - 512;

	if (first == end || !is_empty(heap, end - 1))
		return end;
	while (low < end)
	{
		BlockNumber middle = low + (end - low) / 2;

		if (is_empty(heap, middle))
			end = middle;
		else
			low = middle + 1;
	}
	return end;
}

/* Read a page from each of some stretches, which are shortest at the end, as queries are. */
static void
read_tail(Sampler *sampler, BlockNumber first, BlockNumber end)
{
	double		length = end - first;
	int			stretches = Min(length, TAIL_PAGES);
	BlockNumber top = end;

	for (int i = 1; i <= stretches; i++)
	{
		double		share = (double) i / stretches;
		BlockNumber bottom = end - i - (BlockNumber) ((length - stretches) * share * share);

		read_page(sampler, pg_prng_uint64_range(&sampler->random, bottom, top - 1), top - bottom,
				  PART_ROWS / stretches);
		top = bottom;
	}
}

/* Read some of these pages, each of which stands for so many.  Return their old rows. */
static double
read_some(Sampler *sampler, const BlockNumber *blocks, int count, int most, double pages)
{
	int			reads = Min(count, most);
	double		old = 0;

	for (int i = 0; i < reads; i++)
	{
		int			first = i * count / reads;
		int			end = (i + 1) * count / reads;

		old += read_page(sampler, blocks[pg_prng_uint64_range(&sampler->random, first, end - 1)],
						 pages * (end - first), PART_ROWS / reads);
	}
	return old;
}

/* Look for new rows before the old end, and return how many of the old ones are left there. */
static double
read_body(Sampler *sampler, BlockNumber end, double rows_per_page)
{
	QsRecent   *recent = sampler->recent;
	int			probes = Min(end, VISIBILITY_PROBES);
	double		spacing = (double) end / Max(probes, 1);
	BlockNumber changed[VISIBILITY_PROBES];
	BlockNumber clean[VISIBILITY_PROBES];
	int			nchanged = 0;
	int			nclean = 0;
	Buffer		map = InvalidBuffer;
	double		old;

	for (int i = 0; i < probes; i++)
	{
		BlockNumber block = Min((i + pg_prng_double(&sampler->random)) * spacing, end - 1);

		if (VM_ALL_VISIBLE(sampler->heap, block, &map))
			clean[nclean++] = block;
		else
			changed[nchanged++] = block;
	}
	if (BufferIsValid(map))
		ReleaseBuffer(map);

	/* An all-visible page has new rows only if a vacuum came after them. */
	old = read_some(sampler, changed, nchanged, CHANGED_PAGES, spacing);
	if (recent->writes.rows < 0 ||
		(recent->total < recent->writes.rows / 2 && recent->writes.rows * CLEAN_PAGES > end))
		return old + read_some(sampler, clean, nclean, CLEAN_PAGES, spacing);
	return old + nclean * spacing * rows_per_page;
}

static void
take_sample(Sampler *sampler, const QsTable *table)
{
	QsRecent   *recent = sampler->recent;
	QsWrites	writes = recent->writes;
	BlockNumber end = RelationGetNumberOfBlocks(sampler->heap);
	double		rows = table->synopsis_rows;
	BlockNumber body;

	/* The old last page is where the first new rows went. */
	sampler->old_pages = recent->same_file ? table->mark.pages : InvalidBlockNumber;
	body = Max(Min(sampler->old_pages, end), 1) - 1;
	read_tail(sampler, body, end_of_rows(sampler->heap, body, end));

	recent->survivors = rows;
	if (writes.rows < 0 || recent->total < 0.75 * writes.rows || (writes.removals && writes.rows > 0.1 * rows))
	{
		double		per_page = rows / Max(recent->same_file ? table->mark.pages : end, 1);
		double		left = read_body(sampler, body, per_page) + per_page;

		/* Pages differ in how full they are, so only a clear loss is believed. */
		if (left < 0.8 * rows)
			recent->survivors = writes.rows >= 0 ? Max(left, rows - writes.rows) : left;
	}

	/* A few new rows on a page that stands for many must not become more than were written. */
	if (writes.rows >= 0 && recent->total > 2 * writes.rows && end <= sampler->old_pages)
	{
		for (int i = 0; i < recent->nrows; i++)
			recent->weights[i] = Max(recent->weights[i] * writes.rows / recent->total, 1);
		recent->total = 0;
		for (int i = 0; i < recent->nrows; i++)
			recent->total += recent->weights[i];
	}
	if (writes.rows >= 0)
		recent->coarsest = Min(recent->coarsest, writes.rows);
}

static bool
still_serves(const QsTable *table, BlockNumber pages, QsWrites writes)
{
	const QsRecent *recent = table->recent;
	double		since = fabs((double) writes.clock - recent->writes.clock);
	double		grown = fabs((double) pages - recent->pages);

	if (since > GROWTH * recent->writes.rows && since > GROWTH * recent->total)
		return false;
	if (grown > GROWTH * fabs((double) recent->pages - table->mark.pages))
		return false;
	return (since == 0 && (writes.rows >= 0 || recent->next_xid == ReadNextTransactionId())) ||
		!TimestampDifferenceExceeds(recent->taken_at, GetCurrentTimestamp(), KEEP_MILLISECONDS);
}

/* Writers ask for a rebuild too, but none may come after a crash, or a worker may not have been free. */
static void
ask_for_rebuild(QsTable *table)
{
	TimestampTz now = GetCurrentTimestamp();

	if (!RecoveryInProgress() &&
		TimestampDifferenceExceeds(table->sweep_requested_at, now, SWEEP_REQUEST_MILLISECONDS))
	{
		table->sweep_requested_at = now;
		qs_request_sweep();
	}
}

/* Bring table->recent up to date, once in a round.  The planner holds the table's lock. */
void
qs_sample_recent_rows(QsTable *table, BlockNumber pages, QsPlanning *planning)
{
	static uint64 generation = 0;
	Sampler		sampler = {.planning = planning, .mark = &table->mark};
	MemoryContext caller = CurrentMemoryContext;
	QsRecent   *recent;
	QsWrites	writes;

	if (!table->has_synopsis || table->key.inherited || table->recent_checked_in == table->checked_in)
		return;
	table->recent_checked_in = table->checked_in;

	writes = qs_writes_since(table->key.relid, &table->mark);
	if (writes.rows == 0 && table->recent == NULL)
		return;
	if (writes.rows < 0 || writes.rows >= 2 * Max(QS_REBUILD_SHARE * table->synopsis_rows, QS_REBUILD_ROWS))
		ask_for_rebuild(table);
	if (table->recent != NULL && still_serves(table, pages, writes))
		return;

	if (table->recent != NULL)
		MemoryContextDelete(table->recent->memory);
	table->recent = NULL;
	sampler.heap = table_open(table->key.relid, NoLock);
	if (writes.rows != 0 && sampler.heap->rd_tableam == GetHeapamTableAmRoutine())
	{
		/* The sample is the caller's until it is whole, so that an error leaves nothing behind. */
		MemoryContextSwitchTo(AllocSetContextCreate(caller, "pg_quotsel recent rows", ALLOCSET_START_SMALL_SIZES));
		sampler.recent = recent = palloc(sizeof(QsRecent));
		*recent = (QsRecent) {
			.memory = CurrentMemoryContext,
				.generation = ++generation,
				.taken_at = GetCurrentTimestamp(),
				.next_xid = ReadNextTransactionId(),
				.pages = pages,
				.writes = writes,
				.same_file = table->mark.filenode == qs_filenode(sampler.heap),
				.descriptor = CreateTupleDescCopyConstr(RelationGetDescr(sampler.heap)),
				.rows = palloc(3 * PART_ROWS * sizeof(HeapTuple)),
				.weights = palloc(3 * PART_ROWS * sizeof(double)),
				.columns = palloc0((RelationGetNumberOfAttributes(sampler.heap) + 1) * sizeof(NullableDatum *)),
				.places = palloc0((RelationGetNumberOfAttributes(sampler.heap) + 1) * sizeof(int *)),
		};
		pg_prng_seed(&sampler.random, pages);
		take_sample(&sampler, table);

		MemoryContextSwitchTo(caller);
		MemoryContextSetParent(recent->memory, table->memory);
		table->recent = recent;
		qs_cache_grew = true;
		qs_count(QS_RECENT_SAMPLE, 1);
	}
	table_close(sampler.heap, NoLock);
}

/* Return a column's value in each sampled row.  No snapshot protects a value stored out of line. */
const NullableDatum *
qs_recent_values(QsRecent *recent, AttrNumber attnum)
{
	Assert(attnum > 0 && attnum <= recent->descriptor->natts);
	if (recent->columns[attnum] == NULL)
	{
		NullableDatum *values = MemoryContextAlloc(recent->memory, recent->nrows * sizeof(NullableDatum));
		bool		is_varlena = TupleDescAttr(recent->descriptor, attnum - 1)->attlen == -1;

		for (int i = 0; i < recent->nrows; i++)
		{
			Datum		value = heap_getattr(recent->rows[i], attnum, recent->descriptor, &values[i].isnull);

			values[i].value = values[i].isnull ? (Datum) 0 : value;
			values[i].isnull |= !values[i].isnull && is_varlena &&
				(VARATT_IS_EXTERNAL(DatumGetPointer(value)) || toast_raw_datum_size(value) > QS_MAX_WIDTH);
		}
		recent->columns[attnum] = values;
	}
	return recent->columns[attnum];
}

/* Return, for each sampled row, how many of the synopsis's values are below its own, or -1 for NULL. */
const int *
qs_recent_places(QsTable *table, QsColumn *column)
{
	QsRecent   *recent = table->recent;
	AttrNumber	attnum = column->about.attnum;
	const NullableDatum *own = qs_recent_values(recent, attnum);

	if (recent->places[attnum] == NULL)
	{
		TypeCacheEntry *type = lookup_type_cache(column->about.type, TYPECACHE_CMP_PROC_FINFO);
		int		   *places = MemoryContextAlloc(recent->memory, recent->nrows * sizeof(int));

		for (int i = 0; i < recent->nrows; i++)
			places[i] = own[i].isnull ? -1 :
				qs_count_before(column->values, column->about.nvalues, &type->cmp_proc_finfo, column->about.collation,
								own[i].value, false);
		recent->places[attnum] = places;
	}
	return recent->places[attnum];
}

/* Is a row of the synopsis still in the table, unchanged? */
bool
qs_is_alive(QsTable *table, int row)
{
	QsRecent   *recent = table->recent;
	ItemPointer tid = &table->synopsis->tids[row];

	Assert(recent->same_file && row < table->synopsis->nrows);
	if (recent->fates == NULL)
		recent->fates = MemoryContextAllocZero(recent->memory, table->synopsis->nrows);
	if (recent->fates[row] == 0)
	{
		Relation	heap = table_open(table->key.relid, NoLock);
		bool		alive = false;

		/* Our lock keeps the table from being truncated, but it may have been before. */
		if (ItemPointerGetBlockNumberNoCheck(tid) < RelationGetNumberOfBlocks(heap))
		{
			Buffer		buffer = qs_lock_page(heap, ItemPointerGetBlockNumberNoCheck(tid));
			HeapTupleData found;

			alive = qs_find_row(heap, SnapshotSelf, buffer, ItemPointerGetOffsetNumberNoCheck(tid), &found) &&
				!qs_is_after_mark(HeapTupleHeaderGetRawXmin(found.t_data), &table->mark, ReadNextTransactionId());
			UnlockReleaseBuffer(buffer);
		}
		table_close(heap, NoLock);
		recent->fates[row] = alive ? 1 : -1;
	}
	return recent->fates[row] > 0;
}
