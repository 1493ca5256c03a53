/*
 * marks.c
 *	  Where a table stood as its synopsis was built, and which rows are newer.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "access/transam.h"
#include "access/xact.h"
#include "catalog/pg_type.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "storage/lock.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "store/store.h"

#define MOST_OPEN_XIDS 1024

PG_FUNCTION_INFO_V1(qs_mark);

/* Did this transaction begin at the horizon or later?  A frozen row keeps an ID from any age. */
bool
qs_is_newer(TransactionId xid, TransactionId horizon, TransactionId next_xid)
{
	return TransactionIdIsNormal(xid) && (uint32) (xid - horizon) < (uint32) (next_xid - horizon);
}

/* Are this transaction's rows missing from the synopsis, since it had not yet begun or committed? */
bool
qs_is_after_mark(TransactionId xid, const QsMark *mark, TransactionId next_xid)
{
	return qs_is_newer(xid, mark->next_xid, next_xid) ||
		(mark->nopen > 0 && bsearch(&xid, mark->open_xids, mark->nopen, sizeof(xid), xidComparator) != NULL);
}

static void
read_open_xids(QsMark *mark, QsStoreScan *row)
{
	Datum	   *xids;

	deconstruct_array(DatumGetArrayTypeP(qs_store_value(row, "open_xids", INT8ARRAYOID)),
					  INT8OID, sizeof(int64), FLOAT8PASSBYVAL, TYPALIGN_DOUBLE, &xids, NULL, &mark->nopen);
	mark->open_xids = palloc(mark->nopen * sizeof(TransactionId));
	for (int i = 0; i < mark->nopen; i++)
		mark->open_xids[i] = (TransactionId) DatumGetInt64(xids[i]);
	qsort(mark->open_xids, mark->nopen, sizeof(TransactionId), xidComparator);
	pfree(xids);
}

QsMark
qs_stored_mark(QsStoreScan *row)
{
	QsMark		mark = {
		.changes = qs_store_number(row, "changes"),
		.stats_epoch = qs_store_number(row, "stats_epoch"),
		.tally_epoch = qs_store_number(row, "tally_epoch"),
		.tally = qs_store_number(row, "tally"),
		.pages = qs_store_number(row, "pages"),
		.filenode = qs_store_number(row, "filenode"),
		.next_xid = qs_store_number(row, "next_xid"),
		.built_at = DatumGetTimestampTz(qs_store_value(row, "built_at", TIMESTAMPTZOID)),
		.rows = DatumGetFloat8(qs_store_value(row, "table_rows", FLOAT8OID)),
		.catalog_rows = DatumGetFloat8(qs_store_value(row, "catalog_rows", FLOAT8OID)),
	};

	if (!qs_store_is_null(row, "open_xids"))
		read_open_xids(&mark, row);

	/* Version 1.0 has no better sign of when it was built than the transaction that stored it. */
	if (!TransactionIdIsValid(mark.next_xid))
	{
		mark.next_xid = HeapTupleHeaderGetRawXmin(row->row->t_data);
		TransactionIdAdvance(mark.next_xid);
	}
	return mark;
}

static bool
has_other_writers(Oid relid)
{
	LOCKTAG		tag;
	int			count;

	SET_LOCKTAG_RELATION(tag, MyDatabaseId, relid);
	GetLockConflicts(&tag, ShareLock, &count);
	return count > 0;
}

/*
 * Return, as a bigint[], the other transactions below *horizon that are still
 * open.  If they are too many to list and one may have written to the table, the
 * horizon is lowered instead: a few rows may then count twice, but none is lost.
 */
static Datum
open_xids(Oid relid, TransactionId *horizon)
{
	Snapshot	snapshot = GetLatestSnapshot();
	Datum		xids[MOST_OPEN_XIDS];
	int			count = 0;

	for (uint32 i = 0; i < snapshot->xcnt && count < MOST_OPEN_XIDS; i++)
		xids[count++] = Int64GetDatum(snapshot->xip[i]);
	for (int i = 0; i < snapshot->subxcnt && count < MOST_OPEN_XIDS; i++)
		xids[count++] = Int64GetDatum(snapshot->subxip[i]);

	/* A snapshot lists none from its xmax on. */
	for (TransactionId xid = snapshot->xmax; TransactionIdPrecedes(xid, *horizon) && count < MOST_OPEN_XIDS;)
	{
		if (!TransactionIdIsCurrentTransactionId(xid))
			xids[count++] = Int64GetDatum(xid);
		TransactionIdAdvance(xid);
	}

	if ((snapshot->suboverflowed || count == MOST_OPEN_XIDS) && has_other_writers(relid))
		*horizon = snapshot->xmin;
	return PointerGetDatum(construct_array(xids, count, INT8OID, sizeof(int64), FLOAT8PASSBYVAL, TYPALIGN_DOUBLE));
}

/* quotsel._mark(rel), for a table that the caller has locked.  Version 1.1 lacks the last column. */
Datum
qs_mark(PG_FUNCTION_ARGS)
{
	Relation	table = table_open(PG_GETARG_OID(0), AccessShareLock);
	Oid			relid = RelationGetRelid(table);
	bool		has_rows = RELKIND_HAS_STORAGE(table->rd_rel->relkind);
	TransactionId horizon = ReadNextTransactionId();
	TupleDesc	descriptor;
	Datum		values[7];
	bool		nulls[lengthof(values)] = {false};

	if (get_call_result_type(fcinfo, NULL, &descriptor) != TYPEFUNC_COMPOSITE ||
		descriptor->natts > (int) lengthof(values))
		elog(ERROR, "quotsel._mark() has been changed");

	qs_watch_writes(relid);
	values[0] = Int64GetDatum(qs_stats_epoch());
	values[1] = Int64GetDatum(qs_tally(relid).epoch);
	values[2] = Int64GetDatum(qs_tally(relid).written + qs_uncommitted_changes(relid));
	values[3] = Int64GetDatum(has_rows ? RelationGetNumberOfBlocks(table) : 0);
	values[4] = Int64GetDatum(has_rows ? qs_filenode(table) : InvalidOid);
	values[6] = open_xids(relid, &horizon);
	values[5] = Int64GetDatum(horizon);
	table_close(table, AccessShareLock);
	return HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(descriptor), values, nulls));
}
