/*
 * sample.c
 *	  Drawing a table's bounded sample, and ranking each column in its own order.
 *
 * Python builds synopses from ranks and hashes, so it never needs to know a type.
 */
#include "postgres.h"

#include <math.h>

#include "access/detoast.h"
#include "access/htup_details.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/transam.h"
#include "access/tupmacs.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "common/pg_prng.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"
#include "utils/sortsupport.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "upkeep/upkeep.h"

/* Rows of one page resemble each other, so few are taken from each. */
#define ROWS_PER_PAGE 10

/* Codes that are not ranks; pg_quotsel/synopsis/sample.py knows them too. */
#define CODE_NULL (-1)
#define CODE_TOO_WIDE (-2)

#define RESULT_COLUMNS 10

PG_FUNCTION_INFO_V1(qs_sample);

typedef struct Column
{
	FormData_pg_attribute attribute;
	TypeCacheEntry *type;
	Datum	   *values;
	int32	   *codes;			/* 0 for any kept value, until it is ranked */
	SortSupportData order;
} Column;

typedef struct Reservoir
{
	pg_prng_state random;
	int			ncolumns;
	Column	   *columns;
	int			capacity;
	uint64		seen;
	ItemPointer tids;
	TransactionId analyzed_by;	/* invalid if there are no statistics */
	TransactionId next_xid;
	uint64		unanalyzed;		/* rows seen that are newer than those */
} Reservoir;

static void
keep_value(Column *column, int row, Datum value, bool isnull)
{
	Form_pg_attribute attribute = &column->attribute;

	if (!attribute->attbyval && column->values[row] != (Datum) 0)
		pfree(DatumGetPointer(column->values[row]));
	column->values[row] = (Datum) 0;

	if (isnull)
		column->codes[row] = CODE_NULL;
	else if (attribute->attlen == -1 && toast_raw_datum_size(value) > QS_MAX_WIDTH)
		column->codes[row] = CODE_TOO_WIDE;
	else
	{
		column->codes[row] = 0;
		column->values[row] = attribute->attlen == -1 ? PointerGetDatum(PG_DETOAST_DATUM_COPY(value)) :
			datumCopy(value, attribute->attbyval, attribute->attlen);
	}
}

/* Keep each row seen so far with the same probability.  attnums are the slot's. */
static void
offer_row(Reservoir *reservoir, TupleTableSlot *slot, const AttrNumber *attnums)
{
	uint64		row = reservoir->seen++;

	if (row >= (uint64) reservoir->capacity)
		row = pg_prng_uint64_range(&reservoir->random, 0, row);
	if (row < (uint64) reservoir->capacity)
		reservoir->tids[row] = slot->tts_tid;
	if (TTS_IS_BUFFERTUPLE(slot) && TransactionIdIsValid(reservoir->analyzed_by))
	{
		HeapTuple	tuple = ExecFetchSlotHeapTuple(slot, false, NULL);

		reservoir->unanalyzed += qs_is_newer(HeapTupleHeaderGetRawXmin(tuple->t_data),
											 reservoir->analyzed_by + 1, reservoir->next_xid);
	}
	for (int i = 0; row < (uint64) reservoir->capacity && i < reservoir->ncolumns; i++)
	{
		bool		isnull;
		Datum		value = slot_getattr(slot, attnums[i], &isnull);

		keep_value(&reservoir->columns[i], row, value, isnull);
	}
}

static void
add_column(Reservoir *reservoir, Relation table, AttrNumber attnum)
{
	Column	   *column = &reservoir->columns[reservoir->ncolumns];

	if (attnum <= 0 || attnum > RelationGetNumberOfAttributes(table))
		return;
	memcpy(&column->attribute, TupleDescAttr(RelationGetDescr(table), attnum - 1), ATTRIBUTE_FIXED_PART_SIZE);
	if (column->attribute.attisdropped || column->attribute.attlen == -2 ||
		column->attribute.attlen > QS_MAX_WIDTH || qs_is_virtual(&column->attribute))
		return;

	column->type = lookup_type_cache(column->attribute.atttypid,
									 TYPECACHE_LT_OPR | TYPECACHE_HASH_OPFAMILY | TYPECACHE_HASH_PROC_FINFO);
	if (!OidIsValid(column->type->lt_opr))
		return;

	column->values = palloc0(reservoir->capacity * sizeof(Datum));
	column->codes = palloc(reservoir->capacity * sizeof(int32));
	reservoir->ncolumns++;
}

/* Return the tables that hold the rows, and their pages, or NIL if one cannot be read by page. */
static List *
find_members(Oid relid, bool inherited, double *pages)
{
	List	   *family = inherited ? find_all_inheritors(relid, AccessShareLock, NULL) : list_make1_oid(relid);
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

/* Return how many pages to pass over, so that each is read with this probability. */
static double
pages_to_skip(Reservoir *reservoir, double share)
{
	return share < 1 ? floor(log1p(-pg_prng_double(&reservoir->random)) / log1p(-share)) : 0;
}

/* No query is planned, so nothing that the table's owner wrote is run. */
static void
read_member(Reservoir *reservoir, Oid relid, Snapshot snapshot, double share)
{
	Relation	member = table_open(relid, NoLock);
	BlockNumber pages = RelationGetNumberOfBlocks(member);
	TupleTableSlot *slot = table_slot_create(member, NULL);
	AttrNumber *attnums = palloc(reservoir->ncolumns * sizeof(AttrNumber));
	TableScanDesc scan = NULL;

	for (int i = 0; i < reservoir->ncolumns; i++)
	{
		attnums[i] = get_attnum(relid, NameStr(reservoir->columns[i].attribute.attname));
		if (attnums[i] <= 0)
			elog(ERROR, "table \"%s\" lacks a column of its parent", RelationGetRelationName(member));
	}

	for (double page = pages_to_skip(reservoir, share); page < pages;
		 page += 1 + pages_to_skip(reservoir, share))
	{
		ItemPointerData first;
		ItemPointerData last;

		CHECK_FOR_INTERRUPTS();
		ItemPointerSet(&first, (BlockNumber) page, FirstOffsetNumber);
		ItemPointerSet(&last, (BlockNumber) page, MaxOffsetNumber);
		if (scan == NULL)
			scan = table_beginscan_tidrange(member, snapshot, &first, &last);
		else
			table_rescan_tidrange(scan, &first, &last);
		while (table_scan_getnextslot_tidrange(scan, ForwardScanDirection, slot))
			offer_row(reservoir, slot, attnums);
	}

	ExecDropSingleTupleTableSlot(slot);
	if (scan != NULL)
		table_endscan(scan);
	table_close(member, NoLock);
}

/* Fill the reservoir, and return the share of the pages that was read. */
static double
read_rows(Reservoir *reservoir, Relation table, bool inherited)
{
	const char *name = RelationGetRelationName(table);
	double		pages;
	List	   *members = find_members(RelationGetRelid(table), inherited, &pages);
	double		share = Min((double) reservoir->capacity / ROWS_PER_PAGE / Max(pages, 1), 1);
	Snapshot	snapshot = RegisterSnapshot(GetTransactionSnapshot());
	ListCell   *cell;

	/* The same table gives the same sample, and its copy an independent one. */
	pg_prng_seed(&reservoir->random, hash_bytes((const unsigned char *) name, strlen(name)));
	foreach(cell, members)
		read_member(reservoir, lfirst_oid(cell), snapshot, share);
	UnregisterSnapshot(snapshot);
	return share;
}

static int
compare_rows(const void *a, const void *b, void *arg)
{
	Column	   *column = arg;

	return ApplySortComparator(column->values[*(const int *) a], false,
							   column->values[*(const int *) b], false, &column->order);
}

/* Append a value as store/synopsis.c expects it, and return its size. */
static int32
pack_value(StringInfo packed, Form_pg_attribute attribute, Datum value)
{
	int32		size = datumGetSize(value, attribute->attbyval, attribute->attlen);
	Datum		space = 0;

	if (attribute->attbyval)
		store_att_byval(&space, value, size);
	appendBinaryStringInfo(packed, attribute->attbyval ? (char *) &space : DatumGetPointer(value), size);
	return size;
}

static Datum
to_bytea(const void *bytes, int size)
{
	return PointerGetDatum(cstring_to_text_with_len(bytes, size));
}

/* Rank a column's values, and return its row of the result. */
static void
put_column(ReturnSetInfo *result, Column *column, int nrows, double table_rows)
{
	Form_pg_attribute attribute = &column->attribute;
	bool		hashable = OidIsValid(column->type->hash_proc_finfo.fn_oid);
	int		   *sorted = palloc(nrows * sizeof(int));
	uint32	   *hashes = palloc0(nrows * sizeof(uint32));
	int32	   *sizes = palloc(nrows * sizeof(int32));
	int			nkept = 0;
	int			distinct = 0;
	StringInfoData packed;
	Datum		values[RESULT_COLUMNS];
	bool		nulls[lengthof(values)] = {false};

	column->order.ssup_cxt = CurrentMemoryContext;
	column->order.ssup_collation = attribute->attcollation;
	PrepareSortSupportFromOrderingOp(column->type->lt_opr, &column->order);
	for (int row = 0; row < nrows; row++)
		if (column->codes[row] == 0)
			sorted[nkept++] = row;
	qsort_interruptible(sorted, nkept, sizeof(int), compare_rows, column);

	initStringInfo(&packed);
	for (int i = 0; i < nkept; i++)
	{
		Datum		value = column->values[sorted[i]];

		CHECK_FOR_INTERRUPTS();
		if (i == 0 || compare_rows(&sorted[i - 1], &sorted[i], column) != 0)
		{
			if (hashable)
				hashes[distinct] = DatumGetUInt32(FunctionCall1Coll(&column->type->hash_proc_finfo,
																	attribute->attcollation, value));
			sizes[distinct++] = pack_value(&packed, attribute, value);
		}
		column->codes[sorted[i]] = distinct - 1;
	}

	values[0] = Int16GetDatum(attribute->attnum);
	values[1] = ObjectIdGetDatum(attribute->atttypid);
	values[2] = Int32GetDatum(attribute->atttypmod);
	values[3] = ObjectIdGetDatum(attribute->attcollation);
	values[4] = ObjectIdGetDatum(hashable ? column->type->hash_opf : InvalidOid);
	values[5] = Float8GetDatum(table_rows);
	values[6] = to_bytea(column->codes, nrows * sizeof(int32));
	values[7] = to_bytea(hashes, distinct * sizeof(uint32));
	values[8] = to_bytea(sizes, distinct * sizeof(int32));
	values[9] = to_bytea(packed.data, packed.len);
	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

/* Return the transaction that last wrote the statistics of one of these columns, if any did. */
static TransactionId
last_analyzed_by(Oid relid, const Reservoir *reservoir)
{
	for (int i = 0; i < reservoir->ncolumns; i++)
	{
		HeapTuple	row = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(relid),
										  Int16GetDatum(reservoir->columns[i].attribute.attnum),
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

/*
 * The row for ctid has the TIDs as its codes, the rows newer than pg_statistic
 * as its size, and the share of the pages that was read as its values.
 */
static void
put_tids(ReturnSetInfo *result, const Reservoir *reservoir, int nrows, double share)
{
	Datum		values[RESULT_COLUMNS] = {Int16GetDatum(SelfItemPointerAttributeNumber)};
	bool		nulls[RESULT_COLUMNS];

	memset(nulls, true, sizeof(nulls));
	nulls[0] = nulls[5] = nulls[6] = nulls[9] = false;
	values[9] = to_bytea(&share, sizeof(share));
	values[5] = Float8GetDatum(reservoir->unanalyzed / share);
	values[6] = to_bytea(reservoir->tids, nrows * sizeof(ItemPointerData));
	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

/* quotsel._sample(rel, inherited, attnums, max_rows): a row for each sortable column, and for ctid. */
Datum
qs_sample(PG_FUNCTION_ARGS)
{
	Relation	table = table_open(PG_GETARG_OID(0), AccessShareLock);
	Reservoir	reservoir = {.capacity = Max(PG_GETARG_INT32(3), 1)};
	MemoryContext memory = AllocSetContextCreate(CurrentMemoryContext, "pg_quotsel sample",
												 ALLOCSET_DEFAULT_SIZES);
	MemoryContext scratch = AllocSetContextCreate(memory, "pg_quotsel column", ALLOCSET_DEFAULT_SIZES);
	double		share;
	MemoryContext caller;
	QsIdentity	before;
	Datum	   *attnums;
	int			nattnums;

	InitMaterializedSRF(fcinfo, 0);
	caller = MemoryContextSwitchTo(memory);
	deconstruct_array(PG_GETARG_ARRAYTYPE_P(2), INT2OID, sizeof(int16), true, TYPALIGN_SHORT,
					  &attnums, NULL, &nattnums);
	reservoir.columns = palloc0(nattnums * sizeof(Column));
	for (int i = 0; i < nattnums; i++)
		add_column(&reservoir, table, DatumGetInt16(attnums[i]));
	reservoir.tids = palloc(reservoir.capacity * sizeof(ItemPointerData));
	reservoir.analyzed_by = last_analyzed_by(RelationGetRelid(table), &reservoir);
	reservoir.next_xid = ReadNextTransactionId();

	/* As in ANALYZE, a type's own functions run as the table's owner. */
	before = qs_become(table->rd_rel->relowner, 0);
	share = read_rows(&reservoir, table, PG_GETARG_BOOL(1));

	MemoryContextSwitchTo(scratch);
	for (int i = 0; i < reservoir.ncolumns && reservoir.seen > 0; i++)
	{
		put_column((ReturnSetInfo *) fcinfo->resultinfo, &reservoir.columns[i],
				   Min(reservoir.seen, (uint64) reservoir.capacity), reservoir.seen / share);
		MemoryContextReset(scratch);
	}
	if (!PG_GETARG_BOOL(1))
		put_tids((ReturnSetInfo *) fcinfo->resultinfo, &reservoir,
				 Min(reservoir.seen, (uint64) reservoir.capacity), share);
	MemoryContextSwitchTo(caller);
	qs_resume(before);

	MemoryContextDelete(memory);
	table_close(table, NoLock);
	return (Datum) 0;
}
