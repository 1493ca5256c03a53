/*
 * synopsis.c
 *	  The part of a synopsis that PostgreSQL's operators need: its columns' values.
 *
 * Python owns the stored format and verifies its checksum.  Sizes are checked
 * again here, because a wrong one would be a wild read.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/tupmacs.h"
#include "catalog/pg_type.h"
#include "port/pg_crc32c.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "store/store.h"

PG_FUNCTION_INFO_V1(qs_checksum);

static void
require(bool sound)
{
	if (!sound)
		ereport(ERROR, (errcode(ERRCODE_DATA_CORRUPTED), errmsg("synopsis is damaged")));
}

/* Copy the next size bytes of a message. */
static void *
take(bytea *message, Size *offset, int64 size)
{
	void	   *copy;

	require(size >= 0 && (uint64) size <= VARSIZE(message) - *offset);
	copy = memcpy(palloc(size), (char *) message + *offset, size);
	*offset += size;
	return copy;
}

static void
read_columns(QsSynopsis *synopsis, bytea *message)
{
	Size		offset = VARHDRSZ;
	QsSynopsisMessage *header = take(message, &offset, sizeof(QsSynopsisMessage));
	int64		ncolumns = header->ncolumns;

	require(ncolumns >= 0 && ncolumns <= MaxHeapAttributeNumber &&
			header->uniform_rows > 0 && header->uniform_rows <= header->nrows &&
			header->nrows <= PG_INT32_MAX && (header->ntids == 0 || header->ntids == header->nrows));
	synopsis->nrows = header->nrows;
	synopsis->uniform_rows = header->uniform_rows;
	if (header->ntids > 0)
		synopsis->tids = take(message, &offset, header->ntids * sizeof(ItemPointerData));
	synopsis->columns = palloc0(ncolumns * sizeof(QsColumn));
	for (int i = 0; i < ncolumns; i++)
	{
		QsColumn   *column = &synopsis->columns[i];
		QsColumnMessage *about = &column->about;

		*about = *(QsColumnMessage *) take(message, &offset, sizeof(QsColumnMessage));
		require(about->nvalues >= 0 && about->nvalues < PG_UINT16_MAX);
		column->codes = take(message, &offset, header->nrows * sizeof(uint16));
		column->packed = take(message, &offset, about->values_size);
	}
	synopsis->ncolumns = ncolumns;
}

/* quotsel._checksum(data) */
Datum
qs_checksum(PG_FUNCTION_ARGS)
{
	bytea	   *data = PG_GETARG_BYTEA_PP(0);
	pg_crc32c	checksum;

	INIT_CRC32C(checksum);
	COMP_CRC32C(checksum, VARDATA_ANY(data), VARSIZE_ANY_EXHDR(data));
	FIN_CRC32C(checksum);
	PG_FREE_IF_COPY(data, 0);
	PG_RETURN_INT64(checksum);
}

/* Has a stored synopsis still the bytes that were written?  This needs no Python. */
bool
qs_is_whole_synopsis(QsStoreScan *row)
{
	return DatumGetInt64(DirectFunctionCall1(qs_checksum, qs_store_value(row, "data", BYTEAOID))) ==
		qs_store_number(row, "checksum");
}

/* The result lives in a context of its own, for the caller to adopt. */
QsSynopsis *
qs_synopsis_load(QsStoreScan *row, QsTableKey key, bool forget_others)
{
	MemoryContext memory = AllocSetContextCreate(CurrentMemoryContext, "pg_quotsel synopsis",
												 ALLOCSET_SMALL_SIZES);
	QsSynopsis *synopsis = MemoryContextAllocZero(memory, sizeof(QsSynopsis));
	bytea	   *data = DatumGetByteaPCopy(qs_store_value(row, "data", BYTEAOID));
	bytea	   *message;

	synopsis->memory = memory;
	synopsis->id = (int64) key.relid * 2 + key.inherited;
	synopsis->size = VARSIZE(data);
	synopsis->xmin = HeapTupleHeaderGetRawXmin(row->row->t_data);
	synopsis->tid = row->row->t_self;

	message = qs_python_load_synopsis(synopsis->id, data, forget_others);
	pfree(data);
	if (message != NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(memory);

		read_columns(synopsis, message);
		MemoryContextSwitchTo(caller);
		pfree(message);
	}
	return synopsis;
}

/* Unpack what upkeep/sample.c packed, on first use. */
Datum *
qs_column_values(QsTable *table, QsColumn *column)
{
	MemoryContext memory;
	const char *next = column->packed;
	Size		left = column->about.values_size;
	int			nvalues = column->about.nvalues;
	Datum	   *values;
	char	   *space;
	int16		length;
	bool		by_value;

	if (column->values != NULL)
		return column->values;

	memory = table->synopsis->memory;
	get_typlenbyval(column->about.type, &length, &by_value);
	require(length > 0 || length == -1);
	values = palloc(nvalues * sizeof(Datum));
	space = MemoryContextAlloc(by_value ? CurrentMemoryContext : memory,
							   by_value ? sizeof(Datum) : left + nvalues * MAXIMUM_ALIGNOF);

	for (int i = 0; i < nvalues; i++)
	{
		Size		size = length > 0 ? length : VARHDRSZ;

		require(size <= left);
		memcpy(space, next, size);
		if (length == -1)
		{
			require(VARATT_IS_4B_U(space) && VARSIZE(space) >= VARHDRSZ && VARSIZE(space) <= left);
			size = VARSIZE(space);
			memcpy(space, next, size);
		}
		values[i] = fetch_att(space, by_value, length);
		if (!by_value)
			space += MAXALIGN(size);
		next += size;
		left -= size;
	}

	column->values = memcpy(MemoryContextAlloc(memory, nvalues * sizeof(Datum)),
							values, nvalues * sizeof(Datum));
	pfree(values);
	return column->values;
}

/* Return how many rows of the uniform sample have each value, and then NULL. */
const uint16 *
qs_uniform_counts(QsSynopsis *synopsis, QsColumn *column)
{
	if (column->uniform_counts == NULL)
	{
		column->uniform_counts = MemoryContextAllocZero(synopsis->memory, (column->about.nvalues + 1) * sizeof(uint16));
		for (int row = 0; row < synopsis->uniform_rows; row++)
			column->uniform_counts[Min(column->codes[row], column->about.nvalues)]++;
	}
	return column->uniform_counts;
}

/* Count the sorted values that are below a constant, or not above it. */
int
qs_count_before(const Datum *values, int nvalues, FmgrInfo *compare, Oid collation, Datum constant, bool inclusive)
{
	int			low = 0;

	for (int high = nvalues; low < high;)
	{
		int			middle = (low + high) / 2;
		int32		order = DatumGetInt32(FunctionCall2Coll(compare, collation, values[middle], constant));

		if (order < 0 || (order == 0 && inclusive))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}
