/*
 * synopsis.c
 *	  Loading a synopsis, with its columns' values as PostgreSQL's operators need them.
 *
 * Python owns the stored format and verifies its checksum.  Sizes are checked
 * again here, because a wrong one would be a wild read.
 */
#include "postgres.h"

#include "access/transam.h"
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "access/htup_details.h"
#include "access/tupmacs.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "port/pg_crc32c.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"
#include "utils/typcache.h"

#include "store/store.h"

PG_FUNCTION_INFO_V1(qs_checksum);

static void
require(bool sound)
{
	if (!sound)
		ereport(ERROR, (errcode(ERRCODE_DATA_CORRUPTED), errmsg("synopsis is damaged")));
}

static void
require_section(Size size, int64 offset, int64 length)
{
	require(offset > 0 && offset % sizeof(uint16) == 0 && length >= 0 && (uint64) offset <= size &&
			(uint64) length <= size - offset);
}

static void *
take(char **next, Size size)
{
	*next += MAXALIGN(size);
	return *next - MAXALIGN(size);
}

/* Return the bytes that a column's values need besides their Datums. */
static Size
aligned_size(const QsColumnMessage *about)
{
	return get_typbyval(about->type) ? sizeof(Datum) : about->values_size + (about->nvalues + 1) * MAXIMUM_ALIGNOF;
}

/* Unpack what upkeep/ranks.c packed.  Return false if that is damaged, or its type is gone. */
static bool
unpack_values(QsColumn *column, const char *next, char *space)
{
	bool		by_value = get_typbyval(column->about.type);
	int16		length = get_typlen(column->about.type);
	Size		left = column->about.values_size;

	for (int i = 0; i < column->about.nvalues; i++)
	{
		Size		size = length > 0 ? length : VARHDRSZ;

		if ((length <= 0 && length != -1) || size > left)
			return false;
		memcpy(space, next, size);
		if (length == -1)
		{
			if (!VARATT_IS_4B_U(space) || VARSIZE(space) < VARHDRSZ || VARSIZE(space) > left)
				return false;
			size = VARSIZE(space);
			memcpy(space, next, size);
		}
		column->values[i] = fetch_att(space, by_value, length);
		if (!by_value)
			space += MAXALIGN(size);
		next += size;
		left -= size;
	}
	return true;
}

/* Return the family of the column's default operator class, and the type that this is declared for. */
Oid
qs_btree_family(const QsColumn *column, Oid *input)
{
	TypeCacheEntry *type;

	if (OidIsValid(column->btree_family))
	{
		*input = column->btree_input;
		return column->btree_family;
	}
	type = lookup_type_cache(column->about.type, TYPECACHE_BTREE_OPFAMILY);
	*input = type->btree_opintype;
	return type->btree_opf;
}

static void
fill_column(const QsSynopsis *synopsis, QsColumn *column, Size space, char **next)
{
	const QsColumnMessage *about = &column->about;
	uint16	   *counts = take(next, (about->nvalues + 1) * sizeof(uint16));

	column->codes = (const uint16 *) (synopsis->data + about->codes_offset);
	column->uniform_counts = memset(counts, 0, (about->nvalues + 1) * sizeof(uint16));
	for (int row = 0; row < synopsis->uniform_rows; row++)
		counts[Min(column->codes[row], about->nvalues)]++;

	column->values = take(next, about->nvalues * sizeof(Datum));
	if (!unpack_values(column, synopsis->data + about->values_offset, take(next, space)))
		column->about.attnum = InvalidAttrNumber;
	else if (about->type < FirstNormalObjectId)
	{
		Oid			family = qs_btree_family(column, &column->btree_input);

		/* A new connection is slow to find it.  One that a user made may be dropped, so it is not shared. */
		column->btree_family = family < FirstNormalObjectId ? family : InvalidOid;
	}
}

/* Put a checked synopsis, and all that is derived from it alone, into shared memory. */
static QsSynopsis *
share(const QsSynopsisKey *key, const bytea *data, const bytea *message, QsSharedHint *hint)
{
	Size		data_size = VARSIZE(data) - VARHDRSZ;
	Size		message_size = VARSIZE(message) - VARHDRSZ;
	QsSynopsisMessage *header = memcpy(palloc(message_size), VARDATA(message), message_size);
	QsColumnMessage *columns = (QsColumnMessage *) (header + 1);
	Size		size = MAXALIGN(sizeof(QsSynopsis)) + MAXALIGN(data_size);
	Size	   *spaces;
	QsSynopsis *synopsis;
	char	   *next;

	require(message_size >= sizeof(*header) && header->ncolumns > 0 && header->ncolumns <= MaxHeapAttributeNumber &&
			message_size == sizeof(*header) + header->ncolumns * sizeof(*columns) &&
			header->uniform_rows > 0 && header->uniform_rows <= header->nrows && header->nrows <= PG_UINT16_MAX);
	if (header->tids_offset != 0)
		require_section(data_size, header->tids_offset, header->nrows * sizeof(ItemPointerData));
	spaces = palloc(header->ncolumns * sizeof(Size));
	for (int i = 0; i < header->ncolumns; i++)
	{
		require(columns[i].nvalues >= 0 && columns[i].nvalues < PG_UINT16_MAX);
		require_section(data_size, columns[i].codes_offset, header->nrows * sizeof(uint16));
		require_section(data_size, columns[i].values_offset, columns[i].values_size);
		spaces[i] = aligned_size(&columns[i]);
		size += MAXALIGN(sizeof(QsColumn)) + MAXALIGN((columns[i].nvalues + 1) * sizeof(uint16)) +
			MAXALIGN(columns[i].nvalues * sizeof(Datum)) + MAXALIGN(spaces[i]);
	}

	next = qs_allocate_synopsis(key, size, hint);
	synopsis = take(&next, sizeof(QsSynopsis));
	*synopsis = (QsSynopsis) {
		.serial = hint->serial,
			.size = data_size,
			.nrows = header->nrows,
			.uniform_rows = header->uniform_rows,
			.ncolumns = header->ncolumns,
	};
	synopsis->data = memcpy(take(&next, data_size), VARDATA(data), data_size);
	synopsis->tids = header->tids_offset != 0 ? (ItemPointer) (synopsis->data + header->tids_offset) : NULL;
	synopsis->columns = take(&next, header->ncolumns * sizeof(QsColumn));
	for (int i = 0; i < header->ncolumns; i++)
	{
		synopsis->columns[i] = (QsColumn) {.about = columns[i]};
		fill_column(synopsis, &synopsis->columns[i], spaces[i], &next);
	}
	Assert(next <= (char *) synopsis + size);
	qs_publish_synopsis(hint);
	return synopsis;
}

QsSynopsisKey
qs_synopsis_key(QsStoreScan *row, QsTableKey table)
{
	return (QsSynopsisKey) {
		MyDatabaseId, table, DatumGetTimestampTz(qs_store_value(row, "built_at", TIMESTAMPTZOID)),
			HeapTupleHeaderGetRawXmin(row->row->t_data)
	};
}

/* Return a stored synopsis, pinned, or NULL if it is unusable. */
QsSynopsis *
qs_synopsis_load(QsStoreScan *row, const QsSynopsisKey *key, QsSharedHint *hint)
{
	bytea	   *data = DatumGetByteaPCopy(qs_store_value(row, "data", BYTEAOID));
	bytea	   *message = qs_python_check_synopsis(key->table.relid, data);
	QsSynopsis *synopsis = message != NULL ? share(key, data, message, hint) : NULL;

	pfree(data);
#ifdef __GLIBC__
	/* The copies that were made on the way would stay with this connection as free heap. */
	malloc_trim(0);
#endif
	return synopsis;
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
